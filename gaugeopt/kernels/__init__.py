"""Compiled, threaded loops. Those for factors go straight to LLVM, and the rest through Numba."""
