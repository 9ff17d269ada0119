"""Observed entries of a matrix, from a table or an array, with their labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from reductions.affine.evaluation import evaluate
from reductions.affine.folding import Folder
from reductions.arrays import Array, accumulate
from reductions.atoms.entries import entries
from reductions.lowrank import LowRank

_REPEATS = ("keep", "mean", "error")


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Entry k of ``values`` was seen at ``(rows[k], cols[k])``. `observations` makes these.

    Attributes
    ----------
    rows, cols : ndarray of int
    values : ndarray of float
    row_labels, column_labels : ndarray
        The label of each row and column of the matrix.
    """

    rows: Array
    cols: Array
    values: Array
    row_labels: Array
    column_labels: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.row_labels), len(self.column_labels)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return (
            f"Observations({len(self):,} entries of a {self.shape[0]:,} x {self.shape[1]:,} matrix)"
        )

    def residual(self, model: Any) -> Any:
        """Return the CVXPY vector of a matrix expression's observed entries, less the values."""
        return entries(self._checked(model), self.rows, self.cols) - self.values

    def split(self, held_out: float, seed: int = 0) -> tuple[Observations, Observations]:
        """Divide at random into a training part and this share. Both keep all the labels."""
        if not 0 < held_out < 1 or len(self) < 2:
            raise ValueError("split needs two or more observations, and a share between 0 and 1.")
        count = min(max(round(held_out * len(self)), 1), len(self) - 1)
        is_held = np.random.default_rng(seed).permutation(len(self)) < count
        train, test = (
            replace(self, rows=self.rows[k], cols=self.cols[k], values=self.values[k])
            for k in (~is_held, is_held)
        )
        return train, test

    def predict(
        self, model: Any, rows: Any = None, columns: Any = None, *, unknown: float | None = None
    ) -> Array:
        """Return a solved model's entries by label, or else at these observations.

        Parameters
        ----------
        model : cvxpy.Expression, LowRank or array
            A matrix of this shape. An affine expression is read at its variables' values,
            without forming the whole matrix.
        rows, columns : label or sequence of labels, optional
            They broadcast, so one row label can go with many column labels.
        unknown : float, optional
            The prediction for a label that was never seen. By default it raises `KeyError`.
        """
        if (rows is None) != (columns is None):
            raise TypeError("Give both rows and columns, or neither.")
        i, j = self.rows, self.cols
        if rows is not None:
            found = (
                self._positions(axis, labels, unknown is None)
                for axis, labels in enumerate((rows, columns))
            )
            i, j = np.broadcast_arrays(*found)
        values = _read(self._checked(model), np.maximum(i, 0), np.maximum(j, 0))
        return np.where((i < 0) | (j < 0), np.nan if unknown is None else unknown, values)

    def _checked(self, model: Any) -> Any:
        if model.shape != self.shape:
            raise ValueError(
                f"The model has shape {model.shape}, and the observations {self.shape}."
            )
        return model

    @cached_property
    def _indexes(self) -> list[dict[Any, int]]:
        return [
            {label: k for k, label in enumerate(labels)}
            for labels in (self.row_labels, self.column_labels)
        ]

    def _positions(self, axis: int, labels: Any, is_strict: bool) -> Array:
        is_one = isinstance(labels, str | bytes | tuple) or not np.iterable(labels)
        wanted = [labels] if is_one else labels if isinstance(labels, list) else _as_array(labels)
        positions = np.array([self._indexes[axis].get(label, -1) for label in wanted], int)
        if is_strict and (positions < 0).any():
            side, label = ("row", "column")[axis], _plain(wanted[int(np.argmin(positions))])
            raise KeyError(f"The {side} label {label!r} is unknown. Pass unknown= for a default.")
        return positions.reshape(()) if is_one else positions


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _read(model: Any, rows: Array, cols: Array) -> Array:
    if isinstance(model, LowRank):
        return model.entries(rows, cols)
    picked = entries(model, rows, cols)
    if any(variable.value is None for variable in picked.variables()):
        raise ValueError("The model has no value yet. Solve the problem first.")
    if not picked.is_affine():
        return np.asarray(picked.value)
    folder = Folder()
    folded = folder.fold(picked)
    leaves: dict[int, Any] = {**folder.variables, **folder.atoms}
    values = {
        key: leaf.value if leaf.ndim == 2 else np.reshape(leaf.value, (-1, 1))
        for key, leaf in leaves.items()
    }
    return evaluate(folded, values)


