"""Reading constraints as terms, and mapping the terms' multipliers back to them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from reductions import memory
from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.affine.rules import reduced_axes
from reductions.arrays import MAX_DENSE_ENTRIES, Array, accumulate, is_range
from reductions.errors import UnsupportedProblem, not_finite, quote
from reductions.form import (
    Balls,
    Epigraphs,
    GroupNorms,
    Nuclear,
    Penalty,
    Piecewise,
    Solution,
    Term,
)
from reductions.recognition.levels import Levels, epigraph_term, levels_of_sum, nuclear_epigraph
from reductions.recognition.losses import divisor_of
from reductions.recognition.norms import separate_norms, single_norm
from reductions.recognition.reader import Reader
from reductions.recognition.rows import broken_rows, grouped_rows, scalar_value

_KINDS: dict[type, tuple[str, float]] = {
    Equality: ("equality", 1.0),
    Zero: ("equality", 1.0),
    Inequality: ("inequality", 1.0),
    NonPos: ("inequality", 1.0),
    NonNeg: ("inequality", -1.0),
}
_LOSSES = {"equality": Piecewise("equality"), "inequality": Piecewise("inequality", lower=0.0)}


@dataclass(frozen=True, eq=False)
class _Share:
    """Multipliers that add to ``positions`` of the constraints, laid end to end."""

    constraints: Sequence[Any]
    positions: Array
    multipliers: Callable[[Solution], Array]


class ConstraintReader:
    """Adds equalities, inequalities, balls and epigraphs to a reader's terms.

    Attributes
    ----------
    contradiction : str or None
        Why no point is feasible, where the constants alone show it.
    budget : float
        The limit on the sum of the norms that are `Term.in_budget`.
    farkas : dict
        With a contradiction, the dual value by id of every constraint read. They weigh the
        constraints into one that says 1 <= 0, as in CVXPY. Otherwise it is empty.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader, self._folder = reader, reader.folder
        self._shares: list[_Share] = []
        self._listings: Counter[int] = Counter()
        self._levels: list[Levels] = []
        self._proof: _Share | None = None
        self.contradiction: str | None = None
        self.budget = np.inf
        self.farkas: dict[int, Any] = {}

    def read(self, constraints: Sequence[Any]) -> None:
        scalars: dict[tuple[str, float], list[Any]] = {}
        for constraint in constraints:
            self._listings[constraint.id] += 1
            if self._listings[constraint.id] > 1:
                continue
            if type(constraint) not in _KINDS:
                name = type(constraint).__name__
                raise UnsupportedProblem(f"A {name} constraint is not recognised", constraint)
            if constraint.size == 1:
                scalars.setdefault(_KINDS[type(constraint)], []).append(constraint)
            elif constraint.size:
                self._read_one(constraint)
        for (name, sign), batch in scalars.items():
            self._read_scalars(batch, name, sign)
        if self._levels:
            owners = [(each.constraint, each.positions) for each in self._levels]
            self._add_epigraph(*epigraph_term(self._levels), owners)
        if self._proof:
            self.farkas = self._spread([self._proof], Solution({}, {}), constraints)

    def duals(self, solution: Solution, constraints: Sequence[Any]) -> dict[int, Any]:
        """Return each constraint's dual value by id, in CVXPY's convention."""
        return self._spread(self._shares, solution, constraints)

    def _spread(
        self, shares: list[_Share], solution: Solution, constraints: Sequence[Any]
    ) -> dict[int, Any]:
        parts: dict[int, list[tuple[Array, Array]]] = {c.id: [] for c in constraints}
        scalars: dict[int, float] = {}
        for share in shares:
            multipliers = share.multipliers(solution)
            if len(share.constraints) > 1:
                values = accumulate(share.positions, multipliers, len(share.constraints))
                scalars.update(zip((c.id for c in share.constraints), values, strict=True))
            elif share.constraints[0].id in parts:
                parts[share.constraints[0].id].append((share.positions, multipliers))
        duals = {
            c.id: _shaped(c.shape, scalars[c.id])
            if c.id in scalars
            else _laid(c.shape, parts[c.id])
            for c in constraints
        }
        # A constraint that is listed twice counts twice in the Lagrangian.
        return {k: y / n if (n := self._listings[k]) > 1 else y for k, y in duals.items()}

    def _read_scalars(self, batch: list[Any], name: str, sign: float) -> None:
        rows = self._folder.fold_scalars([constraint.expr for constraint in batch]).scaled(sign)
        # A row with no variable is read alone too, since its summands tell what is rounding.
        apart, live = np.zeros(len(batch), bool), rows.live()
        if live is not None:
            apart[broken_rows(rows.offset, live, name == "equality", batch[0], 0.0)[0]] = True
        for piece in rows.linear:
            if piece.source.leaf in self._folder.atoms:
                apart[piece.listed().out] = True
        if apart.any():
            for row in np.flatnonzero(apart):
                self._read_one(batch[row])
            if affine := [batch[row] for row in np.flatnonzero(~apart)]:
                self._read_scalars(affine, name, sign)
        else:
            self._add_rows(batch, name, algebra.consolidated(rows))

    def _read_one(self, constraint: Any) -> None:
        name, sign = _KINDS[type(constraint)]
        rows = self._folder.fold(constraint.expr).scaled(sign)
        atoms = self._reader.atoms_in(rows)
        if not atoms:
            self._add_rows([constraint], name, rows)
        elif name == "equality":
            raise UnsupportedProblem("An equality must be affine", constraint)
        elif len(atoms) > 1 or not self._read_rowwise(constraint, rows, atoms[0]):
            self._read_ball(constraint, rows)

    def _add_rows(
        self, constraints: Sequence[Any], name: str, rows: Affine, owners: Array | None = None
    ) -> None:
        """Add affine rows. Row k belongs to position ``owners[k]``, by default k."""
        rows, origin = rows.flattened(), constraints[0]
        live = rows.live()
        if live is not None:
            broken, values = broken_rows(rows.offset, live, name == "equality", origin)
            if len(broken):
                reason = f"A row of {quote(origin)} has no variable in it and does not hold."
                position = broken[0] if owners is None else owners[broken[0]]
                self._contradict(reason, origin, position, values[0])
            rows = rows.select(live.shape, live)
        if name == "inequality" and not rows.offset.is_finite():
            bounded = np.flatnonzero(rows.to_array() != -np.inf)
            rows = rows.select(bounded.shape, bounded)
            live = bounded if live is None else live[bounded]
        if len(constraints) > 1 and not rows.is_finite():
            origin = next((c for c in constraints if not self._is_finite(c)), origin)
        term = Term(_LOSSES[name], rows, origin)
        self._reader.add_term(term)
        if rows.size:
            positions = _all_rows(rows) if live is None else live
            positions = positions if owners is None else owners[positions]
            self._shares.append(_Share(constraints, positions, lambda s: s.duals[term.key]))

    def _is_finite(self, constraint: Any) -> bool:
        return self._folder.fold(constraint.expr).is_finite()

    def _contradict(self, reason: str, constraint: Any, position: Any, miss: float) -> None:
        """Record that one row of a constraint misses by at least this much at every point."""
        self.contradiction = reason
        self._proof = _Share([constraint], np.array([position]), lambda _: np.array([1 / miss]))

    def _read_rowwise(self, constraint: Any, rows: Affine, leaf: int) -> bool:
        """Read rows that each hold one entry of a maximum, an absolute value or a norm."""
        atom = self._folder.atoms[leaf]
        reads = algebra.consolidated(rows.on(leaf))
        if len(reads.linear) != 1:
            return False
        read = reads.linear[0].listed().expanded()
        if len(np.unique(read.out)) < len(read.out):
            return False
        args, rest = [self._folder.fold(arg) for arg in atom.args], rows.without(leaf).flattened()
        if any(map(self._reader.atoms_in, args)):
            return False
        if isinstance(atom, cp.abs | cp.maximum | cp.minimum):
            branches = [args[0], args[0].scaled(-1.0)] if isinstance(atom, cp.abs) else args
            for branch in branches:
                bounded = algebra.substituted(rows, leaf, algebra.broadcast(branch, atom.shape))
                self._add_rows([constraint], "inequality", bounded)
        elif isinstance(atom, cp.norm_inf | cp.max | cp.min) and atom.size == rows.size == 1:
            entries = args[0].flattened()
            owners = np.broadcast_to(0, entries.shape)
            for sign in (1.0, -1.0) if isinstance(atom, cp.norm_inf) else (1.0,):
                bounded = entries.scaled(sign * read.weights[0])
                bounded += algebra.broadcast(rest, entries.shape)
                self._add_rows([constraint], "inequality", bounded, owners)
        elif (exponent := _ball_exponent(atom)) and _is_in_order(read, atom):
            if rest.linear:
                return self._read_levels(constraint, atom, exponent, read.weights, rest)
            self._add_balls(constraint, atom, exponent, read.weights, rest.to_array())
        else:
            return False
        return True

    def _read_levels(
        self, constraint: Any, atom: Any, exponent: int, weights: Array, rest: Affine
    ) -> bool:
        """Read ``weights * norms**exponent + rest <= 0``, with a norm in each row."""
        if isinstance(atom, cp.quad_over_lin):
            weights = weights / divisor_of(atom)
        axes, every = () if isinstance(atom, Power) else reduced_axes(atom), np.arange(rest.size)
        rows, labels, used = grouped_rows(
            self._folder.fold(atom.args[0]), axes if axes or atom.size > 1 else None, every
        )
        if len(used) < rest.size or not weights.all():
            return False
        loss = Epigraphs(labels, every, weights * (exponent == 1), weights * (exponent == 2))
        self._levels.append(Levels(constraint, every, loss, rows, rest.scaled(-1.0)))
        return True

    def _read_level(self, constraint: Any, rows: Affine, inner: Reader) -> bool:
        """Read a scalar bound that is no ball, on the terms of ``inner``."""
        limit = (inner.linear + rows.offset.flattened()).scaled(-1.0)
        if found := nuclear_epigraph(constraint, inner.terms, limit):
            self._add_epigraph(*found, [(constraint, np.zeros(1, int))])
        elif levels := levels_of_sum(constraint, inner.terms, limit):
            self._levels.append(levels)
        else:
            return False
        return True

    def _add_epigraph(self, term: Term, units: Array, owners: list[tuple[Any, Array]]) -> None:
        """Add a term whose last rows are the owners' bounds, each divided by its unit."""
        if not (term.argument.is_finite() and np.isfinite(units).all()):
            raise UnsupportedProblem("A bound by a variable needs finite data", term.origin)
        self._reader.add_term(term)

        def multipliers(span: slice, solution: Solution) -> Array:
            return np.asarray(-solution.duals[term.key][-len(units) :][span] / units[span])

        start = 0
        for constraint, positions in owners:
            span, start = slice(start, start + len(positions)), start + len(positions)
            self._shares.append(_Share([constraint], positions, partial(multipliers, span)))

    def _add_balls(
        self, constraint: Any, atom: Any, exponent: int, weights: Array, constants: Array
    ) -> None:
        """Add ``weights * norms**exponent + constants <= 0``, with a norm in each row."""
        argument = self._folder.fold(atom.args[0])
        if isinstance(atom, cp.quad_over_lin):
            weights = weights / divisor_of(atom)
        axes = () if isinstance(atom, Power) else reduced_axes(atom)
        radii = self._radii(constraint, -constants, weights, exponent)
        bounded = np.flatnonzero(np.isfinite(radii))
        if len(bounded):
            rows, labels, used = grouped_rows(
                argument, axes if axes or atom.size > 1 else None, bounded
            )
            used = bounded[used]
            self._add_ball_term(
                constraint, rows, labels, radii[used], exponent, weights[used], used
            )

    def _add_ball_term(
        self,
        constraint: Any,
        rows: Affine,
        labels: Array,
        radii: Array,
        exponent: float,
        weights: Array,
        positions: Array,
    ) -> None:
        term = Term(Balls(labels, radii), rows, constraint)
        self._reader.add_term(term)

        def multipliers(solution: Solution) -> Array:
            prices = np.sqrt(accumulate(labels, solution.duals[term.key] ** 2, len(radii)))
            return _per_unit(prices, weights, radii, exponent)

        if rows.size:
            self._shares.append(_Share([constraint], positions, multipliers))

    def _radii(self, constraint: Any, limits: Array, weights: Array, exponent: float) -> Array:
        """Return the radii at which ``weights * radii**exponent`` reaches the limits."""
        if np.isnan(limits).any() or not np.isfinite(weights).all():
            raise not_finite(constraint)
        if limits.min() < 0:
            reason = f"{quote(constraint)} asks for a norm below zero."
            self._contradict(reason, constraint, limits.argmin(), -limits.min())
        return np.maximum(limits / weights, 0) ** (1 / exponent)

    def _read_ball(self, constraint: Any, rows: Affine) -> None:
        """Read a scalar constraint whose terms add up to a power of one norm."""
        inner, term = self._reader.nested(), None
        if rows.size == 1:
            inner.add(Affine(rows.shape, rows.linear), constraint)
            term = single_norm(inner.terms)
            if term is None and self._read_budget(constraint, rows, inner):
                return
        if term is None or inner.linear.linear or not isinstance(term.loss, GroupNorms | Nuclear):
            if rows.size == 1 and self._read_level(constraint, rows, inner):
                return
            raise UnsupportedProblem(
                "This inequality is neither affine nor a bound on norms and squares",
                constraint,
                "Move the term into the objective, or bound a norm or sum of squares instead.",
            )
        penalty = term.loss.penalty
        weight = np.array([penalty.coefficient or penalty.slope])
        exponent = penalty.exponent if penalty.coefficient else 1.0
        limit = -(rows.to_array().item() + inner.linear.to_array())
        radius, first = self._radii(constraint, np.ravel(limit), weight, exponent), np.zeros(1, int)
        if np.isinf(radius[0]):
            return
        if isinstance(term.loss, GroupNorms) and len(term.loss.weights) == 1:
            scaled = term.argument.scaled(term.loss.weights[0])
            labels = term.loss.labels
            self._add_ball_term(constraint, scaled, labels, radius, exponent, weight, first)
            return
        loss = replace(term.loss, penalty=Penalty(radius=float(radius[0])))
        ball = Term(loss, term.argument, constraint)
        self._reader.add_term(ball)

        def multipliers(solution: Solution) -> Array:
            return _per_unit(np.array([solution.prices[ball.key]]), weight, radius, exponent)

        self._shares.append(_Share([constraint], first, multipliers))

    def _read_budget(self, constraint: Any, rows: Affine, inner: Reader) -> bool:
        """Read a bound on a sum of norms of different kinds. A problem may have one."""
        norms = separate_norms(inner.terms)
        if not norms or inner.linear.linear or self.budget < np.inf:
            return False
        limit, one = -np.ravel(rows.to_array().item() + inner.linear.to_array()), np.ones(1)
        self.budget = float(self._radii(constraint, limit, one, 1.0)[0])
        if self.budget < np.inf:
            for norm in norms:
                self._reader.add_term(replace(norm, origin=constraint, in_budget=True))
            self._shares.append(
                _Share([constraint], np.zeros(1, int), lambda s: s.budget_dual * one)
            )
        return True


