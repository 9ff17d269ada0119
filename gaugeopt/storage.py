"""Saving and loading results and predictors. docs/saving.md describes the format."""

import json
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.options import Progress
from gaugeopt.replacing import replacing
from gaugeopt.result import Proof, Result
from gaugeopt.solvers.starts import RowMultipliers, WarmStart
from gaugeopt.tables import saving
from gaugeopt.tables.encoding import decoded_all, encoded_all
from gaugeopt.tables.labels import LOST, Labels, LabelWarning, Origin
from gaugeopt.tables.predictor import Predictor
from reductions.arrays import Array
from reductions.lowrank import LowRank
from reductions.views import ViewAtoms, Views

_FORMAT, _VERSION = "gaugeopt.Result", 3
"""Version 2 adds complex factors, and version 3 labels, marks, dual values and the proof."""
_FIELDS = tuple(own.name for own in fields(Result) if own.name[0] != "_" and own.name != "history")
"""Each is a JSON value in the header. A new one needs a default, which older files then get."""
_PROGRESS_FIELDS = ("iteration", "value", "bound", "gap", "residual", "rank", "time")
_PACKED = 1_000
"""A dual value with more entries is worth a member of its own."""


class _Writer:
    """Collects arrays, each once, and describes matrices by the names of theirs."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._names: dict[int, tuple[str, Any]] = {}
        self.label_sets: dict[Labels, int] = {}

    def places(self, labels: Mapping[int | str, list[Labels]]) -> list[Any]:
        """Describe a variable's labels by their numbers among the `label_sets`."""
        sets = self.label_sets
        return [
            [place, [sets.setdefault(own, len(sets)) for own in known]]
            for place, known in labels.items()
        ]

    def labels(self, labels: Labels) -> dict[str, Any]:
        values, origin = labels.values, labels.origin.name.lower()
        if not values.dtype.hasobject:
            return {"origin": origin, "array": self.array(values)}
        try:
            return {"origin": origin, "values": encoded_all(values)}
        except TypeError as error:
            message = f"The result is saved without some of its labels. {error}"
            warnings.warn(message, LabelWarning, stacklevel=4)
            return self.labels(LOST)

    def array(self, array: Any) -> str:
        name = self._names.setdefault(id(array), (f"array_{len(self._names)}", array))[0]
        self.arrays[name] = np.asarray(array)
        return name

    def matrix(self, value: Any) -> dict[str, Any]:
        if isinstance(value, LowRank):
            views = {"views": asdict(value.views)} if isinstance(value, ViewAtoms) else {}
            return {
                "kind": "factors",
                "arrays": list(map(self.array, (value.U, value.s, value.V))),
                **views,
            }
        if sp.issparse(value):
            listing = value.tocoo()
            arrays = list(map(self.array, (listing.data, listing.row, listing.col)))
            return {"kind": "sparse", "arrays": arrays, "shape": list(value.shape)}
        return {"kind": "dense", "arrays": [self.array(value)]}

    def duals(self, duals: tuple[Any, ...]) -> dict[str, Any]:
        """Put the small real arrays end to end, since a member of an archive costs 0.1 ms."""
        packed = [np.zeros(0)]

        def described(value: Any) -> Any:
            if isinstance(value, list) or value is None:
                return value and list(map(described, value))
            is_plain = not (isinstance(value, LowRank) or sp.issparse(value))
            if not is_plain or np.iscomplexobj(value) or np.size(value) > _PACKED:
                return self.matrix(value)
            packed.append(np.ravel(value))
            return {"kind": "packed", "shape": np.shape(value)}

        return {"values": list(map(described, duals)), "packed": self.array(np.concatenate(packed))}


