"""`observations`: reading the entries of a table or a matrix."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import narwhals as nw
import numpy as np
import scipy.sparse as sp
from narwhals.dependencies import is_pandas_dataframe, is_pandas_series

from gaugeopt.tables.cells import check_label_columns, is_missing, real_numbers, wide_values
from gaugeopt.tables.labels import (
    SIDES,
    Labels,
    as_array,
    has_zone,
    key,
    origin_of,
    plain,
    warn,
)
from gaugeopt.tables.observed import Observations
from reductions.arrays import Array, accumulate

_REPEATS = ("keep", "mean", "error")


def observations(
    data: Any, row: Any = None, column: Any = None, value: Any = None, *, repeats: str = "keep"
) -> Observations:
    """Collect the observed entries of a matrix.

    Parameters
    ----------
    data : table or matrix
        A long table with one observation in each line: pandas, Polars, PyArrow, any other that
        narwhals reads, or a dictionary of columns. Or a matrix: an array or wide table with NaN
        where nothing was seen, a masked array, or a SciPy sparse matrix. A stored zero is an
        observation.
    row, column, value : str, optional
        The names of a long table's three columns. Labels may be any hashable values.
    repeats : {"keep", "mean", "error"}
        What becomes of a pair that occurs more than once.

    Returns
    -------
    Observations
        A missing value is left out, though its labels are known. A missing label or an infinite
        value raises `ValueError`, and so do dates or complex numbers as values, and a wide table
        with a column of labels.

    Warns
    -----
    UserWarning
        If two labels differ only in case, spacing, Unicode form or type. They stay apart.
    """
    if repeats not in _REPEATS:
        raise ValueError(f"repeats must be one of {_REPEATS}, not {repeats!r}.")
    if isinstance(data, str | bytes | os.PathLike) or hasattr(data, "readline"):
        raise ValueError(
            f"observations takes a table, not a file or its name. Read {data!r} first, "
            "for example with pandas.read_csv or polars.read_parquet."
        )
    names = [row, column, value]
    if 0 < names.count(None) < 3:
        raise TypeError("A long table needs all three of row, column and value.")
    found = _from_matrix(data) if row is None else _from_table(data, names)
    if (infinite := np.flatnonzero(np.isinf(found.values))).size:
        raise ValueError(f"The value at {_pair(found, infinite[0])} is infinite.")
    seen = ~np.isnan(found.values)
    if not seen.any():
        raise ValueError("The data hold no observed value.")
    for side, labels in zip(SIDES, (found.row_labels, found.column_labels), strict=True):
        if pairs := Labels(labels).lookalikes():
            others = f", as do {len(pairs) - 1} more" * (len(pairs) > 1)
            message = (
                f"The {side} labels {pairs[0]} differ only in case, spacing or Unicode form, or in "
                f"type{others}. They count as different {side}s: clean them if they are the same."
            )
            warn(message)
    found = replace(found, rows=found.rows[seen], cols=found.cols[seen], values=found.values[seen])
    return found if repeats == "keep" else _without_repeats(found, repeats)


def _pair(found: Observations, k: int) -> tuple[Any, Any]:
    return plain(found.row_labels[found.rows[k]]), plain(found.column_labels[found.cols[k]])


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


def _check_levels(table: Any) -> None:
    """Refuse a long pandas table whose labels are in its index, and question a wide one."""
    remedy = "call reset_index() on it, and name its row, column and value columns"
    if table.index.nlevels > 1 and table.shape[1:] in ((), (1,)):
        raise ValueError(f"This table keeps its labels in a MultiIndex: {remedy}.")
    if any(axis.nlevels > 1 for axis in table.axes):
        message = (
            "This table has a MultiIndex, so its labels are read as tuples. If you mean that, use "
            f"to_flat_index(). If it has one observation in each line, {remedy}."
        )
        warn(message)


def _from_matrix(data: Any) -> Observations:
    given: list[Any] = [None, None]
    if is_pandas_dataframe(data) or is_pandas_series(data):
        _check_levels(data)
        given = list(data.axes)
    elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        data, given[1] = frame.to_native(), frame.columns
    shape = data.shape if hasattr(data, "shape") else np.shape(data)
    if isinstance(data, cp.Expression) or len(shape) != 2:
        raise ValueError("Expected a matrix, or a long table with the names of its three columns.")
    if sp.issparse(data):
        listing = data.tocoo()
        rows, cols, values = listing.row, listing.col, real_numbers(listing.data, "The matrix")
    else:
        matrix = wide_values(data)
        if given[1] is not None:
            check_label_columns(data, given[1], matrix)
        rows, cols = np.nonzero(~np.isnan(matrix))
        values = matrix[rows, cols]
    pairs = zip(given, shape, strict=True)
    labels = [np.arange(length) if own is None else as_array(own) for own, length in pairs]
    if any(len(set(Labels(own).keys)) < len(own) for own in labels):
        raise ValueError("A wide table's row and column labels must each be distinct.")
    return Observations(rows, cols, values, labels[0], labels[1], tuple(map(origin_of, given)))


def _columns(table: Any, names: list[Any]) -> list[Any]:
    """Return these columns, each in its library's own type. A lazy table reads no other."""
    in_index: list[Any] = []
    if is_pandas_series(table):
        table = table.to_frame()
    if is_pandas_dataframe(table):
        is_repeated, in_index = table.columns.duplicated(keep=False), list(table.index.names)
        if repeated := [name for name in names if name in table.columns[is_repeated]]:
            raise ValueError(f"The table has several columns named {repeated[0]!r}.")
        table = table.loc[:, ~is_repeated] if is_repeated.any() else table
    frame = nw.from_native(table, pass_through=True)
    is_frame = isinstance(frame, nw.DataFrame | nw.LazyFrame)
    if not (is_frame or isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(f"Column names need a table, and this is a {type(table).__name__}.")
    available = frame.collect_schema().names() if is_frame else getattr(table, "columns", table)
    for name in names:
        if name in in_index and name not in list(available):
            kind = "MultiIndex" if len(in_index) > 1 else "index"
            raise KeyError(f"{name!r} is in the table's {kind}. Call reset_index() on it first.")
        if name not in list(available):
            raise KeyError(f"The table has no column {name!r}. Its columns are {list(available)}.")
    if isinstance(frame, nw.LazyFrame):
        frame = frame.select(*dict.fromkeys(names)).collect()
    return [frame.get_column(name).to_native() if is_frame else table[name] for name in names]


def _from_table(table: Any, names: list[Any]) -> Observations:
    *labels, numbers = _columns(table, names)
    (row_labels, rows), (column_labels, cols) = map(_numbered, labels, names)
    values = real_numbers(numbers, f"The column {names[2]!r}")
    if values.ndim != 1:
        raise ValueError(f"The column {names[2]!r} must hold real numbers, one in each line.")
    if not len(rows) == len(cols) == len(values):
        raise ValueError("The three columns have different lengths.")
    return Observations(rows, cols, values, row_labels, column_labels)


def _numbered(column: Any, name: Any) -> tuple[Array, Array]:
    """Return the distinct labels, NumPy's types sorted and others as met, and each line's index.

    The order must never change, since a result in an older format holds only positions.
    """
    labels = as_array(column)
    if labels.dtype != object:
        distinct, positions = np.unique(labels, return_inverse=True)
        lacks = distinct != distinct
    else:
        try:
            distinct, positions = _as_met(labels)
        except TypeError as error:
            raise TypeError(f"The column {name!r} cannot serve as labels: {error}.") from None
        lacks = np.fromiter(map(is_missing, distinct), bool, len(distinct))
    if lacks.any():
        line = np.argmax(lacks[positions])
        raise ValueError(f"The column {name!r} has a missing label in line {line}.")
    if has_zone(column):
        keys: list[Any] = Labels(distinct).keys
        order = np.argsort(np.array([ticks for _, ticks in keys], object))
        return distinct[order], np.argsort(order)[positions]
    return distinct, positions


def _as_met(labels: Array) -> tuple[Array, Array]:
    """Number the labels by their keys. Plain texts and numbers are their own."""
    keys = labels.tolist()
    if not set(map(type, keys)) <= {str, int}:
        keys = list(map(key, keys))
    first: dict[Hashable, int] = {}
    lines = np.array([first.setdefault(own, k) for k, own in enumerate(keys)], int)
    kept, slots = np.fromiter(first.values(), int), np.empty(len(keys), int)
    slots[kept] = np.arange(len(kept))
    return labels[kept], slots[lines]
