"""The time and memory that each solver is expected to need.

The rates were fitted to sparse, dense and semidefinite programs on two cores. They serve to put
solvers in order and to keep limits, and are often out by a factor of two.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.conic.interior.costs import least_step_seconds
from gaugeopt.conic.splitting.costs import step_seconds
from gaugeopt.dispatch.cones.fill import Factor, factor_of
from gaugeopt.dispatch.cones.inside import is_slow_to_repair
from gaugeopt.solvers.control.pace import PER_SECOND
from gaugeopt.solvers.costs import interior, spectral
from gaugeopt.solvers.costs.choice import Choice
from reductions import memory
from reductions.form import Model
from reductions.inspection import Footprint
from reductions.losses.smooth_spectra import Entropy, RelativeEntropy
from reductions.recognition.semidefinite import multiple_of_square

if TYPE_CHECKING:
    from gaugeopt.conic.interior.stepping import CentralPath
    from gaugeopt.conic.splitting.stepping import Splitting

INTERIOR, SPLITTING, QICS = OWN = "interior", "splitting", "QICS"
"""Our own two solvers of cone programs, and the library that we call for a relative entropy."""
ACTIVE = "active-set"
LOADING = 1.0
"""Seconds to load the kernels."""
_DENSE_ROW = 20
"""With more coefficients for each row, Clarabel's iterations are several times slower."""
_HARMLESS_ROWS = 3_000
"""Even a dense factor of this order takes under a second."""
_HARMLESS_ORDER = 4_000
"""A sparse cost of this order is factorised in a few seconds, whatever its fill."""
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
_LISTING, _LISTED_BYTES, _DENSE_SHARE = 4e-7, 250.0, 0.25
"""Seconds and bytes for each coefficient, and their share of a matrix that is unlikely to split."""
_SPLITTING_BYTES, _FACTORINGS = 200.0, 3
"""Its bytes for each row or variable, and how often it is likely to factorise."""
_MANY = 4
"""More variables than this are handled together."""


@dataclass(frozen=True)
class Cost:
    """Seconds to set up and for each iteration, neither of which can be cut short, and bytes.

    One factorisation takes ``serial`` seconds without dense blocks, as the checker's does.
    """

    setup: float
    step: float
    bytes: float
    serial: float = 0.0

    def of(self, iterations: float) -> float:
        return self.setup + iterations * self.step


def compile_seconds(size: Footprint) -> float:
    entries = size.coefficients + sum(float(order) ** 2 for order in size.orders)
    return _NODE * size.nodes + _COEFFICIENT * entries + _EXPANDED * size.products


