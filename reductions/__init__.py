"""From a CVXPY problem to a normal form of plain data, and back."""
