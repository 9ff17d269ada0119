"""The way from a program to an interior-point solver, and back."""
