"""The natural sizes of a program, which make every tolerance and step length relative."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gaugeopt.gauges.groups import GroupGauge
from gaugeopt.losses import penalty
from gaugeopt.losses.curves import LogLoss
from gaugeopt.losses.determinants import LogDetLoss
from gaugeopt.losses.piecewise import ClippedSquares
from gaugeopt.losses.protocols import FINEST_ROW, Demanding, Sized
from gaugeopt.operators.operands import Dense, Factors
from gaugeopt.program.program import Point, Program, Term
from gaugeopt.program.units import Squares, entry_sizes, profile
from reductions.arrays import Array, Values
from reductions.rounding import SUMMED

REMOTE = 1e7
"""A solver gives up on points that are this many times larger than the data suggest."""
_FITTED = 1e-3

_CHANCE = 200.0
"""The deciles of constants in one unit seldom differ by this factor."""

_LOOSE = 1e4
"""A limit is loose at this many times the largest size that any term asks for."""

_ROUNDING_WORTH = 1e10
"""With this factor, the loss of a constant's rounding counts as zero at the default tolerance."""


def demands(term: Term) -> tuple[float, float]:
    """Return the norm of the rows that the term moves from zero, and of all that it names."""
    if isinstance(term.loss, Demanding):
        return term.loss.demands(term.offset)
    return (float(np.linalg.norm(term.offset)),) * 2


def _row_targets(term: Term, demand: float) -> Array:
    """Return the squared size of each row. Those of a constraint may each have their own unit."""
    sizes = np.abs(term.offset)
    if term.written.is_constraint and sizes.any():
        low, high = np.quantile(sizes[sizes > 0], [0.1, 0.9])
        if high > _CHANCE * low:
            return sizes**2
    return np.full(len(sizes), demand**2 / len(sizes))


