"""Cone programs: building them, splitting their matrices, and solving them by interior points."""
