"""All that is used of QICS, imported so that it needs no writable folder."""

from gaugeopt.kernels.caching import tolerant_caches

with tolerant_caches():
    from qics import Model, Solver
    from qics._stepper.kktsolver import KKTSolver, blk_invhess_prod_ip
    from qics.cones.base import SymCone

__all__ = ["KKTSolver", "Model", "Solver", "SymCone", "blk_invhess_prod_ip"]
