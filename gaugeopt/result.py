"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gaugeopt.options import Progress
from gaugeopt.solvers.starts import WarmStart
from reductions import memory
from reductions.affine.pieces import matrix_shape
from reductions.arrays import Array, dense
from reductions.lowrank import LowRank, factorise
from reductions.views import ViewAtoms


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    status : str
        As in CVXPY: "optimal", "optimal_inaccurate", "user_limit", "infeasible" or "unbounded".
    value : float
        The objective at the returned point.
    bound : float or None
        A proved bound on the optimum: from below when minimising, from above when maximising.
    gap : float
        The relative distance between value and optimum that the certificate leaves open.
        Infinite where there is no certificate.
    residual : float
        The relative infeasibility of the returned point.
    certified : bool
        Whether gap and residual are within the tolerance.
    algorithm : str
        The algorithm or cone solver that found the point.
    iterations : int
    solve_time : float
        Seconds for the whole call.
    history : tuple of Progress
        One record for each iterate of a structured algorithm.
    message : str
        Why the solve ended.
    """

    status: str
    value: float
    bound: float | None
    gap: float
    residual: float
    certified: bool
    algorithm: str
    iterations: int
    solve_time: float
    history: tuple[Progress, ...] = field(repr=False)
    message: str
    _values: Mapping[int, Any] = field(repr=False)
    _views: ViewAtoms | None = field(default=None, repr=False)
    _start: WarmStart | None = field(default=None, repr=False)

    def low_rank(self, variable: Any) -> LowRank:
        """Return a variable's value as its singular value decomposition.

        This is free for the variable that carries the nuclear norm or the cone. For any other,
        and after SCS, it takes a dense decomposition and drops what is below the accuracy.
        """
        if getattr(variable, "id", None) not in self._values:
            cause = "is not a variable of this problem" if self._values else "has no value"
            raise ValueError(f"{variable} {cause}; the status is {self.status}.")
        value = self._values[variable.id]
        if isinstance(value, ViewAtoms):
            return value.orthogonalised()
        if isinstance(value, LowRank):
            return value
        shape = matrix_shape(variable.shape)
        memory.require(40.0 * variable.size, f"Decomposing a dense {shape[0]} x {shape[1]} matrix")
        noise = max(self.residual, self.gap) if not self.history and self.certified else 0.0
        return factorise(dense(value).reshape(shape), max(noise, max(shape) * np.finfo(float).eps))

    def views(self) -> tuple[list[Array], Array]:
        """Return the dictionaries and the shared code of the problem's `multiview_norm`.

        View k of the atom's argument is ``dictionaries[k] @ code``. Each dictionary's columns
        have norms within its radius, and the norms of the code's rows add up to the atom's value.
        """
        if self._views is None:
            raise ValueError("This result has no solved multiview_norm with a positive weight.")
        return self._views.dictionaries()

    def __str__(self) -> str:
        rows = {
            "status": f"{self.status} ({'certified' if self.certified else 'not certified'})",
            "value": f"{self.value:.8g}",
            "bound": "none" if self.bound is None else f"{self.bound:.8g}",
            "gap": f"{self.gap:.1e}",
            "residual": f"{self.residual:.1e}",
            "route": f"{self.algorithm}, {self.iterations} iterations, {self.solve_time:.3g} s",
        }
        return "\n".join([*(f"{name:<9}{text}" for name, text in rows.items()), self.message])
