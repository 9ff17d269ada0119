"""The CVXPY atoms that gaugeopt adds."""
