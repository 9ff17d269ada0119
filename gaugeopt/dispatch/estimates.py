"""The time and memory that each solver is expected to need.

The rates were fitted to sparse, dense and semidefinite programs on two cores. They serve to put
solvers in order and to keep limits, and are often out by a factor of two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.checker.conic import ConeProgram
from gaugeopt.dispatch.cones.fill import Factor, factor_of
from gaugeopt.dispatch.cones.inside import is_slow_to_repair
from gaugeopt.solvers.control.pace import PER_SECOND
from gaugeopt.solvers.costs import interior, spectral
from gaugeopt.solvers.costs.choice import Choice
from reductions import memory
from reductions.form import Model
from reductions.inspection import Footprint

LOADING = 1.0
"""Seconds to load the kernels."""
_DENSE_ROW = 20
"""With more coefficients for each row, Clarabel's iterations are several times slower."""
_HARMLESS_ROWS = 3_000
"""Even a dense factor of this order takes under a second."""
_NODE, _COEFFICIENT, _EXPANDED = 2e-4, 1e-7, 2.5e-8
"""Seconds for CVXPY to compile each node, each coefficient, and each entry of a matrix product."""
_PRODUCT, _SERIAL_PRODUCT = 8e-11, 5e-10
"""Seconds for each product of a factorisation, in dense blocks and one at a time."""
_FACTOR_BYTES, _BLOCK_BYTES = 24.0, 60.0
"""For each entry of a factor with its workspace, and what one of a PSD cone's block adds."""
_SMOOTH_PASSES, _KINKED_PASSES, _PASS, _START = 100, 2_000, 1e-9, 5e-3
"""The factors' passes over the data, seconds for a coefficient in one, and seconds for the rest."""
_SPARSE_PASS, _FACTORED_PASS = 3e-5, 3e-4
"""The fixed seconds in a pass, for each variable."""
_DENSE_STEPS = 200
_STRUCTURED_BYTES = 50.0
_MANY = 4
"""More variables than this are handled together."""


@dataclass(frozen=True)
class Cost:
    """Seconds to set up and for each iteration, neither of which can be cut short, and bytes."""

    setup: float
    step: float
    bytes: float

    def of(self, iterations: float) -> float:
        return self.setup + iterations * self.step


def compile_seconds(size: Footprint) -> float:
    entries = size.coefficients + sum(float(order) ** 2 for order in size.orders)
    return _NODE * size.nodes + _COEFFICIENT * entries + _EXPANDED * size.products


@dataclass(frozen=True, eq=False)
class ConeCosts:
    """Those of a program with so many variables and rows, coefficients, and PSD cones.

    With the ``program``, its factors are analysed. Otherwise they are taken to have little fill.
    """

    rows: float
    coefficients: float
    orders: tuple[int, ...]
    bytes: float
    program: ConeProgram | None = None

    @staticmethod
    def foreseen(size: Footprint) -> "ConeCosts":
        packed = sum(float(order) ** 2 for order in size.orders) / 2
        return ConeCosts(
            2 * size.rows + packed, size.coefficients + packed, size.orders, size.bytes
        )

    @staticmethod
    def of(program: ConeProgram, size: Footprint, is_urgent: bool) -> "ConeCosts":
        """Analyse the factors if they could be long, and that ``is_urgent``, or could not fit."""
        rows = sum(program.A.shape)
        is_analysed = rows > _HARMLESS_ROWS and (
            is_urgent or not memory.fits(_FACTOR_BYTES * rows**2 / 2)
        )
        count = program.A.nnz + (0 if program.P is None else program.P.nnz)
        own = program if is_analysed else None
        return ConeCosts(rows, count, program.cones.psd, size.bytes, own)

    def covers(self, other: "ConeCosts") -> bool:
        """Test whether these costs serve for the same problem at other Parameter values."""
        is_known = self.program is not None or other.program is None
        return is_known and other.coefficients <= self.coefficients

    @cached_property
    def _blocks(self) -> Factor:
        orders = np.array(self.orders, float)
        return Factor.of_columns(orders * (orders + 1) / 2, 0)

    @cached_property
    def _factor(self) -> Factor:
        if self.program:
            return factor_of(self.program, has_blocks=False)
        return Factor(self.coefficients, self.coefficients**2 / max(self.rows, 1))

    @property
    def serial_seconds(self) -> float:
        """The time of one factorisation without dense blocks, such as the checker's."""
        return _SERIAL_PRODUCT * self._factor.products

    @property
    def repair_seconds(self) -> float:
        """What the checker spends on an answer near the boundary of PSD cones, as Clarabel's is."""
        return 1e-4 * self.rows * is_slow_to_repair(self.orders)

    @cached_property
    def _projection(self) -> float:
        return 3e-8 * self.rows + sum(6e-8 * n**2 + 5e-10 * float(n) ** 3 for n in self.orders)

    @cached_property
    def scs(self) -> Cost:
        """SCS factorises again as it rescales, about twice."""
        entries, products = self._factor
        setup = 3e-6 * self.rows + 3e-7 * self.coefficients + 3 * _PRODUCT * products
        step = self._projection + 3e-9 * (self.coefficients + entries)
        return Cost(setup, step, self.bytes + _FACTOR_BYTES * entries)

    @cached_property
    def unfactored_scs(self) -> Cost:
        """Each iteration runs conjugate gradients instead."""
        return Cost(
            1e-7 * self.coefficients, self._projection + 1e-7 * self.coefficients, self.bytes
        )

    @cached_property
    def clarabel(self) -> Cost:
        blocks, cones = self._blocks, self.program.cones if self.program else None
        if self.program and cones and len(cones.lengths):
            entries, products = factor_of(self.program, has_blocks=True)
        else:
            # The variables that a block reads fill in about as much again.
            entries, products = self._factor.plus(blocks).plus(blocks)
        count = self.coefficients + blocks.entries
        step = 1.3e-7 * self.rows + 8e-8 * count + 2e-8 * entries + _PRODUCT * products
        step += 5e-7 * self.coefficients * (self.coefficients > _DENSE_ROW * self.rows)
        extra = _FACTOR_BYTES * entries + _BLOCK_BYTES * blocks.entries
        return Cost(1e-6 * self.rows + 2e-7 * count + step, step, self.bytes + extra)


def structured_cost(model: Model, choice: Choice) -> Cost:
    """Return that of a whole solve, as one step, on the back end that would start."""
    size = interior.size_of(model)
    rows = sum(term.argument.size for term in model.terms)
    if choice.first == "interior":
        return Cost(_START, size.work / PER_SECOND, size.bytes)
    count = rows + min(size.coefficients, interior.applied_coefficients(model))
    if choice.first == "spectral":
        work = spectral.step_work(model)
        return Cost(_START, _DENSE_STEPS * work / PER_SECOND, spectral.bytes_of(model))
    is_smooth = all(term.is_smooth for term in model.terms)
    passes = _SMOOTH_PASSES if is_smooth else _KINKED_PASSES
    is_factored = any(gauge.norm.is_factored for gauge in model.gauges)
    fixed = (_FACTORED_PASS if is_factored else _SPARSE_PASS) * min(len(model.variables), _MANY)
    seconds = passes * (fixed + _PASS * (count + 5 * rows))
    return Cost(_START, seconds, _STRUCTURED_BYTES * count)