@dataclass(frozen=True, eq=False)
class ConeCosts:
    """Those of a program with so many variables and rows, coefficients, and PSD cones.

    A solver's factor is taken to have little fill until its cost is ``known``, which for SCS and
    Clarabel is worth an analysis of any ``program``. Only the ``solvers`` can take its cones.
    """

    rows: float
    coefficients: float
    orders: tuple[int, ...]
    bytes: float
    solvers: tuple[str, ...]
    program: ConeProgram | None = None
    known: dict[str, Cost] = field(default_factory=dict)

    @staticmethod
    def foreseen(size: Footprint) -> "ConeCosts":
        packed = sum(float(order) ** 2 for order in size.orders) / 2
        rows, count = 2 * size.rows + packed, size.coefficients + packed
        return ConeCosts(
            rows, count, size.orders, size.bytes, _solvers(Cones(0, 1, psd=size.orders))
        )

    @staticmethod
    def of(program: ConeProgram, held: float, is_urgent: bool) -> "ConeCosts":
        """Factors are analysed if they could be long, and that ``is_urgent``, or could not fit."""
        rows, cones = sum(program.A.shape), program.cones
        is_wanted = rows > _HARMLESS_ROWS and (
            is_urgent or not memory.fits(_FACTOR_BYTES * rows**2 / 2)
        )
        count = program.A.nnz + (0 if program.P is None else program.P.nnz)
        analysed = program if is_wanted else None
        return ConeCosts(rows, count, cones.orders, held, _solvers(cones), analysed)

    def covers(self, other: "ConeCosts") -> bool:
        """Test whether these costs serve for the same problem at other Parameter values."""
        is_known = self.program is not None or other.program is None
        return is_known and other.coefficients <= self.coefficients and other.orders == self.orders

    def is_open(self, solver: str) -> bool:
        return solver not in self.known and (
            solver in (INTERIOR, SPLITTING, ACTIVE) or self.program is not None
        )

    def analysed(self, solver: str) -> Cost:
        """Find the fill in the factor of SCS or Clarabel. Without cones, they have the same."""
        if self.is_open(solver) and self.program:
            is_shared = not len(self.program.cones.lengths)
            factor = factor_of(self.program, has_blocks=solver == cp.CLARABEL)
            for name, cost in ((cp.SCS, self._scs), (cp.CLARABEL, self._clarabel)):
                if is_shared or name == solver:
                    self.known[name] = cost(factor)
        return self[solver]

    def __getitem__(self, solver: str) -> Cost:
        if solver in self.known:
            return self.known[solver]
        if solver in OWN:
            return {INTERIOR: self._interior, SPLITTING: self._splitting, QICS: self._qics}[solver]
        orders, count = np.array(self.orders, float), self.coefficients
        factor = Factor(count, count**2 / max(self.rows, 1))
        if solver in (cp.SCS, ACTIVE):
            return self._scs(factor) if solver == cp.SCS else self._active(factor)
        # The variables that a block reads fill in about as much again.
        blocks = Factor.of_columns(orders * (orders + 1) / 2, 0)
        return self._clarabel(factor.plus(blocks).plus(blocks))

    def repair_seconds(self, solver: str) -> float:
        """Return what the checker spends near the boundary of PSD cones. SCS can step inside."""
        is_slow = solver == cp.CLARABEL and is_slow_to_repair(self.orders)
        return (0.015 + 1e-4 * self.rows * is_slow) * bool(self.orders and solver != INTERIOR)

    @cached_property
    def _projection(self) -> float:
        return 3e-8 * self.rows + sum(6e-8 * n**2 + 5e-10 * float(n) ** 3 for n in self.orders)

    def _scs(self, factor: Factor) -> Cost:
        """SCS factorises again as it rescales, about twice."""
        entries, products = factor
        setup = 3e-6 * self.rows + 3e-7 * self.coefficients + 3 * _PRODUCT * products
        step = self._projection + 3e-9 * (self.coefficients + entries)
        return Cost(setup, step, self.bytes + _FACTOR_BYTES * entries, _SERIAL_PRODUCT * products)

    def _active(self, factor: Factor) -> Cost:
        serial = _SERIAL_PRODUCT * factor.products
        step = 1e-4 + 1e-7 * self.rows + 2e-8 * factor.entries + serial
        return Cost(0.0, step, self.bytes + _FACTOR_BYTES * factor.entries, serial)

    def learn_active(self, program: ConeProgram) -> None:
        self.known[ACTIVE] = self._active(factor_of(program, has_blocks=False))

    @property
    def unfactored_scs(self) -> Cost:
        """Each iteration runs conjugate gradients instead."""
        seconds = 1e-7 * self.coefficients
        return Cost(seconds, self._projection + seconds, self.bytes, self[cp.SCS].serial)

    def _clarabel(self, factor: Factor) -> Cost:
        (entries, products), squares = (
            factor,
            sum((n * (n + 1.0) / 2) ** 2 / 2 for n in self.orders),
        )
        count = self.coefficients + squares
        step = 1.3e-7 * self.rows + 8e-8 * count + 2e-8 * entries + _PRODUCT * products
        step += 5e-7 * self.coefficients * (self.coefficients > _DENSE_ROW * self.rows)
        extra = _FACTOR_BYTES * entries + _BLOCK_BYTES * squares
        setup = 1e-6 * self.rows + 2e-7 * count + step
        return Cost(setup, step, self.bytes + extra, _SERIAL_PRODUCT * products)

    @property
    def _interior(self) -> Cost:
        """The least that it can be: that of the cones alone."""
        rows = max(self.rows - sum(n * (n + 1.0) for n in self.orders), 0.0)
        step = least_step_seconds(rows, 2 * self.coefficients, self.orders)
        return Cost(4e-3 + 2e-6 * rows + 4e-7 * self.coefficients, step, self.bytes)

    @property
    def _splitting(self) -> Cost:
        """The least that it can be: that of orthogonal rows."""
        step = step_seconds(self.rows / 2, self.orders) + 2.5e-9 * self.coefficients
        products = min(self.coefficients**2 / max(self.rows, 1), self.rows**2)
        return Cost(
            5e-3 + 4e-7 * self.coefficients + 5e-8 * products,
            step,
            self.bytes + _SPLITTING_BYTES * self.rows,
        )

    @property
    def _qics(self) -> Cost:
        """Its Newton systems are dense."""
        size = self.rows / 2
        return Cost(LOADING, 3e-3 + _PRODUCT * size**3, self.bytes + _BLOCK_BYTES * size**2)

    def learn_splitting(self, method: "Splitting") -> None:
        equations, held = method.equations, self._splitting.bytes
        self.known[SPLITTING] = Cost(
            _FACTORINGS * equations.factoring,
            method.seconds,
            held + equations.bytes,
            self[cp.SCS].serial,
        )

    def learn(self, path: "CentralPath") -> None:
        newton = path.newton
        serial = _SERIAL_PRODUCT / _PRODUCT * newton.factor.seconds
        self.known[INTERIOR] = Cost(4e-3, newton.seconds, self.bytes + newton.bytes, serial)


