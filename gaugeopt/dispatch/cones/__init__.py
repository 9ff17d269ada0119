"""The cone route: compiling a problem, calling cone solvers, and rechecking their answers."""
