"""A fitted model with its labels, ready to answer queries."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse as sp

from gaugeopt.tables.cells import real_numbers
from gaugeopt.tables.folding_in import Ridges, with_new_rows
from gaugeopt.tables.labels import Labels, as_array, is_one, plain, warn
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
_REMEDY = "Pass unknown='effects', or a number, for a default."


class Ranked(NamedTuple):
    """A column's label, and its predicted value."""

    label: Any
    value: float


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

    def __init__(
        self,
        parts: Parts,
        labels: tuple[Labels, Labels],
        seen: sp.csr_array,
        ridges: Ridges,
        solved: int,
    ) -> None:
        """``seen`` marks the observed entries. Rows past the first ``solved`` were added later."""
        self.constant, self.row_effects, self.column_effects, self.factors = parts
        self.row_labels, self.column_labels = labels[0].values, labels[1].values
        self._labels, self._seen, self._ridges, self._solved = labels, seen, ridges, solved
        self._row_index, self._column_index = labels[0].index, labels[1].index
        (m, n), factors = self.shape, self.factors
        left = np.column_stack(
            [factors.U * factors.s, self.constant + self.row_effects, np.ones(m)]
        )
        right = np.column_stack([factors.V, np.ones(n), self.column_effects])
        pointers = seen.indptr[: solved + 1]
        observed = np.flatnonzero(np.diff(pointers)), np.unique(seen.indices[: pointers[-1]])
        # The average comes last, where an unknown label's position of -1 finds it.
        self._left, self._right = (
            np.ascontiguousarray(np.vstack([F, np.ascontiguousarray(F[own]).mean(axis=0)]))
            for F, own in zip((left, right), observed, strict=True)
        )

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
        values = row_products(self._left, self._right, i.ravel(), j.ravel()).reshape(i.shape)
        if isinstance(unknown, numbers.Real):
            values[(i < 0) | (j < 0)] = unknown
        return values[()]

    def _positions(self, labels: Any, axis: int, unknown: Unknown) -> Array:
        return self._labels[axis].positions(labels, axis, _REMEDY if unknown is None else None)

    def top(
        self, row: Any, n: int = 10, *, unknown: Literal["effects"] | None = None
    ) -> list[Ranked]:
        """Return the columns with the highest predictions, leaving out what the row has seen.

        Parameters
        ----------
        row : label
            Whose columns to rank.
        n : int
            The most to return.
        unknown : "effects", optional
            Whether an unknown row counts as the average row. By default it raises `KeyError`.

        Returns
        -------
        list of (label, value)
            Named pairs, best first. It takes one product with all the columns.
        """
        if not isinstance(n, numbers.Integral) or n < 0:
            raise ValueError(f"n must be an integer that is not negative, not {n!r}.")
        if unknown not in (None, "effects"):
            raise ValueError(f'unknown must be "effects" or None, not {unknown!r}.')
        if not is_one(row):
            raise TypeError("top takes the label of one row.")
        i = int(self._labels[0].positions(row, 0, None if unknown else "Pass unknown='effects'."))
        values, is_new = self._right[:-1] @ self._left[i], np.ones(self.shape[1], bool)
        if i >= 0:
            is_new[self._seen.indices[self._seen.indptr[i] : self._seen.indptr[i + 1]]] = False
        best = np.flatnonzero(is_new)
        if 0 < n < len(best):
            best = best[values[best] >= np.partition(values[best], -int(n))[-int(n)]]
        best = best[np.argsort(-values[best], kind="stable")[:n]]
        return [Ranked(plain(self.column_labels[j]), float(values[j])) for j in best]

    def with_rows(
        self, rows: Observed | Mapping[Any, Mapping[Any, float]], *, replace: bool = False
    ) -> Predictor:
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
        labels, i, columns, values = _listed(rows)
        j = self._labels[1].find(columns)
        if (j < 0).any():
            message = (
                f"{np.sum(j < 0)} of {len(j)} observations are left out, since their columns are "
                f"unknown. One is {plain(columns[np.argmin(j)])!r}."
            )
            warn(message)
        if not self._ridges.explain_fit:
            message = (
                "A ridge regression does not reproduce this model's own rows, as it would under "
                "squares and a nuclear norm. So it only approximates what a solve would give."
            )
            warnings.warn(message, stacklevel=2)
        places, (m, n) = self._labels[0].find(labels), self.shape
        if (places >= 0).any() and not replace:
            raise ValueError(
                f"The row {plain(labels[np.argmax(places)])!r} is known already. Pass replace=True "
                "to fit it again from these observations alone."
            )
        self._labels[0].warn_of_lookalikes(added := labels[places < 0], 0)
        places[places < 0] = m + np.arange(len(added))
        new = sp.coo_array((values[j >= 0], (i[j >= 0], j[j >= 0])), (len(labels), n))
        effects = np.pad(self.row_effects, (0, len(added)))
        U = np.pad(self.factors.U, ((0, len(added)), (0, 0)))
        effects[places], U[places] = with_new_rows(self._parts, self._ridges, new)
        old = self._seen.tocoo()
        stays = ~np.isin(old.row, places)
        cells = np.append(old.row[stays], places[new.row]), np.append(old.col[stays], new.col)
        factors = LowRank(U, self.factors.s, self.factors.V)
        return Predictor(
            self._parts._replace(row_effects=effects, factors=factors),
            (Labels(_appended(self.row_labels, added)), self._labels[1]),
            marked(*cells, factors.shape),
            self._ridges,
            self._solved,
        )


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


def _listed(rows: Any) -> tuple[Array, Array, Array, Array]:
    """Return the rows' labels, and each observation's row, column label and value."""
    if isinstance(rows, Observed):
        used, slots = np.unique(rows.rows, return_inverse=True)
        return rows.row_labels[used], slots, rows.column_labels[rows.cols], rows.values
    if not (isinstance(rows, Mapping) and all(hasattr(own, "items") for own in rows.values())):
        raise TypeError(
            "Give the new rows as gaugeopt.observations(...) or {row: {column: value}}."
        )
    if len(set(Labels(labels := as_array(list(rows))).keys)) < len(rows):
        raise ValueError("Two of the new rows have the same label, in different types.")
    lines = [(k, *pair) for k, own in enumerate(rows.values()) for pair in own.items()]
    values = real_numbers(as_array([value for _, _, value in lines]), "A new row")
    if np.isinf(values).any():
        raise ValueError("A value of a new row is infinite.")
    slots, columns = np.array([k for k, _, _ in lines], int), as_array([j for _, j, _ in lines])
    seen = ~np.isnan(values)
    return labels, slots[seen], columns[seen], values[seen]


def _appended(labels: Array, added: Array) -> Array:
    """Join labels, in one of NumPy's types only if that changes none of them."""
    if labels.dtype == added.dtype or not len(added):
        return np.concatenate([labels, added.astype(labels.dtype)])
    return as_array(
        [plain(own) if labels.dtype != object else own for own in labels] + list(map(plain, added))
    )