def _solvers(cones: Cones) -> tuple[str, ...]:
    if cones.has_tangents:
        is_entropic = all(isinstance(own.loss, Entropy | RelativeEntropy) for own in cones.kept)
        return (QICS,) * is_entropic
    if cones.kept:
        return (SPLITTING,)
    is_symmetric = not (cones.exp or cones.power) and cones.starts[-1] > cones.zero
    ours = (INTERIOR, SPLITTING)[: is_symmetric * (1 + bool(cones.psd))]
    return cp.SCS, cp.CLARABEL, *ours, *[ACTIVE] * (not len(cones.lengths))


def listed_costs(model: Model) -> ConeCosts:
    """Return about those of a model's cone program, if no matrix is split."""
    orders = tuple(
        n
        for term in model.terms
        if (n := term.loss.side)
        for _ in range(max(term.argument.size // n**2, 1))
    )
    rows = sum(term.argument.size / (1 + bool(term.loss.side)) for term in model.terms)
    count = max(interior.size_of(model).coefficients / 2, rows)
    return ConeCosts(2 * rows, count, orders, _LISTED_BYTES * count, (SPLITTING,))


def listed_cost(model: Model, rewritten: Model) -> Cost:
    """Return about the least for our interior points, before a model is listed and split."""
    size, cones = (
        interior.size_of(model),
        (own.argument for own in model.terms if own.loss.symmetric_order),
    )
    count = size.coefficients - sum(
        rows.size * len(rows.linear) for rows in cones if multiple_of_square(rows)
    )
    is_dense = count >= _DENSE_SHARE * sum(k * n**2 for n, k in size.orders.items())
    seconds, held = (
        ((whole := interior.size_of(rewritten)).work / PER_SECOND, whole.bytes)
        if is_dense
        else (0.0, 0.0)
    )
    return Cost(_LISTING * count + seconds, 0.0, max(held, _LISTED_BYTES * count))


def staircase_cost(count: int, order: int, factor: Callable[[], Factor]) -> Cost:
    """Return that of a whole solve on fixed blocks, for a cost matrix with so many entries."""
    entries, products = factor() if order > _HARMLESS_ORDER else Factor(2.0 * count, 0.0)
    return Cost(
        3 * _SERIAL_PRODUCT * products, 2e-6 * (entries + 20 * order), _FACTOR_BYTES * 3 * entries
    )


def proximal_cost(model: Model, count: float) -> Cost:
    """Return that of a whole solve, for norms with so many coefficients."""
    work = 10 * count + interior.applied_coefficients(model)
    return Cost(
        _START, 3 * _SMOOTH_PASSES * (3 * _SPARSE_PASS + _PASS * work), _LISTED_BYTES * count
    )


def listed_bytes(program: ConeProgram) -> float:
    return _LISTED_BYTES * (program.A.nnz + 2 * len(program.b))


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