def _all_rows(rows: Affine) -> Array:
    memory.require_entries(rows.size)
    return np.arange(rows.size)


def _is_in_order(read: Any, atom: Any) -> bool:
    return is_range(read.out, atom.size) and is_range(read.cells, atom.size)


def _ball_exponent(atom: Any) -> int | None:
    """Return p if each entry of the atom is the p-th power of a Euclidean norm."""
    if isinstance(atom, Pnorm) and atom.p == 2:
        return 1
    if isinstance(atom, Power) and scalar_value(atom.p) == 2:
        return 2
    return 2 if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() else None


def _per_unit(prices: Array, weights: Array, radii: Array, exponent: float) -> Array:
    """Turn the multipliers of norm <= radius into those of weight * norm**exponent <= limit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(prices > 0, prices / (weights * exponent * radii ** (exponent - 1)), 0.0)


def _shaped(shape: tuple[int, ...], value: float) -> Any:
    return np.full(shape, value) if shape else value


def _laid(shape: tuple[int, ...], parts: list[tuple[Array, Array]]) -> Any:
    size = int(np.prod(shape))
    positions = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
    values = np.concatenate([np.zeros(0), *(part[1] for part in parts)])
    if size > MAX_DENSE_ENTRIES and len(shape) == 2:
        return sp.csr_array((values, np.divmod(positions, shape[1])), shape=shape)
    return accumulate(positions, values, size).reshape(shape)[()]
