"""A model as operators, losses and a gauge that the solvers can evaluate."""
