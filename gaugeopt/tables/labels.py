"""The labels along one side of a matrix: when two are the same, and where each one is."""

from __future__ import annotations

import datetime
import enum
import sys
import unicodedata
import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np

from reductions.arrays import Array

SIDES = "row", "column"
_PLAIN = frozenset({str, int, float, bool, bytes})
_ATTOSECONDS = {
    **{unit: 1000**k for k, unit in enumerate(("as", "fs", "ps", "ns", "us", "ms", "s"))},
    **{unit: s * 10**18 for unit, s in (("m", 60), ("h", 3600), ("D", 86_400), ("W", 604_800))},
}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


class LabelWarning(UserWarning):
    """Two labels, or two sets of them, may have been mistaken for each other."""


def warn(message: str) -> None:
    """Raise a `LabelWarning` at the nearest line outside this folder."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LabelWarning, stacklevel=level)


class Origin(enum.Enum):
    """Labels are the user's own, a table library's default count, or the positions in an array.

    Lost ones are those of a result whose file does not hold them.
    """

    GIVEN, DEFAULT, ARRAY, LOST = range(4)


class _Time(enum.Enum):
    """A clock reading has no time zone, and an instant has one."""

    READING, INSTANT, DURATION = range(3)


def _ticks(time: Any) -> Hashable:
    """Return a NumPy time in one unit, as a Python integer, which cannot overflow."""
    if time.dtype.kind == "M" and np.datetime_data(time.dtype)[0] in "YM":
        time = time.astype("M8[D]")
    unit, multiple = np.datetime_data(time.dtype)
    count = int(time.astype(np.int64)) * multiple
    return count * _ATTOSECONDS[unit] if unit in _ATTOSECONDS else (count, unit)


def key(label: Any) -> Hashable:
    """Return what is equal for equal labels. Each library has its own types for times."""
    if type(label) in _PLAIN:
        return label
    if isinstance(label, tuple):
        return tuple(map(key, label))
    if isinstance(label, datetime.date):
        is_aware = getattr(label, "tzinfo", None) is not None
        if hasattr(label, "to_datetime64"):
            label = label.to_datetime64()
        elif is_aware and isinstance(label, datetime.datetime):
            label = label.astimezone(datetime.UTC).replace(tzinfo=None)
        return _Time.INSTANT if is_aware else _Time.READING, _ticks(np.datetime64(label))
    if isinstance(label, np.datetime64):
        return _Time.READING, _ticks(label)
    if isinstance(label, datetime.timedelta | np.timedelta64):
        exact = label.to_timedelta64() if hasattr(label, "to_timedelta64") else label
        return _Time.DURATION, _ticks(np.timedelta64(exact))
    return label.item() if isinstance(label, np.generic) else label


def plain(label: Any) -> Any:
    """Return a NumPy scalar as Python's own, unless that would turn a time into a number."""
    if not isinstance(label, np.generic):
        return label
    return label if label.dtype.kind in "Mm" and isinstance(label.item(), int) else label.item()


def _series(column: Any) -> nw.Series[Any] | None:
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def decoded(column: Any) -> Any:
    """Return a PyArrow column without dictionary encoding, which hides its nulls from NumPy."""
    if not type(column).__module__.startswith("pyarrow") or not hasattr(column, "type"):
        return column
    if hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)
    return column if hasattr(column, "chunks") else sys.modules["pyarrow"].chunked_array([column])


def has_zone(labels: Any) -> bool:
    """Test for a column of times with a zone, which its library drops on the way to NumPy."""
    series = _series(decoded(labels))
    if series is None or series.implementation.is_pandas_like():
        return False
    return getattr(series.dtype, "time_zone", None) is not None


def _in_utc(times: Array) -> Array:
    """Return Python's times. Those that it cannot hold to the nanosecond stay NumPy's."""
    rounded = times.astype("M8[us]")
    found = np.fromiter((t and t.replace(tzinfo=datetime.UTC) for t in rounded.tolist()), object)
    for k in np.flatnonzero(rounded != times):
        found[k] = times[k]
    return found


def as_array(labels: Any) -> Array:
    """Return a list, or a column from any table library, with the types of its labels."""
    if (series := _series(labels := decoded(labels))) is not None:
        if has_zone(labels):
            return _in_utc(labels.to_numpy())
        if series.dtype.is_integer() and series.null_count():  # Floats would round large ones.
            return np.fromiter(series.to_list(), object)
    elif (
        getattr(getattr(labels, "dtype", None), "kind", "O") in "iu"
        and hasattr(labels, "isna")
        and labels.isna().any()
    ):
        return np.fromiter(labels, object)
    if hasattr(labels, "to_numpy"):
        return np.asarray(labels.to_numpy())
    if hasattr(labels, "__array__") or isinstance(labels, range):
        return np.asarray(labels)
    return np.fromiter(labels, object)


def origin_of(labels: Any) -> Origin:
    """Classify a wide table's index or column names, or None for an array's."""
    if labels is None:
        return Origin.ARRAY
    is_count = getattr(labels, "start", None) == 0 and getattr(labels, "step", None) == 1
    return Origin.DEFAULT if is_count else Origin.GIVEN


