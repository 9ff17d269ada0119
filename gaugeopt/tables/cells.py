"""The cells of a column or a wide table as real numbers, or the reason that they are none."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from gaugeopt.tables.labels import LabelWarning, decoded
from reductions.arrays import Array

_DURATIONS = datetime.timedelta, np.timedelta64
_NOT_REAL = complex, np.complexfloating, datetime.date, np.datetime64
"""NumPy would turn some of these into floats: a real part, or a count since 1970."""
_SAVED_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")
"""What table libraries call an index without a name, once it has been through a file."""
_IDENTIFIER = re.compile(r"(?i:.+[\W_]id|id[\W_].+|(user|item|row|)id|rownames)|.*[a-z]I[dD]")
_MAYBE_IDENTIFIER = re.compile(r"user|item|row|index|key|level_\d+", re.I)
"""These are also plain words, which may head a column of counts."""
_TELLING_ROWS = 6
"""So many distinct values are in order by chance once in 720 tables."""
_APART = 10
"""A column is on a scale of its own if all of it is this many times any other value."""
_WIDE = "A table without row, column and value names"


def is_missing(cell: Any) -> bool:
    """Test for None, NaN, NaT and pandas' NA, which is neither equal nor unequal to itself."""
    is_same = cell == cell
    return cell is None or not (isinstance(is_same, bool | np.bool_) and is_same)


def _typed(data: Any) -> Array:
    """Return floats, durations, or texts and None. Anything else raises."""
    array = np.asanyarray(decoded(data))
    if array.dtype.kind not in "fiubmO":
        raise TypeError(f"its type is {array.dtype}")
    if array.dtype.kind == "m":
        return np.where(np.ma.getmaskarray(array), np.array("NaT", array.dtype), array)
    if array.dtype != object:
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    pairs = zip(np.asarray(array).flat, np.ma.getmaskarray(array).flat, strict=True)
    cells = [None if is_masked or is_missing(cell) else cell for cell, is_masked in pairs]
    kinds = set(map(type, cells)) - {type(None)}
    if wrong := [kind.__name__ for kind in kinds if issubclass(kind, _NOT_REAL)]:
        raise TypeError(f"it holds the type {min(wrong)}")
    is_duration = {issubclass(kind, _DURATIONS) for kind in kinds}
    if len(is_duration) > 1:
        raise TypeError("it mixes durations with other values")
    common = "m8" if any(is_duration) else object if kinds == {str} else float
    return np.array(cells, common).reshape(array.shape)


def _floats(array: Array) -> Array:
    floats = array.astype(float, copy=False)
    return np.where(np.isnat(array), np.nan, floats) if array.dtype.kind == "m" else floats


def _read(data: Any, what: str) -> tuple[Array, Array]:
    """Return the `_typed` cells, and those as floats."""
    try:
        return (typed := _typed(data)), _floats(typed)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold real numbers: {error}.") from None


def real_numbers(data: Any, what: str) -> Array:
    """Return floats with NaN for what is missing. A duration counts in its own unit."""
    return _read(data, what)[1]


def wide_values(table: Any) -> Array:
    """Return the floats of a matrix or a wide table.

    Each column is read in its own type, since a library's common type makes numbers of dates.
    """
    if is_pandas_dataframe(table):
        if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in table.dtypes):
            return np.asarray(table.to_numpy(float))
        columns = list(table.items())
    elif isinstance(frame := nw.from_native(table, pass_through=True), nw.DataFrame):
        columns = [(column.name, column.to_native()) for column in frame.iter_columns()]
    else:
        return real_numbers(table, _WIDE)
    read = [_read(own, f"{_WIDE} is a matrix, so its column {name!r}") for name, own in columns]
    kinds: dict[str, Any] = {}
    for (name, _), (typed, floats) in zip(columns, read, strict=True):
        if floats.ndim != 1:
            raise ValueError(f"The column {name!r} must hold real numbers, one in each line.")
        if not np.isnan(floats).all():
            kinds.setdefault({"m": "durations", "O": "text"}.get(typed.dtype.kind, "numbers"), name)
    if len(kinds) > 1:
        found = " and ".join(f"{kind} in the column {name!r}" for kind, name in kinds.items())
        raise ValueError(f"{_WIDE} must hold real numbers of one kind, and this has {found}.")
    if "durations" in kinds:
        unit = np.result_type(*(typed for typed, _ in read if typed.dtype.kind == "m"))
        read = [_read(own.astype(unit) if own.dtype.kind == "m" else own, _WIDE) for own, _ in read]
    return np.column_stack([floats for _, floats in read]) if read else np.empty(table.shape)


