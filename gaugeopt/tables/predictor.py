"""A fitted model with its labels, ready to answer queries."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse as sp

from gaugeopt.tables.cells import real_numbers
from gaugeopt.tables.folding_in import Ridges, with_new_rows
from gaugeopt.tables.labels import SIDES, Labels, as_array, plain, warn
from gaugeopt.tables.ranking import best_entries
from gaugeopt.tables.values import Parts
from reductions.arrays import Array
from reductions.lowrank import LowRank, row_products


@runtime_checkable
class Observed(Protocol):
    """What a predictor reads of `Observations`."""

    @property
    def rows(self) -> Array: ...
    @property
    def cols(self) -> Array: ...
    @property
    def values(self) -> Array: ...
    @property
    def row_labels(self) -> Array: ...
    @property
    def column_labels(self) -> Array: ...


Unknown: TypeAlias = float | Literal["effects"] | None
Lines: TypeAlias = Observed | Mapping[Any, Mapping[Any, float]]
_REMEDY = "Pass unknown='effects', or a number, for a default."


class Ranked(NamedTuple):
    """A column's label, and its predicted value."""

    label: Any
    value: float


class Side(NamedTuple):
    """The rows or the columns of a predictor.

    ``ridges`` fit a new one. The ``average`` factor, with its effect last, is an unknown one's.
    """

    labels: Labels
    ridges: Ridges
    average: Array


def averages_of(parts: Parts, seen: sp.csr_array) -> list[Array]:
    """Return the average of the rows that have an observation, and that of such columns."""
    pairs = (parts, np.flatnonzero(np.diff(seen.indptr))), (parts.T, np.unique(seen.indices))
    return [np.append(own.factors.U[k].mean(axis=0), own.row_effects[k].mean()) for own, k in pairs]


