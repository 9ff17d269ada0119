"""From the sections of a CBF file to a CVXPY problem."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from gaugeopt.formats.building import Coefficients, ProblemFile, linear_forms
from gaugeopt.formats.cbf.sections import Sections
from gaugeopt.formats.cones import Rows, constraints_on
from reductions.arrays import Array

_SIDES = {
    "infeasible": "No point meets the file's constraints: the primal is infeasible. "
    "Its dual is unbounded or infeasible too.",
    "unbounded": "The file's problem, the primal, is unbounded. Its dual is infeasible.",
}


def read(text: str, relax: bool) -> ProblemFile:
    file = Sections(text)
    size, count = file.counts["VAR"], file.counts["CON"]
    integer = (file.integers,) if len(file.integers) and not relax else False
    x = cp.Variable(size, "x", integer=integer) if size else None
    orders = enumerate(file.orders["PSDVAR"].tolist())
    blocks = [cp.Variable((n, n), f"X{k}", PSD=True) for k, n in orders]
    blocks += [x] if size else []
    F, vector = linear_forms(blocks, _coefficients(file), count + 1)
    constants, (rows, values) = np.zeros(count + 1), file.coordinates("BCOORD")
    constants[rows], constants[count] = values, file.constant
    forms = Rows(F.tocsr(), vector, constants)
    constraints = [*constraints_on(forms, file.cones["CON"]), *_inequalities(file, x)]
    constraints += constraints_on(Rows.of(x), file.cones["VAR"]) if size else []
    sense = cp.Minimize if file.is_minimised else cp.Maximize
    problem = cp.Problem(sense(forms[np.array([count])][0]), constraints)
    return ProblemFile("CBF", problem, {} if problem.is_mixed_integer() else _SIDES)


def _coefficients(file: Sections) -> Coefficients:
    """The objective is the last form, and the scalar variables are the last block."""

    def with_objective(keyword: str) -> list[Array]:
        cost = file.coordinates(f"OBJ{keyword}")
        cost.insert(0, np.full(len(cost[0]), file.counts["CON"]))
        return list(map(np.append, file.coordinates(keyword), cost))

    form, j, value = with_objective("ACOORD")
    scalars = Coefficients(form, np.full(len(j), file.counts["PSDVAR"]), j, 0 * j, value)
    return Coefficients(
        *map(np.append, Coefficients(*with_objective("FCOORD")).mirrored(), scalars)
    )


def _inequalities(file: Sections, x: Any) -> Iterator[Any]:
    """Yield each sum(x_j H_j) + D >> 0, with the H_j as the columns of one sparse matrix."""
    orders = file.orders["PSDCON"].tolist()
    slopes, constants = (_by_matrix(file.coordinates(k), len(orders)) for k in ("HCOORD", "DCOORD"))
    for n, (variable, i, j, h), (row, column, d) in zip(orders, slopes, constants, strict=True):
        matrix = cp.Constant(sp.csc_array((d, (row, column)), (n, n)))
        if len(h):
            H = sp.csc_array((h, (i * n + j, variable)), (n * n, x.size))
            matrix = cp.reshape(H @ x, (n, n), order="C") + matrix
        yield matrix >> 0


def _by_matrix(columns: list[Array], count: int) -> Iterator[list[Array]]:
    """Yield each matrix's entries in both triangles, without its number."""
    *heads, i, j, values = columns
    mirror = (own[i != j] for own in (*heads, j, i, values))
    owners, *rest = map(np.append, columns, mirror)
    order = np.argsort(owners, kind="stable")
    ends = np.searchsorted(owners[order], np.arange(count + 1))
    for k in range(count):
        yield [own[order[ends[k] : ends[k + 1]]] for own in rest]
