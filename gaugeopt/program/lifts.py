"""Giving a lifted complex variable the gauge that merges its twin atoms."""

from typing import Any

import numpy as np

from gaugeopt.gauges.cone import ConeGauge
from gaugeopt.gauges.nuclear import NuclearGauge
from gaugeopt.gauges.paired import PairedCone, PairedNuclear, turned
from gaugeopt.gauges.protocols import Gauge
from gaugeopt.kernels.products import matmul
from gaugeopt.program.program import Program

_SAME = 1e-9
"""Two images agree to this share unless the map tells the atoms apart, which shows at once."""


def with_paired_gauges(program: Program) -> Program:
    if not any(unknown.is_lift for unknown in program.model.variables.values()):
        return program
    for j, view in enumerate(program.views):
        program = program.with_block(j, gauge=_paired(view)) if _reads_complex(view) else program
    return program


def _paired(block: Program) -> Gauge[Any]:
    gauge = block.gauge
    if isinstance(gauge, ConeGauge):
        return PairedCone(gauge.shape, gauge.sums, gauge.face)
    return PairedNuclear(gauge.shape)


def _reads_complex(block: Program) -> bool:
    """Test on a random atom that the block is still read as a lift, after every rewriting."""
    gauge, own = block.gauge, block.model.gauge
    if not (own and block.model.variables[own.variable].is_lift) or block.cost.ridge:
        return False
    if not isinstance(gauge, NuclearGauge | ConeGauge):
        return False
    u, v = (np.random.default_rng(k).standard_normal((n, 1)) for k, n in enumerate(gauge.shape))
    v = u if block.symmetric else v
    maps = [term.operator.forward for term in block.terms if term.operator]
    if (cost := block.cost.matrix) is not None:
        maps.append(lambda U, V: U.T @ matmul(cost, V))
    if isinstance(gauge, ConeGauge) and (sums := gauge.sums):
        maps.append(lambda U, V: sums.added((U * V).ravel()))
    if isinstance(gauge, ConeGauge) and (face := gauge.face) is not None:
        maps.append(lambda U, V: U.T @ face @ (face.T @ V))
    images = ((A(u, v), A(turned(u), turned(v))) for A in maps)
    return all(np.linalg.norm(a - b) <= _SAME * np.linalg.norm(a) for a, b in images)
