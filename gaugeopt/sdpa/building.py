"""From a file's header and entries to a CVXPY problem."""

import os
import re
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from gaugeopt.sdpa.decoding import Unreadable, read_text
from gaugeopt.sdpa.header import Header, read_header
from gaugeopt.sdpa.table import Table, read_table
from reductions.atoms.entries import entries
from reductions.errors import printable, without_advice_to_vectorise

_SECTION = re.compile(r"\*[ \t]*(INTEGER|RANK1)[*0-9 \t]*$", re.IGNORECASE | re.MULTILINE)
"""Extensions of the format, which are written to look like comments."""


def problem_in(path: str | os.PathLike[str]) -> Any:
    """Do the work of `read_sdpa`, and add the path to any complaint."""
    name = printable(os.fsdecode(path))
    try:
        header, table = _read(path)
    except Unreadable as error:
        place = "" if error.line is None else f", line {error.line}"
        raise ValueError(f"{name}{place}: {error.cause}.") from None
    counts = np.bincount(table.matrix, minlength=len(header.c) + 1)[1:]
    if len(empty := np.flatnonzero((counts == 0) & (header.c != 0))):
        warnings.warn(
            f"{name}: matrix {empty[0] + 1} has no entries but must give {header.c[empty[0]]:g}, "
            "so the problem is infeasible. The file may have been cut short.",
            stacklevel=3,
        )
    return _problem(header, table)


def _read(path: str | os.PathLike[str]) -> tuple[Header, Table]:
    text = read_text(path)
    for section in _SECTION.finditer(text):
        start = section.start()
        if not text[text.rfind("\n", 0, start) + 1 : start].strip():
            raise Unreadable(
                f"the *{section[1].upper()} section makes the problem nonconvex, which is not "
                "supported. Delete the section to solve the relaxation",
                text.count("\n", 0, start) + 1,
            )
    header = read_header(text)
    return header, read_table(text, header)


def _problem(header: Header, table: Table) -> Any:
    """Write all the <Fk, Y> as one sparse matrix times the entries of Y that they read."""
    bounds = np.searchsorted(table.block, np.arange(len(header.sizes) + 1))
    parts, position, width = [], np.empty(len(table.block), np.int64), 0
    for block, size in enumerate(header.sizes.tolist()):
        name, own = f"Y{block + 1}", slice(bounds[block], bounds[block + 1])
        rows, columns = table.row[own], table.column[own]
        if size < 0:
            parts.append(cp.Variable(-size, name, nonneg=True))
            position[own] = width + rows
        else:
            Y = cp.Variable((size, size), name, PSD=True)
            # A block without entries stays in the problem through a coefficient of zero.
            parts.append(entries(Y, rows, columns) if len(rows) else entries(Y, [0], [0]))
            position[own] = width + np.arange(len(rows))
        width += parts[-1].size
    weights = table.value * np.where(table.row == table.column, 1.0, 2.0)[table.slot]
    F = sp.csc_array((weights, (table.matrix, position[table.slot])), (len(header.c) + 1, width))
    products = F @ (cp.hstack(parts) if len(parts) > 1 else parts[0])
    equalities = [products[1:] == header.c] if len(header.c) else []
    with without_advice_to_vectorise():
        return cp.Problem(cp.Maximize(products[0]), equalities)