def is_one(labels: Any) -> bool:
    """Tell a single label from a sequence of them. A tuple is one label."""
    return isinstance(labels, str | bytes | tuple | frozenset) or not np.iterable(labels)


def _likeness(label: Any) -> str:
    """Return a label's text without its case, its spacing and its choice of Unicode form."""
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return "".join(text.split()).casefold()


def _shown(label: Any, twin: Any) -> str:
    """Spell out the characters of a label that would print just like another."""
    texts = (unicodedata.normalize("NFKC", repr(own)) for own in (label, twin))
    return ascii(label) if len(set(texts)) == 1 else repr(label)


@dataclass(frozen=True, eq=False)
class Labels:
    """Distinct ``values``, in order."""

    values: Array
    origin: Origin = Origin.GIVEN

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def keys(self) -> list[Hashable]:
        return _keys(self.values)

    @cached_property
    def index(self) -> dict[Any, int]:
        """The position of each `key`. A time without a zone also finds that time in UTC."""
        index = {own: k for k, own in enumerate(self.keys)}
        for k, label in enumerate(self.values if self.values.dtype == object else ()):
            if isinstance(label, datetime.datetime) and label.tzinfo is datetime.UTC:
                index.setdefault(key(label.replace(tzinfo=None)), k)
        return index

    def equals(self, other: Labels) -> bool:
        return self.values is other.values or self.keys == other.keys

    def meets(self, other: Labels) -> bool:
        """Test for a label that both have."""
        return any(own in self.index for own in other.keys)

    def moves(self, other: Labels) -> bool:
        """Test for a label that both have, at different positions."""
        return any(self.index.get(own, k) != k for k, own in enumerate(other.keys))

    def find(self, wanted: Array) -> Array:
        """Return the position of each label, or -1."""
        distinct, slots = wanted.ravel(), slice(None)
        if wanted.dtype != object:
            distinct, slots = np.unique(distinct, return_inverse=True)  # type: ignore[assignment]
        try:
            found = np.array([self.index.get(own, -1) for own in _keys(distinct)], int)
        except TypeError as error:
            raise TypeError(f"Give one label or a flat sequence of them: {error}.") from None
        return np.asarray(found[slots].reshape(wanted.shape))

    def positions(self, labels: Any, axis: int, remedy: str | None) -> Array:
        """Return those of one label or of several. An unknown one raises if there is a ``remedy``.

        Otherwise it gets -1, and a warning if it looks like a known one.
        """
        wanted = np.fromiter([labels], object).reshape(()) if is_one(labels) else as_array(labels)
        found = self.find(wanted)
        unknown = wanted[found < 0]
        if len(unknown) and remedy:
            raise KeyError(f"{self._complaint(unknown[0], axis)} {remedy}")
        self.warn_of_lookalikes(unknown, axis)
        return found

    def warn_of_lookalikes(self, unknown: Array, axis: int) -> None:
        for label in dict.fromkeys(unknown):
            if _likeness(plain(label)) in self._by_likeness:
                warn(self._complaint(label, axis))
                break

    @cached_property
    def _by_likeness(self) -> dict[str, Any]:
        """The labels by their text. A midnight is also known by its date."""
        texts = {_likeness(own): own for own in map(plain, self.values)}
        return {text.removesuffix("00:00:00"): own for text, own in texts.items()} | texts

    def _complaint(self, label: Any, axis: int) -> str:
        twin = self._by_likeness.get(_likeness(label := plain(label)))
        hint = "" if twin is None else f", though {_shown(twin, label)} is known"
        return f"The {SIDES[axis]} label {_shown(label, twin)} is unknown{hint}."

    def lookalikes(self) -> list[str]:
        """Describe each pair that differs only in case, spacing, Unicode form or type."""
        labels = self.values.tolist() if self.values.dtype.kind in "OUT" else []
        first: dict[str, str] = {}
        texts = [own for own in labels if isinstance(own, str)]
        pairs = [(first.setdefault(_likeness(text), text), text) for text in texts]
        if 0 < len(texts) < len(labels):
            others = Labels(as_array([own for own in labels if not isinstance(own, str)]))
            pairs += [(own, text) for text in texts if (own := others._spelt(text)) is not None]
        return [f"{_shown(a, b)} and {_shown(b, a)}" for a, b in pairs if a is not b]

    def _spelt(self, text: str) -> Any:
        """Return the label that a text spells, as "007" does 7, or None."""
        for parse in (int, float, datetime.datetime.fromisoformat):
            with suppress(ValueError, OverflowError, KeyError):
                return plain(self.values[self.index[key(parse(text))]])
        return self._by_likeness.get(_likeness(text))


LOST = Labels(np.empty(0), Origin.LOST)


def _keys(labels: Array) -> list[Hashable]:
    return list(map(key, labels if labels.dtype.kind in "Mm" else labels.tolist()))
