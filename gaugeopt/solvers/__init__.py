"""The algorithms. They see a program, and never a CVXPY object."""
