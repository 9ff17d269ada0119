"""A written model as a cone program whose size follows the data, with its PSD matrices split.

The cliques of a PSD variable are unknowns of their own, which must agree where they overlap. Those
of any other matrix must add up to it, so each entry of an overlap has an unknown that moves a part
of it from the parent to the child.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.checker.blocks import Own
from gaugeopt.checker.claims import Unreadable
from gaugeopt.checker.conic import ConeProgram, Cones
from gaugeopt.checker.listing import Cells, Listed, Losses, in_layers, summed
from gaugeopt.checker.rounding import is_modest
from gaugeopt.checker.splits import Cliques, Entries, Split
from gaugeopt.checker.written import Written
from reductions import form
from reductions.arrays import Array, distinct
from reductions.losses.base import Loss
from reductions.losses.conic import KEPT, NONNEG, ZERO
from reductions.losses.domains import packed
from reductions.losses.matrices import Semidefinite


class Place(NamedTuple):
    """A term's ``matrices``. They may be ``scale`` times the variable ``leaf``, plus ``shift``."""

    term: form.Term
    matrices: range
    leaf: int | None
    scale: float
    shift: Array | None


def can_be_listed(model: form.Model) -> bool:
    """Test for a PSD matrix or a function of a spectrum, and for cones that hold all else."""
    others = [term for term in model.terms if not isinstance(term.loss, Semidefinite)]
    plain = [term for term in others if not term.loss.is_spectral]
    kinds = {(type(term.loss), term.loss.merge_key): term for term in plain}
    return (
        len(plain) < len(model.terms)
        and not (model.contradiction or any(term.in_budget for term in others))
        and all(term.loss.cones(term.argument.size) for term in kinds.values())
        and all(term.loss.conic(term.argument.size) for term in kinds.values())
    )


def _keeps_digits(own: Own, written: Written) -> bool:
    """Test for a variable's own cone, whose shift is not far beyond the other data."""
    if own.norm is not None or own.shift is None:
        return own.norm is None
    others = (term.argument.nonzeros()[1] for term in written.beside({own.leaf: own}))
    return is_modest(np.abs(own.shift), np.concatenate([np.zeros(0), *others]))