@dataclass(frozen=True, eq=False)
class Scales:
    """Rough sizes, read from the data before solving. Each is computed when first needed.

    The size of an entry is its variable's unit times its own place in the variable's profile.
    """

    program: Program
    whole: Scales | None = None
    """For one block of several, the sizes of the program that it belongs to."""

    @cached_property
    def _views(self) -> list[Scales]:
        return [Scales(view, self) for view in self.program.views if self.program.is_product]

    @property
    def blocks(self) -> list[Scales]:
        return self._views or [self]

    @cached_property
    def index(self) -> dict[Term, int]:
        """Each term's position, which is the same for every block."""
        return {term: k for k, term in enumerate(self.program.terms)}

    @cached_property
    def sizes(self) -> Array:
        """The `size` of each block."""
        return np.array([block.size for block in self.blocks])

    @cached_property
    def _demands(self) -> list[tuple[float, float]]:
        def is_fitted(term: Term) -> bool:
            """Test for an equality whose constants are only the error of the origin's fit."""
            whole = (self.whole or self).program
            is_alone = (
                term.written.loss.name == "equality" and not whole.terms[self.index[term]].operator
            )
            if not is_alone or self.program.origin is None:
                return False
            written = self.program.written_offset(term)
            return bool(np.linalg.norm(term.offset) < _FITTED * np.linalg.norm(written))

        return [(0.0, 0.0) if is_fitted(term) else demands(term) for term in self.program.terms]

    def _profile(self, maps: Mapping[Term, Squares], most: Values = math.inf) -> Array | None:
        """Return the entries' relative squared sizes in the term that needs each to be largest."""
        for which in (0, 1):
            found = [
                entry_sizes(maps[t], _row_targets(t, demand[which]))
                for t, demand in zip(self.program.terms, self._demands, strict=True)
                if demand[which] and t in maps
            ]
            if found:
                return profile(np.minimum(np.max(found, axis=0), np.square(most)))
        return None

    @cached_property
    def gauge_profile(self) -> Dense | Factors | None:
        """The relative squared sizes of the gauge's entries, or None if they count as even.

        Only multipliers need them, and a PSD variable has had its congruence.
        """
        program, (m, n) = self.program, self.program.gauge.shape
        if program.symmetric or not any(term.nonsmooth for term in program.terms):
            return None
        maps = {t: t.operator for t in program.terms if t.operator}
        if not any(term.is_uneven for term in maps):
            return None
        most = self._affordable_gauge()
        if isinstance(program.gauge, GroupGauge):
            found = self._profile(
                {t: Squares.of(A) for t, A in maps.items()},
                most / program.gauge.weights[program.gauge.labels],
            )
            return None if found is None else Dense(found.reshape(m, n))
        p = self._profile({t: Squares.of_rows(A, np.ones(n)) for t, A in maps.items()}, most)
        rows = np.ones(m) if p is None else p
        q = self._profile({t: Squares.of_columns(A, rows) for t, A in maps.items()})
        if p is None and q is None:
            return None
        return Factors(rows[:, None], (np.ones(n) if q is None else q)[:, None])

    def _affordable_gauge(self) -> float:
        """Return the gauge past which the penalty costs more than all losses do at zero."""
        h = self.program.penalty
        losses = sum(abs(term.loss.value(term.offset)) for term in self.program.terms)
        limits = [self.program.size_limit]
        if losses and not any(
            term.written.is_constraint and demands(term)[0] for term in self.program.terms
        ):
            limits += [losses / h.slope] if h.slope else []
            limits += [(losses / h.coefficient) ** (1 / h.exponent)] if h.coefficient else []
        return min(limits) or math.inf

    @cached_property
    def _free_profile(self) -> Array:
        found = self._profile({t: Squares.of(t.free) for t in self.program.terms if t.free})
        return np.ones(self.program.free_length) if found is None else found

    @cached_property
    def _gauge_norms(self) -> dict[Term, Array]:
        """The squared size of each row, where the gauge's variable is its profile."""
        shape = self.gauge_profile
        return {
            t: shape.image(t.operator.squared) if shape and t.operator else t.gauge_norms
            for t in self.program.terms
        }

    def _unit(self, squared_norms: list[float]) -> float | None:
        """Return the entry size at which a variable with these coefficients meets the data."""
        pairs = [(d, n) for d, n in zip(self._demands, squared_norms, strict=True) if n > 0]
        needed = [demand[0] / math.sqrt(norm) for demand, norm in pairs if demand[0]]
        if needed:
            return max(needed)
        allowed = min((named / math.sqrt(n) for (_, named), n in pairs if named), default=None)
        # A loose limit says nothing of the size, where rows without constants tie it to others.
        largest = max(demand[0] for demand in self._demands) if allowed else 0.0
        tied = [largest / math.sqrt(n) for (_, named), n in pairs if largest and not named]
        return max(tied) if allowed and tied and allowed > _LOOSE * max(tied) else allowed

    @cached_property
    def _root_count(self) -> float:
        """The Frobenius norm of the gauge's variable, where its unit is one."""
        if self.gauge_profile:
            return math.sqrt(math.prod(field.sum() for field in self.gauge_profile))
        return math.sqrt(max(math.prod(self.program.gauge.shape), 1))

    def _mean_curvature(self) -> float:
        """Return the curvature that the quadratic terms give an entry of the gauge's variable."""
        total = sum(
            float(np.sum(t.loss.stiffness * self._gauge_norms[t]))
            for t in self.program.terms
            if isinstance(t.loss, ClippedSquares) and t.loss.is_quadratic
        )
        return 2 * self.program.cost.ridge + total / self._root_count**2

    @cached_property
    def _found_units(self) -> list[float | None]:
        if self._views:
            found = [block._found_units for block in self._views]
            return [max((own[0] for own in found if own[0]), default=None), *found[0][1:]]
        program, cost = self.program, self.program.cost
        unit = self._unit([norms.sum() for norms in self._gauge_norms.values()])
        if program.remote and (sizes := program.remote.sizes).demand:
            unit = max(unit or 0.0, math.sqrt(sizes.demand / sizes.rows))
        limit = program.size_limit
        if 0 < limit < math.inf:
            unit = min(unit or math.inf, limit / self._root_count)
        elif cost.norm and (stiffness := self._mean_curvature()):
            unit = max(unit or 0.0, cost.norm / (stiffness * self._root_count))
        columns = [
            t.free.squared.adjoint(np.ones(len(t.offset))) * self._free_profile
            if t.free
            else np.zeros(program.free_length)
            for t in (program.terms if program.spans else ())
        ]
        return [
            unit,
            *(self._unit([c[span].sum() for c in columns]) for span in program.spans.values()),
        ]

    @cached_property
    def _units(self) -> list[float]:
        """A variable that meets no data takes its size from the others."""
        fallback = max((unit for unit in (self.whole or self)._found_units if unit), default=0.0)
        return [unit or fallback or self._balanced_unit() for unit in self._found_units]

    def _balanced_unit(self) -> float:
        """Return the size at which the linear costs balance the logarithms' pull, or else one."""
        program = self.program
        pull = sum(
            t.loss.size(0 * t.offset, t.offset)
            for t in program.terms
            if isinstance(t.loss, LogLoss | LogDetLoss)
        )
        price = (program.cost.norm + program.penalty.slope) * self._root_count
        price += float(np.abs(program.cost.free).sum())
        return pull / price if pull and price > 0 else 1.0

    @property
    def gauge_unit(self) -> float:
        """The size of a typical entry of the gauge's variable."""
        return self._units[0]

    @cached_property
    def free_units(self) -> Array:
        """The size of each entry of the free variables."""
        lengths = [span.stop - span.start for span in self.program.spans.values()]
        return np.repeat(self._units[1:], lengths) * np.sqrt(self._free_profile)

    @property
    def size(self) -> float:
        """The gauge of a point with one atom and entries of that size."""
        if self._views:
            return float(self.program.weights @ self.sizes)
        return self.program.fixed_size or self.gauge_unit * self._root_count

    @property
    def norm(self) -> float:
        """The Frobenius norm of a point with entries of that size."""
        return self.gauge_unit * self._root_count

    def gauge_squares(self, term: Term) -> Array:
        """Return the squared size that the gauge's variable gives each row of a term."""
        if self._views:
            k = self.index[term]
            return np.asarray(sum(own.gauge_squares(own.program.terms[k]) for own in self._views))
        return self._gauge_norms[term] * self.gauge_unit**2

    def row_squares(self, term: Term) -> Array:
        """Return the squared size of each row's variable part."""
        squares = self.gauge_squares(term)
        return squares + term.free.squared.apply(self.free_units**2) if term.free else squares

    def row_sizes(self, term: Term) -> Array:
        """Return the size of each row's variable part, which is positive."""
        return positive(np.sqrt(self.row_squares(term)))

    def term_value(self, term: Term) -> float:
        """Return the size of a term's value."""
        return self._term_values[term]

    @cached_property
    def _term_values(self) -> dict[Term, float]:
        def size(term: Term) -> float:
            if isinstance(term.loss, Sized):
                return term.loss.size(self.row_sizes(term), term.offset)
            if not term.nonsmooth:
                at_zero = abs(term.loss.value(term.offset))
                return at_zero or abs(term.loss.value(self.row_sizes(term)))
            sizes = self.row_sizes(term)
            return max(abs(term.loss.value(sizes)), abs(term.loss.value(-sizes)))

        return {term: size(term) for term in self.program.terms}

    @cached_property
    def _other_values(self) -> list[float]:
        """The sizes of the remote loss, the cost and the penalty."""
        remote, free = self.program.remote, float(np.abs(self.program.cost.free) @ self.free_units)
        return [
            remote.sizes.at_zero if remote else 0.0,
            sum(block._cost_value for block in self.blocks) + free,
            sum(penalty.value(block.program.penalty, block.size) for block in self.blocks),
        ]

    @property
    def _cost_value(self) -> float:
        cost, order = self.program.cost, max(min(self.program.gauge.shape), 1)
        return cost.norm * self.size / math.sqrt(order) + cost.ridge * self.size**2

    @cached_property
    def objective(self) -> float:
        """The size of the objective, without its constant."""
        return sum(self._term_values.values()) + sum(self._other_values) or 1.0

    @cached_property
    def reward(self) -> float:
        """What the cost gains where points spread as far as limits on their distances allow.

        That is far more than the size of one distance suggests.
        """
        program, gauge = self.program, self.program.model.gauge
        if self._views:
            return sum(block.reward for block in self._views)
        spread = gauge.norm.spread if gauge else math.inf
        if spread == math.inf or program.cost.matrix is None:
            return 0.0
        probe = np.random.default_rng(0).standard_normal((program.gauge.shape[0], 1))
        slope = np.vdot(probe, program.cost.matrix @ probe) / np.vdot(probe, probe)
        return max(-float(slope) - program.penalty.slope, 0.0) * spread

    @cached_property
    def resolutions(self) -> Array:
        """What each term, the remote loss, the cost and the penalty are compared with near zero.

        Squares fall twice as many digits as their rows, so they are held to a smaller size.
        """

        def resolution(term: Term) -> float:
            if isinstance(term.loss, Sized):
                return term.loss.resolution(self.row_sizes(term), term.offset)
            size = self.term_value(term)
            if term.nonsmooth and term.offset.any():
                size = min(size, max(abs(term.loss.value(s * term.offset)) for s in (1, -1)))
            elif isinstance(term.loss, ClippedSquares):
                rows = term.offset if term.offset.any() else self.row_sizes(term)
                stiffness = np.broadcast_to(term.loss.stiffness, rows.shape)
                size = min(size, FINEST_ROW * float(np.einsum("i,i,i", stiffness, rows, rows)))
            if self.program.origin is None or not term.free:
                return size
            noise = SUMMED * self.program.written_offset(term)
            rounding = term.loss.value(noise) - term.loss.value(0 * noise)
            return size + _ROUNDING_WORTH * abs(rounding)

        remote, *others = self._other_values
        return np.array([*map(resolution, self.program.terms), FINEST_ROW * remote, *others])


def is_remote(point: Point, scales: Scales, factor: float) -> bool:
    """Test whether a point is this many times larger than the data suggest."""
    is_far = point.free.size and (np.abs(point.free) > factor * scales.free_units).any()
    return bool(is_far) or bool(np.any(point.sizes > factor * scales.sizes))


def positive(sizes: Array) -> Array:
    """Give each row that has no size the largest."""
    return sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() or 1.0)
