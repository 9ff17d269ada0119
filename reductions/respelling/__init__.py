"""Equivalent CVXPY problems, in the spellings that recognition reads best."""
