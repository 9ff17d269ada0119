"""A predictor as the header and the arrays of a file. docs/saving.md describes the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.tables.encoding import decoded_all, encoded_all
from gaugeopt.tables.folding_in import Ridges
from gaugeopt.tables.labels import Labels
from gaugeopt.tables.predictor import Predictor
from gaugeopt.tables.values import Parts
from reductions.arrays import Array
from reductions.lowrank import LowRank

FORMAT, VERSION = "gaugeopt.Predictor", 1
_LABELS = "row_labels", "column_labels"


def described(predictor: Predictor) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays. Labels that are Python objects go in the header."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "constant": predictor.constant,
        "ridges": predictor._ridges._asdict(),
        "solved_rows": predictor._solved,
    }
    arrays = {
        **{name: getattr(predictor.factors, name) for name in "UsV"},
        "row_effects": predictor.row_effects,
        "column_effects": predictor.column_effects,
        "seen_starts": predictor._seen.indptr,
        "seen_columns": predictor._seen.indices,
    }
    for name in _LABELS:
        labels = getattr(predictor, name)
        if labels.dtype.hasobject:
            header[name] = encoded_all(labels)
        else:
            arrays[name] = labels
    return header, arrays


def restored(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Predictor:
    """Invert `described`."""
    first, second = (
        Labels(decoded_all(header[name]) if name in header else arrays[name]) for name in _LABELS
    )
    factors, columns = LowRank(arrays["U"], arrays["s"], arrays["V"]), arrays["seen_columns"]
    if factors.shape != (len(first), len(second)):
        raise ValueError("its labels do not match its factors")
    seen = sp.csr_array(
        (np.ones(len(columns), bool), columns, arrays["seen_starts"]), factors.shape
    )
    seen.check_format()
    parts = Parts(header["constant"], arrays["row_effects"], arrays["column_effects"], factors)
    return Predictor(
        parts, (first, second), seen, Ridges(**header["ridges"]), header["solved_rows"]
    )
