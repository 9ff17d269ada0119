"""Affine expressions as operators, and the rules that fold CVXPY trees into them."""
