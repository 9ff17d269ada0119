"""Every import from CVXPY's inner modules, and every use of its private state."""
