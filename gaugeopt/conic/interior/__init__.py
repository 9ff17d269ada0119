"""A primal-dual interior-point method for linear, second-order and semidefinite cones."""