def check_label_columns(table: Any, names: Sequence[Any], matrix: Array) -> None:
    """Raise if a column of a wide table is named as row labels, and warn if it only looks so."""
    if matrix.shape[1] < 2 or not len(matrix):
        return
    ways = "Make it the index, as with set_index or read_csv(index_col=0), or drop it."
    doubts = {}
    for place, name in enumerate(() if _is_series(names) else names):
        if isinstance(name, str) and _is_named_as_labels(name, matrix[:, place], place == 0):
            doubts[place] = "rename it"
            if not _MAYBE_IDENTIFIER.fullmatch(name):
                raise ValueError(
                    f"By its name, the column {name!r} holds labels and not values. {ways} For a "
                    "long table, name its row, column and value columns. If it does hold values, "
                    "rename it."
                )
    integers = _integer_columns(table)
    for place in (0, len(names) - 1):  # Arrow and Parquet put a pandas index last.
        if place in integers and _looks_like_labels(matrix, place, integers):
            doubts.setdefault(place, "convert it to floats")
    for place, remedy in doubts.items():
        message = f"The column {names[place]!r} is read as values, but may hold labels."
        warnings.warn(
            f"{message} {ways} If it does hold values, {remedy}.", LabelWarning, stacklevel=4
        )


def _is_series(names: Sequence[Any]) -> bool:
    """Test for names that differ only in a number, such as id_1, id_2, id_3: none stands out."""
    stems = {re.sub(r"\d+", "0", str(name)) for name in names}
    return len(names) > 2 and len(stems) == 1 and not _SAVED_INDEX.fullmatch(min(stems))


def _is_whole(column: Array) -> bool:
    return bool((column == np.round(column)).all())


def _is_key(column: Array) -> bool:
    return _is_whole(column) and len(np.unique(column)) == len(column)


def _is_named_as_labels(name: str, column: Array, is_first: bool) -> bool:
    if _SAVED_INDEX.fullmatch(name):
        return is_first or _is_key(column)
    if _MAYBE_IDENTIFIER.fullmatch(name):
        return _is_whole(column) if is_first else _is_key(column)
    return bool(_IDENTIFIER.fullmatch(name)) and _is_whole(column)


def _integer_columns(table: Any) -> list[int]:
    """Return the places of those of an integer type, or none if the rows have labels already."""
    if not is_pandas_dataframe(table):
        return [
            k for k, own in enumerate(nw.from_native(table).schema.dtypes()) if own.is_integer()
        ]
    if table.index.name is not None or table.index.dtype.kind not in "iu":
        return []
    kinds = (own.categories.dtype if own.name == "category" else own for own in table.dtypes)
    return [k for k, own in enumerate(kinds) if own.kind in "iu"]


def _counts_or_rises(column: Array) -> bool:
    is_count = np.ptp(column) == len(column) - 1
    return _is_key(column) and bool(is_count or (np.diff(column) > 0).all())


def _looks_like_labels(matrix: Array, place: int, integers: list[int]) -> bool:
    """Test for distinct integers that stand apart, or that count or rise as no others do."""
    column = matrix[:, place]
    if len(column) < 2 or not _is_key(column):
        return False
    if column.min() > _APART * np.nanmax(np.abs(np.delete(matrix, place, 1)), initial=1.0):
        return True
    rising = (k for k in integers if _counts_or_rises(matrix[:, k]))
    return len(column) >= _TELLING_ROWS and list(rising) == [place]