def _matrix(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Any:
    parts = [arrays[name] for name in description["arrays"]]
    match description["kind"]:
        case "factors" if views := description.get("views"):
            return ViewAtoms(
                parts[0], parts[1], parts[2], Views(tuple(views["sizes"]), tuple(views["radii"]))
            )
        case "factors":
            return LowRank(*parts)
        case "sparse":
            return sp.csr_array((parts[0], tuple(parts[1:])), shape=tuple(description["shape"]))
        case "dense":
            return parts[0]
    raise ValueError(f"it holds a matrix of the unknown kind {description['kind']!r}")


def _duals(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> tuple[Any, ...]:
    packed, start = arrays[description["packed"]], 0

    def restored(own: Any) -> Any:
        nonlocal start
        if isinstance(own, list) or own is None:
            return own and list(map(restored, own))
        if own["kind"] != "packed":
            return _matrix(own, arrays)
        span = slice(start, start := start + math.prod(own["shape"]))
        return packed[span].reshape(own["shape"])[()]

    return tuple(map(restored, description["values"]))


def _proof(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Proof:
    parts = dict(description["parts"])
    return Proof(description["form"], {name: _matrix(own, arrays) for name, own in parts.items()})


def _labels(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Labels:
    name = description.get("array")
    values = arrays[name] if name else decoded_all(description["values"])
    return Labels(values, Origin[description["origin"].upper()])


def _described_start(writer: _Writer, start: WarmStart | RowMultipliers | None) -> dict[str, Any]:
    """Several blocks go under a key of their own."""
    rows = start.rows if isinstance(start, WarmStart) else start
    found: dict[str, Any] = {
        "start": None,
        "rows": rows and [writer.array(rows.marks), writer.array(rows.values)],
    }
    if not isinstance(start, WarmStart):
        return found
    free = writer.array(start.free)
    if isinstance(start.value, tuple):
        return found | {"blocks": {"values": list(map(writer.matrix, start.value)), "free": free}}
    return found | {"start": {"value": writer.matrix(start.value), "free": free}}


def _start(
    header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> WarmStart | RowMultipliers | None:
    rows = RowMultipliers(*(arrays[k] for k in header["rows"])) if header.get("rows") else None
    if blocks := header.get("blocks"):
        values = tuple(_matrix(own, arrays) for own in blocks["values"])
        return WarmStart(values, arrays[blocks["free"]], rows=rows)
    if start := header["start"]:
        return WarmStart(_matrix(start["value"], arrays), arrays[start["free"]], rows=rows)
    return rows


def save(result: Result | Predictor, path: str | os.PathLike[str]) -> None:
    """Write a result or a predictor to an .npz file at exactly ``path``.

    A result keeps its values, dual values and history, and what `check` needs. Both keep their
    labels, with their types. The file is replaced in one step, so a crash leaves the old one whole.
    It keeps the old one's permissions, and holds no pickle.

    Raises
    ------
    OSError
        If the path leads to a read-only file, a folder, a pipe or a device. That is left as it is.
    """
    if not isinstance(result, Result | Predictor):
        raise TypeError(
            f"save takes a Result or a Predictor, and then a path, not {type(result).__name__}."
        )
    header, arrays = _described(result) if isinstance(result, Result) else saving.described(result)
    text = json.dumps(header, default=lambda number: number.item())
    contents: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with replacing(path) as file:
        np.savez(file, **contents)


def _described(result: Result) -> tuple[dict[str, Any], dict[str, Array]]:
    writer, marks, labels = _Writer(), result._marks or {}, result._labels or {}
    shapes, proof = result._shapes or {}, result._proof
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **{name: getattr(result, name) for name in _FIELDS},
        "history": [
            [getattr(record, name) for name in _PROGRESS_FIELDS] for record in result.history
        ],
        "variables": [
            {
                "name": result._names[key],
                "mark": marks.get(key),
                "declared": shapes.get(key, np.shape(value)),
                "labels": writer.places(labels.get(key, {})),
                **writer.matrix(value),
            }
            for key, value in result._values.items()
        ],
        "labels": list(map(writer.labels, writer.label_sets)),
        "views": result._views and writer.matrix(result._views),
        "atoms": [list(map(writer.array, own)) for own in result._atoms],
        "duals": None if result._duals is None else writer.duals(result._duals),
        "proof": proof
        and {"form": proof.form, "parts": {k: writer.matrix(v) for k, v in proof.parts.items()}},
        **_described_start(writer, result._start),
    }
    return header, writer.arrays


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote.

    Returns
    -------
    Result or Predictor
        Whichever was saved. ``solve(problem, warm_start=result)`` starts from a result.

    Raises
    ------
    ValueError
        If the file is damaged, is not one of gaugeopt's, or comes from a newer gaugeopt.
    """
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a gaugeopt result: it is not an .npz file.")
        file.seek(0)
        try:
            with zipfile.ZipFile(file), np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header(archive)
                kind = str(header.get("format")) if isinstance(header, dict) else None
                if kind in _READERS and header["version"] <= _READERS[kind][0]:
                    return _READERS[kind][1](header, dict(archive))
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            IndexError,
            TypeError,
            ValueError,
            RuntimeError,
            ArithmeticError,
        ) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}.") from error
    if kind in _READERS:
        raise ValueError(
            f"{path} has format version {header['version']}, from a newer gaugeopt. "
            f"This one reads up to version {_READERS[kind][0]}: upgrade it."
        )
    raise ValueError(f"{path} is not a gaugeopt result: it is some other archive.")


def _header(archive: Any) -> Any:
    """Return the parsed header, or None if the archive has none of ours."""
    try:
        return json.loads(archive["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        return None


def _result(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Result:
    # Negative keys never collide with the ids of this process's variables.
    variables = {-1 - k: description for k, description in enumerate(header["variables"])}
    if header["version"] < 3:
        labels = {key: {0: [LOST], 1: [LOST]} for key in variables}
    else:
        sets = [_labels(description, arrays) for description in header["labels"]]
        labels = {
            key: {place: [sets[k] for k in known] for place, known in description["labels"]}
            for key, description in variables.items()
        }
    if not all(isinstance(header[name], int | float) for name in ("value", "gap", "residual")) or (
        not isinstance(header["bound"], int | float | None)
    ):
        raise TypeError("its value, bound, gap and residual must be numbers")
    return Result(
        **{name: header[name] for name in _FIELDS if name in header},
        history=tuple(
            Progress(**dict(zip(_PROGRESS_FIELDS, row, strict=True))) for row in header["history"]
        ),
        _values={key: _matrix(description, arrays) for key, description in variables.items()},
        _names={key: description["name"] for key, description in variables.items()},
        _labels=labels,
        _marks={key: description.get("mark") for key, description in variables.items()},
        _views=header["views"] and _matrix(header["views"], arrays),
        _atoms=tuple((arrays[a], arrays[w]) for a, w in header.get("atoms", ())),
        _start=_start(header, arrays),
        _shapes={k: tuple(own["declared"]) for k, own in variables.items() if "declared" in own},
        _duals=_duals(header["duals"], arrays) if header.get("duals") else None,
        _proof=_proof(header["proof"], arrays) if header.get("proof") else None,
    )


_READERS = {_FORMAT: (_VERSION, _result), saving.FORMAT: (saving.VERSION, saving.restored)}
"""Each format's newest version, and its reader."""
