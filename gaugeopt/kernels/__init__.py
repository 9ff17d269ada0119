"""Compiled, threaded loops. Those for factors go straight to LLVM, and the rest through Numba."""

from gaugeopt.kernels import sources  # noqa: F401  (It must read the files before Python does.)
