"""Labels as JSON that keeps their types, for a file without pickle."""

import datetime
import decimal
import fractions
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from gaugeopt.extras import optional
from gaugeopt.tables.labels import as_array
from reductions.arrays import Array

_AS_THEY_ARE = str, int, float, bool, type(None)
_BY_TEXT: dict[type, tuple[Callable[[Any], str], Callable[[str], Any]]] = {
    bytes: (bytes.hex, bytes.fromhex),
    datetime.date: (datetime.date.isoformat, datetime.date.fromisoformat),
    datetime.time: (datetime.time.isoformat, datetime.time.fromisoformat),
    **{kind: (str, kind) for kind in (complex, decimal.Decimal, fractions.Fraction, uuid.UUID)},
}
_FROM_TEXT = {kind.__name__: read for kind, (_, read) in _BY_TEXT.items()}


def _zone(time: Any) -> str | float | None:
    """Return a time zone's name, or else its offset in seconds."""
    if time.tzinfo is None:
        return None
    name = getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)
    return name or float(time.utcoffset().total_seconds())


def _from_zone(zone: str | float | None) -> datetime.tzinfo | None:
    if isinstance(zone, str):
        return zoneinfo.ZoneInfo(zone)
    return None if zone is None else datetime.timezone(datetime.timedelta(seconds=zone))


def encoded(label: Any) -> Any:
    """Return a JSON value, or a list that starts with the name of the label's type."""
    kind = type(label)
    if kind in _AS_THEY_ARE:
        return label
    if kind in _BY_TEXT:
        return [kind.__name__, _BY_TEXT[kind][0](label)]
    if kind in (tuple, frozenset):
        return [kind.__name__, *map(encoded, label)]
    if kind is datetime.datetime:
        return ["datetime", label.isoformat(), _zone(label)]
    if kind is datetime.timedelta:
        return ["timedelta", label.days, label.seconds, label.microseconds]
    if isinstance(label, np.generic) and label.dtype.kind != "V":
        array = np.asarray(label)
        return ["numpy", array.dtype.str, array.tobytes().hex()]
    match kind.__module__.partition(".")[0], kind.__name__:
        case "pandas", "Timestamp":
            return ["Timestamp", encoded(label.to_datetime64()), _zone(label)]
        case "pandas", "Timedelta":
            return ["Timedelta", encoded(label.to_timedelta64())]
        case "pandas", "Period":
            return ["Period", label.ordinal, label.freqstr]
        case "pandas", "Interval":
            return ["Interval", encoded(label.left), encoded(label.right), label.closed]
    raise TypeError(
        f"The label {label!r} cannot be saved without pickle, since its type is {kind.__name__}. "
        "Turn such labels into strings, numbers, times or tuples of those."
    )


def decoded(value: Any) -> Any:
    """Invert `encoded`."""
    match value:
        case ["tuple", *parts]:
            return tuple(map(decoded, parts))
        case ["frozenset", *parts]:
            return frozenset(map(decoded, parts))
        case ["datetime", text, zone]:
            time = datetime.datetime.fromisoformat(text)
            return time if zone is None else time.astimezone(_from_zone(zone))
        case ["timedelta", days, seconds, microseconds]:
            return datetime.timedelta(days, seconds, microseconds)
        case ["numpy", kind, digits]:
            return np.frombuffer(bytes.fromhex(digits), kind)[0]
        case ["Timestamp", time, zone]:
            stamp = optional("pandas", "pandas").Timestamp(decoded(time))
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(_from_zone(zone))
        case ["Timedelta", time]:
            return optional("pandas", "pandas").Timedelta(decoded(time))
        case ["Period", ordinal, frequency]:
            return optional("pandas", "pandas").Period(ordinal=ordinal, freq=frequency)
        case ["Interval", left, right, closed]:
            return optional("pandas", "pandas").Interval(decoded(left), decoded(right), closed)
        case [name, text]:
            return _FROM_TEXT[name](text)
    if type(value) not in _AS_THEY_ARE:
        raise ValueError(f"it holds the unknown label {value!r}")
    return value


def encoded_all(labels: Array) -> list[Any]:
    return list(map(encoded, labels.tolist()))


def decoded_all(values: list[Any]) -> Array:
    return as_array(list(map(decoded, values)))