class Predictor:
    """A solved model of a matrix, by label. `Observations.predictor` and `load` make these.

    It holds only arrays. Entry (i, j) is ``constant + row_effects[i] + column_effects[j]``
    plus that entry of ``factors``.

    Attributes
    ----------
    row_labels, column_labels : ndarray
        The label of each row and column.
    constant : float
        The summands of the model that are the same everywhere.
    row_effects, column_effects : ndarray
        The summands of the model that depend only on the row, or only on the column.
    factors : LowRank
        All its other summands.
    """

    def __init__(self, parts: Parts, sides: Sequence[Side], seen: sp.csr_array) -> None:
        """``seen`` marks the observed entries."""
        self.constant, self.row_effects, self.column_effects, self.factors = parts
        self._sides, self._seen, (rows, columns) = sides, seen, sides
        self.row_labels, self.column_labels = rows.labels.values, columns.labels.values
        self._row_index, self._column_index = rows.labels.index, columns.labels.index
        # The average comes last, where an unknown label's position of -1 finds it.
        left, right = (
            np.vstack([np.column_stack([own.factors.U, own.row_effects]), side.average])
            for own, side in ((parts, rows), (parts.T, columns))
        )
        factors = (
            [left[:, :-1] * self.factors.s, self.constant + left[:, -1], np.ones(len(left))],
            [right[:, :-1], np.ones(len(right)), right[:, -1]],
        )
        self._left, self._right = (np.ascontiguousarray(np.column_stack(F)) for F in factors)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.factors.shape

    @property
    def _parts(self) -> Parts:
        return Parts(self.constant, self.row_effects, self.column_effects, self.factors)

    def __repr__(self) -> str:
        return f"Predictor({self.shape[0]:,} x {self.shape[1]:,}, rank {self.factors.rank})"

    def predict(self, rows: Any, columns: Any, *, unknown: Unknown = None) -> Any:
        """Return the model's entries by label, at a cost of O(rank) for each.

        Parameters
        ----------
        rows, columns : label or sequence of labels
            They broadcast, so one row label can go with many column labels. A tuple is one label.
        unknown : float or "effects", optional
            The prediction for a label that was never seen. With "effects", an unknown row counts as
            the average row, which leaves the constant and the column's own level; likewise for a
            column. By default it raises `KeyError`.

        Returns
        -------
        float or ndarray
        """
        if unknown is not None:
            _check_unknown(unknown)
        try:
            return self._left[self._row_index[rows]].dot(self._right[self._column_index[columns]])
        except (KeyError, TypeError):  # It is a sequence, a time, or unknown.
            pass
        i, j = broadcast(self._positions(rows, 0, unknown), self._positions(columns, 1, unknown))
        places = i.ravel() % len(self._left), j.ravel() % len(self._right)
        values = row_products(self._left, self._right, *places).reshape(i.shape)
        if isinstance(unknown, numbers.Real):
            values[(i < 0) | (j < 0)] = unknown
        return values[()]

    def _positions(self, labels: Any, axis: int, unknown: Unknown) -> Array:
        remedy = _REMEDY if unknown is None else None
        return self._sides[axis].labels.positions(labels, axis, remedy)

    def top(
        self,
        row: Any,
        n: int = 10,
        *,
        among: Any = None,
        excluding: Any = None,
        unknown: Literal["effects"] | None = None,
    ) -> list[Any]:
        """Return the columns with the highest predictions, leaving out what the row has seen.

        Parameters
        ----------
        row : label or sequence of labels
            Whose columns to rank. A tuple is one label.
        n : int
            The most to return for each row.
        among : sequence of labels, optional
            The columns to choose from. An unknown one raises `KeyError`. By default, all.
        excluding : sequence of labels or Observations, optional
            Columns to leave out for every row, or further pairs that count as seen.
        unknown : "effects", optional
            Whether an unknown row counts as the average row. By default it raises `KeyError`.

        Returns
        -------
        list of (label, value)
            Named pairs, best first, or for a sequence of rows, one such list for each. It takes a
            product of the factors and a partial sort, a batch of rows at a time.
        """
        if not isinstance(n, numbers.Integral) or n < 0:
            raise ValueError(f"n must be an integer that is not negative, not {n!r}.")
        if unknown not in (None, "effects"):
            raise ValueError(f'unknown must be "effects" or None, not {unknown!r}.')
        rows, columns = (side.labels for side in self._sides)
        i = rows.positions(row, 0, None if unknown else "Pass unknown='effects'.")
        if i.ndim > 1:
            raise ValueError(f"top takes one row label or a flat sequence, not shape {i.shape}.")
        # A row of -1 has seen nothing.
        barred = self._seen[np.atleast_1d(i)].multiply(np.reshape(i >= 0, (-1, 1))).tocsr()
        if isinstance(excluding, Observed):
            barred, excluding = barred + self._pairs(excluding, row), None
        right, labels = self._right[:-1], self.column_labels
        if among is not None or excluding is not None:
            j = np.arange(len(columns))
            if among is not None:
                j = np.unique(self._columns(among, "Leave it out, or use with_columns."))
            if excluding is not None:
                j = np.setdiff1d(j, self._columns(excluding, None))
            right, labels, barred = right[j], labels[j], barred[:, j]
        found = [
            list(map(Ranked, map(plain, labels[best]), values.tolist()))
            for best, values in best_entries(self._left[i.ravel()], right, barred, int(n))
        ]
        return found if i.ndim else found[0]

    def _columns(self, labels: Any, remedy: str | None) -> Array:
        """Find some columns, which may come from `top`. Only among tuples is a tuple one label."""
        if isinstance(labels, Mapping) or len(getattr(labels, "shape", ())) > 1:
            raise TypeError(
                f"Expected column labels, not a {type(labels).__name__}. To leave out pairs of a "
                "row and a column, pass excluding=gaugeopt.observations(...)."
            )
        known = self._sides[1].labels
        if isinstance(labels, tuple) and not any(isinstance(own, tuple) for own in known.values):
            labels = [labels] if isinstance(labels, Ranked) else list(labels)
        if isinstance(labels, list):
            labels = [own.label if isinstance(own, Ranked) else own for own in labels]
        return known.positions(labels, 1, remedy)

    def _pairs(self, table: Observed, rows: Any) -> sp.csr_array:
        """Mark the known columns that a table has in each of some rows, which need not be known."""
        j = self._sides[1].labels.find(table.column_labels)[table.cols]
        shape = len(table.row_labels) + 1, self.shape[1]  # A row of -1 finds the last, empty one.
        asked = Labels(table.row_labels).positions(rows, 0, None)
        return marked(table.rows[j >= 0], j[j >= 0], shape)[np.atleast_1d(asked)]

    def with_rows(self, rows: Lines, *, replace: bool = False) -> Predictor:
        """Return a predictor that also knows some new rows, without a new solve.

        Each is a ridge regression on the columns' factors, with the weights that the solution
        implies. So under squares, a copy of an old row gets that row's predictions.

        Parameters
        ----------
        rows : Observations or mapping
            Their observations, or ``{row: {column: value}}``. Those of unknown columns are left
            out, with a warning.
        replace : bool
            Whether a known row may be fitted again, from these observations alone.
        """
        return self._extended(rows, 0, replace)

    def with_columns(self, columns: Lines, *, replace: bool = False) -> Predictor:
        """Return a predictor that also knows some new columns, as `with_rows` does for rows.

        Parameters
        ----------
        columns : Observations or mapping
            Their observations, or ``{column: {row: value}}``. Those of unknown rows are left out,
            with a warning.
        replace : bool
            Whether a known column may be fitted again, from these observations alone.
        """
        return self._extended(columns, 1, replace)

    def _extended(self, given: Lines, axis: int, replace: bool) -> Predictor:
        """Add lines along an axis. Columns are added as the rows of the transpose."""
        own, other, name = self._sides[axis], self._sides[1 - axis], SIDES[axis]
        labels, i, across, values = _listed(given, axis)
        j = other.labels.find(across)
        if (j < 0).any():
            message = (
                f"{np.sum(j < 0)} of {len(j)} observations are left out, since their "
                f"{SIDES[1 - axis]}s are unknown. One is {plain(across[np.argmin(j)])!r}."
            )
            warn(message)
        if not own.ridges.explain_fit:
            message = (
                f"A ridge regression is not known to reproduce this model's own {name}s, as under "
                "squares and a nuclear norm. So it only approximates what a solve would give."
            )
            warnings.warn(message, stacklevel=3)
        places = own.labels.find(labels)
        if (places >= 0).any() and not replace:
            raise ValueError(
                f"The {name} {plain(labels[np.argmax(places)])!r} is known already. Pass "
                "replace=True to fit it again from these observations alone."
            )
        own.labels.warn_of_lookalikes(added := labels[places < 0], axis)
        places[places < 0] = len(own.labels) + np.arange(len(added))
        parts, old = (self._parts.T, self._seen.T) if axis else (self._parts, self._seen)
        new = sp.coo_array((values[j >= 0], (i[j >= 0], j[j >= 0])), (len(labels), old.shape[1]))
        effects = np.pad(parts.row_effects, (0, len(added)))
        U = np.pad(parts.factors.U, ((0, len(added)), (0, 0)))
        effects[places], U[places] = with_new_rows(parts, own.ridges, new)
        factors = LowRank(U, parts.factors.s, parts.factors.V)
        parts = parts._replace(row_effects=effects, factors=factors)
        stays = ~np.isin((old := old.tocoo()).row, places)
        cells = np.append(old.row[stays], places[new.row]), np.append(old.col[stays], new.col)
        seen = marked(*cells, factors.shape)
        own = own._replace(labels=Labels(_appended(own.labels.values, added)))
        if axis:
            return Predictor(parts.T, (other, own), seen.T.tocsr())
        return Predictor(parts, (own, other), seen)

    def without_seen(self) -> Predictor:
        """Return a predictor with no record of which pairs were observed, to save or to share.

        Its predictions are the same, but `top` leaves out only what ``excluding`` names. Its labels
        are sorted, since the order in which a table met them tells of its pairs. The factors are
        still fitted to the observations, so this is no guarantee of privacy.
        """
        i, j = orders = [_sorting(side.labels) for side in self._sides]
        factors = LowRank(self.factors.U[i], self.factors.s, self.factors.V[j])
        sides = [
            side._replace(labels=Labels(side.labels.values[order]))
            for side, order in zip(self._sides, orders, strict=True)
        ]
        parts = Parts(self.constant, self.row_effects[i], self.column_effects[j], factors)
        return Predictor(parts, sides, sp.csr_array(self.shape, dtype=bool))


