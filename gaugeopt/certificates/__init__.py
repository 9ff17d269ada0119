"""Bounds on the optimum, and proofs that there is none."""
