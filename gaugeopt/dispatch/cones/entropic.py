"""Calling QICS, which has exact cones for quantum entropies, on one cone program.

See He, Saunderson and Fawzi, "QICS: Quantum Information Conic Solver".
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.checker.conic import ConeProgram
from gaugeopt.conic.turning import turned, turning
from gaugeopt.dispatch.cones.solvers import Request
from gaugeopt.dispatch.cones.waiting import awaited
from reductions.arrays import Array
from reductions.losses.domains import slots, triangle
from reductions.losses.smooth_spectra import Entropy

_MOST_SECONDS = 1e9


class _Model:
    """Rows of [A, b], which also read one new variable for each cost that becomes a bound."""

    def __init__(self, program: ConeProgram) -> None:
        import qics

        cones, width, kinds = program.cones, len(program.c), qics.cones
        count = len(cones.kept) + 1
        A = sp.hstack([turning(cones, 0.5) @ program.A, sp.csr_array((len(program.b), count))])
        self._rows = sp.hstack([A, turned(cones, 0.5, program.b)[:, None]], format="csr")
        self._levels = -sp.eye_array(count, width + count + 1, k=width, format="csr")
        self._one = sp.eye_array(1, width + count + 1, k=width + count, format="csr")
        self._cost = np.append(program.c, np.zeros(count))
        self._parts = [self._rows[cones.zero : cones.starts[len(cones.rotated)]]]
        self._cones = [kinds.NonNegOrthant(cones.nonneg)] if cones.nonneg else []
        self._cones += [kinds.SecondOrder(length - 1) for length in cones.rotated]
        for span, order in cones.matrices:
            if program.A[span].nnz:  # QICS fails on a constant one.
                self._add(kinds.PosSemidefinite(order), self._whole(span.start, order, 1))
        for k, (span, (loss, is_limited)) in enumerate(cones.kept_spans):
            level = self._rows[[span.stop - 1]] if is_limited else self._paid(k)
            body = self._whole(span.start, loss.order, loss.count)
            if isinstance(loss, Entropy):
                self._add(kinds.QuantEntr(loss.order), level / loss.weight, self._one, body)
            else:
                self._add(kinds.QuantRelEntr(loss.order), level / loss.weight, body)
        if program.P is not None:
            roots = sp.diags_array(
                np.sqrt(2 * program.P.diagonal()), shape=(width, width + count + 1)
            )
            body, level = sp.csr_array(roots)[program.P.diagonal() > 0], self._paid(count - 1)
            self._add(
                kinds.SecondOrder(body.shape[0] + 1), level + self._one, level - self._one, body
            )
        self._equalities = self._rows[: cones.zero]

    def _paid(self, k: int) -> Any:
        self._cost[len(self._cost) - self._levels.shape[0] + k] = 1.0
        return self._levels[[k]]

    def _whole(self, start: int, order: int, count: int) -> Any:
        factors, places = triangle(order)[2], slots(order).ravel()
        rows = start + (len(factors) * np.arange(count)[:, None] + places).ravel()
        return sp.diags_array(np.tile(1 / factors[places], count)) @ self._rows[rows]

    def _add(self, cone: Any, *parts: Any) -> None:
        self._cones.append(cone)
        self._parts += parts

    def built(self) -> tuple[Any, Array]:
        """Return QICS's model, and mark the variables that it has."""
        import qics

        G, A = sp.vstack(self._parts, format="csr"), self._equalities
        is_used = (abs(G).sum(axis=0) + abs(A).sum(axis=0))[:-1] > 0
        columns = np.flatnonzero(is_used)
        data = {"G": sp.csr_matrix(G[:, columns]), "h": G[:, [-1]].toarray()}
        data |= {"A": A[:, columns].toarray(), "b": A[:, [-1]].toarray()} if A.shape[0] else {}
        return qics.Model(self._cost[columns, None], cones=self._cones, **data), is_used


def run_qics(program: ConeProgram, request: Request) -> tuple[Array | None, int]:
    """Return a point, unless there seems to be none, and the number of iterations."""
    import qics

    def solved() -> tuple[Any, Array]:
        model, is_used = _Model(program).built()
        limits = request.iterations, min(request.seconds, _MOST_SECONDS)
        accuracy = request.relative, request.absolute
        with np.errstate(all="ignore"):
            return qics.Solver(
                model, *limits, *accuracy, verbose=2 * request.verbose
            ).solve(), is_used

    try:
        found, is_used = awaited(solved, request.setup, request.deadline)
    except (np.linalg.LinAlgError, ValueError):
        return None, 0
    x = np.zeros(len(is_used))
    x[is_used] = found["x_opt"].ravel()
    is_point = "infeas" not in found["sol_status"] and np.isfinite(x).all()
    return x[: len(program.c)] if is_point else None, found["num_iter"]