def _sorting(labels: Labels) -> Array:
    """Return an order that depends only on the labels, which may be of any types."""
    values = labels.values
    return np.argsort(np.fromiter(map(repr, values), object) if values.dtype == object else values)


def marked(rows: Array, cols: Array, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), bool), (rows, cols)), shape)


def broadcast(rows: Array, cols: Array) -> tuple[Array, ...]:
    try:
        return tuple(np.broadcast_arrays(rows, cols))
    except ValueError:
        raise ValueError(
            f"There are {rows.size} row labels and {cols.size} column labels. Give as many of "
            "each, or one of either."
        ) from None


def _check_unknown(unknown: Any) -> None:
    if not (
        unknown == "effects" if isinstance(unknown, str) else isinstance(unknown, numbers.Real)
    ):
        raise ValueError(f'unknown must be a number, "effects" or None, not {unknown!r}.')


def _listed(given: Any, axis: int) -> tuple[Array, Array, Array, Array]:
    """Return the new lines' labels, and each observation's line, label across it, and value."""
    name, other = SIDES[axis], SIDES[1 - axis]
    if isinstance(given, Observed):
        sides = (given.row_labels, given.rows), (given.column_labels, given.cols)
        (labels, along), (others, across) = sides[axis], sides[1 - axis]
        used, slots = np.unique(along, return_inverse=True)
        return labels[used], slots, others[across], given.values
    if not (isinstance(given, Mapping) and all(hasattr(own, "items") for own in given.values())):
        raise TypeError(
            f"Give the new {name}s as gaugeopt.observations(...) or {{{name}: {{{other}: value}}}}."
        )
    if len(set(Labels(labels := as_array(list(given))).keys)) < len(given):
        raise ValueError(f"Two of the new {name}s have the same label, in different types.")
    lines = [(k, *pair) for k, own in enumerate(given.values()) for pair in own.items()]
    values = real_numbers(as_array([value for _, _, value in lines]), f"A new {name}")
    if np.isinf(values).any():
        raise ValueError(f"A value of a new {name} is infinite.")
    slots, across = np.array([k for k, _, _ in lines], int), as_array([j for _, j, _ in lines])
    seen = ~np.isnan(values)
    return labels, slots[seen], across[seen], values[seen]


def _appended(labels: Array, added: Array) -> Array:
    """Join labels, in one of NumPy's types only if that changes none of them."""
    if labels.dtype == added.dtype or not len(added):
        return np.concatenate([labels, added.astype(labels.dtype)])
    return as_array(
        [plain(own) if labels.dtype != object else own for own in labels] + list(map(plain, added))
    )