def observations(
    data: Any, row: Any = None, column: Any = None, value: Any = None, *, repeats: str = "keep"
) -> Observations:
    """Collect the observed entries of a matrix.

    Parameters
    ----------
    data
        A long pandas or Polars table with one observation in each line; or a matrix: an array
        or wide pandas table with NaN where nothing was seen, a masked array, or a SciPy sparse
        matrix. A stored zero is an observation.
    row, column, value : optional
        The names of a long table's three columns. Labels may be any hashable values.
    repeats : {"keep", "mean", "error"}
        What becomes of a pair that occurs more than once.

    Returns
    -------
    Observations
        A missing value is left out, though its labels are known. A missing label or an infinite
        value raises `ValueError`.
    """
    if repeats not in _REPEATS:
        raise ValueError(f"repeats must be one of {_REPEATS}, not {repeats!r}.")
    names = [row, column, value]
    if 0 < names.count(None) < 3:
        raise TypeError("A long table needs all three of row, column and value.")
    found = _from_matrix(data) if row is None else _from_table(data, names)
    if (infinite := np.flatnonzero(np.isinf(found.values))).size:
        raise ValueError(f"The value at {_pair(found, infinite[0])} is infinite.")
    seen = ~np.isnan(found.values)
    if not seen.any():
        raise ValueError("The data hold no observed value.")
    found = replace(found, rows=found.rows[seen], cols=found.cols[seen], values=found.values[seen])
    return found if repeats == "keep" else _without_repeats(found, repeats)


def _pair(found: Observations, k: int) -> tuple[Any, Any]:
    return _plain(found.row_labels[found.rows[k]]), _plain(found.column_labels[found.cols[k]])


def _without_repeats(found: Observations, repeats: str) -> Observations:
    cells = found.rows.astype(np.int64) * found.shape[1] + found.cols
    _, first, slot, counts = np.unique(
        cells, return_index=True, return_inverse=True, return_counts=True
    )
    if repeats == "error" and counts.max() > 1:
        raise ValueError(
            f"The pair {_pair(found, first[counts.argmax()])} occurs {counts.max()} times."
        )
    means = accumulate(slot, found.values, len(counts)) / counts
    return replace(found, rows=found.rows[first], cols=found.cols[first], values=means)


def _as_array(column: Any) -> Array:
    if isinstance(column, list):
        return np.fromiter(column, object, len(column))
    return np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)


def _numbers(data: Any, what: str) -> Array:
    try:
        is_pandas = hasattr(data, "isna")
        array = data.to_numpy(na_value=np.nan, dtype=float) if is_pandas else np.asanyarray(data)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold real numbers: {error}.") from None


def _from_matrix(data: Any) -> Observations:
    if isinstance(data, cp.Expression) or np.ndim(data) != 2:
        raise ValueError("Expected a matrix, or a long table with the names of its three columns.")
    if sp.issparse(data):
        listing = data.tocoo()
        rows, cols, values = listing.row, listing.col, _numbers(listing.data, "The matrix")
    else:
        matrix = _numbers(data, "A table without row, column and value names")
        rows, cols = np.nonzero(~np.isnan(matrix))
        values = matrix[rows, cols]
    labels = [
        _as_array(getattr(data, name))
        if hasattr(data, "columns") and hasattr(data, name)
        else np.arange(length)
        for name, length in zip(("index", "columns"), np.shape(data), strict=True)
    ]
    if any(len(set(own)) < len(own) for own in labels):
        raise ValueError("A wide table's row and column labels must each be distinct.")
    return Observations(rows, cols, values, *labels)


def _from_table(table: Any, names: list[Any]) -> Observations:
    available = list(table.columns if hasattr(table, "columns") else table)
    for name in names:
        if name not in available:
            raise KeyError(f"The table has no column {name!r}. Its columns are {available}.")
    (row_labels, rows), (column_labels, cols) = (_numbered(table[name], name) for name in names[:2])
    values = _numbers(table[names[2]], f"The column {names[2]!r}")
    if not len(rows) == len(cols) == len(values):
        raise ValueError("The three columns have different lengths.")
    return Observations(rows, cols, values, row_labels, column_labels)


def _numbered(column: Any, name: Any) -> tuple[Array, Array]:
    """Return the distinct labels, numbers sorted and others as met, and each line's index."""
    labels = _as_array(column)
    if hasattr(column, "isna"):
        is_missing = column.isna().to_numpy()
    else:
        is_missing = (labels != labels) | np.array([label is None for label in labels], bool)
    if is_missing.any():
        raise ValueError(
            f"The column {name!r} has a missing label in line {np.argmax(is_missing)}."
        )
    if labels.dtype.kind != "O":
        return np.unique(labels, return_inverse=True)
    index: dict[Any, int] = {}
    positions = np.array([index.setdefault(label, len(index)) for label in labels], int)
    return np.fromiter(index, object, len(index)), positions
