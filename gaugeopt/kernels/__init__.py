"""Compiled, threaded loops. Numba is imported only with the modules that need it."""