class _Matrices:
    """The model's PSD matrices. Matrix k has the nodes from ``firsts[k]`` up to the next."""

    def __init__(self, written: Written) -> None:
        cones = (own for own in written.owns.values() if _keeps_digits(own, written))
        owns, count = {min(own.keys): own for own in cones}, 0
        self.places: list[Place] = []
        for term in written.model.terms:
            if isinstance(term.loss, Semidefinite):
                matrices = range(count, count := count + term.argument.size // term.loss.order**2)
                own = owns.get(term.key)
                leaf, scale = (own.leaf, own.scale) if own else (None, 1.0)
                shift = (own.shift + own.shift.T) / 2 if own and own.shift is not None else None
                self.places.append(Place(term, matrices, leaf, scale, shift))
        counts = [len(place.matrices) for place in self.places]
        self._orders = np.array([place.term.loss.symmetric_order for place in self.places], int)
        self.firsts = np.cumsum([0, *np.repeat(self._orders, counts)])
        self._origins = self.firsts[[place.matrices.start for place in self.places]]
        are_variables = np.array([place.leaf is not None for place in self.places], bool)
        self.are_variables = np.repeat(are_variables, counts)

    def written_to(self, cells: Cells) -> tuple[Entries, Listed]:
        """List the matrices that are not variables."""
        index = np.flatnonzero([place.leaf is None for place in self.places])
        arguments = [self.places[k].term.argument for k in index]
        items = self.unshifted(cells, cells.listed(arguments))
        ends = np.cumsum([0, *(own.size for own in arguments)])
        which = np.searchsorted(ends, items.rows, "right") - 1
        layers, i, j = in_layers(items.rows - ends[which], orders := self._orders[index[which]])
        origins = self._origins[index[which]] + layers * orders
        return Entries(origins + np.minimum(i, j), origins + np.maximum(i, j), items.cells), items

    def unshifted(self, cells: Cells, items: Listed) -> Listed:
        """Add the constants by which the items then read each cone, and not its variable."""
        for place in self.places:
            if place.leaf is not None and place.shift is not None:
                at = items.cells - cells.starts[place.leaf]
                is_read = (at >= 0) & (at < place.shift.size)
                values = items.weights[is_read] * place.shift.ravel()[at[is_read]] / -place.scale
                constants = items.rows[is_read], np.full(len(values), -1), values
                items = Listed(*map(np.append, items, (own[values != 0] for own in constants)))
        return items

    def read_by(self, cells: Cells, items: Listed) -> tuple[Array, Entries, Array]:
        """Mark the items that read a PSD variable. Return their entries, and the cones' scales."""
        numbers = {place.leaf: k for k, place in enumerate(self.places)}
        leaves, _, i, j = cells.located(items.cells)
        homes = np.array([numbers.get(leaf, -1) for leaf in cells.starts])[leaves]
        marks = (homes >= 0) & (items.cells >= 0)
        origins, scales = self._origins[homes[marks]], np.array([own.scale for own in self.places])
        return (
            marks,
            Entries(origins + i[marks], origins + j[marks], items.rows[marks]),
            scales[homes[marks]],
        )


class SparseForm:
    """Builds ``program``. The cliques that are proposed need not be trusted.

    Its columns are the ``plain`` cells, the slots of the PSD variables, the losses' unknowns and
    the moves. Its rows are the ties between slots, those of the losses, all the slots, and those
    of the functions that are kept.

    Raises
    ------
    Unreadable
        If a row with no variable left does not hold, which may be only rounding.
    """

    def __init__(self, written: Written, propose: Callable[[Array, Entries], Cliques]) -> None:
        model, self.cells, matrices = written.model, Cells(written.model), _Matrices(written)
        self.terms = [term for term in model.terms if not isinstance(term.loss, Semidefinite)]
        self.places, self._losses = matrices.places, Losses(self.terms)
        reads = self.cells.listed([*(term.argument for term in self.terms), model.linear])
        reads = matrices.unshifted(self.cells, reads)
        targets, writes = matrices.written_to(self.cells)
        count, first_write = self._losses.size + 1, len(reads.rows)
        items = Listed(*map(np.append, reads, writes._replace(rows=count + writes.rows)))
        in_cone, entries, scales = matrices.read_by(self.cells, items)
        pattern = Entries(*map(np.append, entries, targets._replace(sources=-2 - targets.sources)))
        self.split = split = Split(matrices.firsts, propose(matrices.firsts, pattern))

        is_plain, is_copy = ~in_cone & (items.cells >= 0), split.marked(matrices.are_variables)
        self.is_copy = is_copy
        self.plain, plain_columns = distinct(items.cells[is_plain])
        by_slot, is_tie = len(self.plain) + np.cumsum(is_copy) - 1, is_copy[split.overlaps[0]]
        known = len(self.plain) + int(is_copy.sum())
        ties, moves = ([own[marks] for own in split.overlaps] for marks in (is_tie, ~is_tie))
        unknowns = known + np.arange(len(self._losses.curvatures))
        width = known + len(unknowns) + len(moves[0])
        columns, weights = np.full(len(is_plain), width), items.weights
        columns[is_plain], columns[in_cone] = plain_columns, by_slot[split.slots(entries)]
        weights[in_cone] *= entries.shares / scales

        self._arguments = summed(
            [(reads.rows, columns[:first_write], weights[:first_write])], (count, width + 1)
        )
        rows, cost = self._losses.in_columns(self._arguments, np.append(unknowns, width))
        self._ties, kept = len(ties[0]), self._losses.counts[KEPT]
        self._slots = slice(first := self._ties + rows.shape[0] - kept, first + split.size)
        places = self._ties + rows.row
        tied, moved = np.arange(self._ties), np.arange(width - len(moves[0]), width)
        parts = [
            (tied, by_slot[ties[0]], 1.0),
            (tied, by_slot[ties[1]], -1.0),
            (places + split.size * (places >= first), rows.col, rows.data),
            (
                first + split.slots(targets),
                columns[first_write:],
                weights[first_write:] * targets.shares,
            ),
            (first + np.flatnonzero(is_copy), by_slot[is_copy], 1.0),
            (first + moves[0], moved, 1.0),
            (first + moves[1], moved, -1.0),
        ]
        self.program = self._program(
            summed(parts, (first + split.size + kept, width + 1)), cost, unknowns
        )

    def _program(self, rows: Any, cost: Array, unknowns: Array) -> ConeProgram:
        """The last column holds the constants."""
        losses, orders = self._losses, tuple(np.sort(self.split.orders).tolist())
        linear = self._ties + losses.counts[ZERO], losses.counts[NONNEG]
        cones = Cones(*linear, losses.lengths, (*losses.orders, *orders), kept=losses.kept)
        A, b = -rows[:, :-1], rows[:, [-1]].toarray().ravel()
        misses = np.where(np.diff(A.indptr) == 0, b, 0.0)
        if misses[: cones.zero].any() or (misses[: cones.linear] < 0).any() or not A.shape[1]:
            raise Unreadable
        P = summed([(unknowns, unknowns, losses.curvatures)], (A.shape[1], A.shape[1]))
        return ConeProgram(P if P.nnz else None, cost[:-1], float(cost[-1]), A, b, cones)

    def slots_of(self, vector: Array) -> Array:
        """Return the part of a vector of the rows that is in the cliques."""
        return vector[self._slots]

    def subgradients(self, y: Array, has_cost: bool) -> list[Array]:
        """Return those of the ``terms``, for the program's multipliers."""
        return self._losses.subgradients(np.delete(y, self._slots)[self._ties :], has_cost)

    def value(self, x: Array) -> float:
        """Return the model's objective at the variables in x, whatever the losses' unknowns are."""
        rows = self._arguments @ np.append(x, 1.0)
        pairs = zip(self.terms, np.split(rows, self._losses.ends[1:]), strict=False)
        costs = (
            (term.loss, r) for term, r in pairs if term.loss.is_spectral or not term.is_constraint
        )
        return float(rows[-1]) + sum(_value(*own) for own in costs)


def _value(loss: Loss, rows: Array) -> float:
    function, order = loss.function(), loss.symmetric_order
    return (
        function.value(packed(rows.reshape(-1, order, order)) if order else rows)
        if function
        else 0.0
    )
