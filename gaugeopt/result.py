"""What a solve returns."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gaugeopt.options import Progress
from gaugeopt.solvers.starts import WarmStart
from reductions import memory
from reductions.adapter.state import set_note
from reductions.affine.pieces import matrix_shape
from reductions.arrays import Array, dense
from reductions.errors import printable
from reductions.lowrank import LowRank, factorise, orthogonalised
from reductions.views import ViewAtoms
from reductions.writeback import LABELS

_CONE_NOISE = 1e-7
"""An interior point keeps singular values of up to this share of the largest, at any gap."""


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
        Those of that algorithm or solver.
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
    _names: Mapping[int, str] = field(default_factory=dict, repr=False)
    _labels: Mapping[int, Any] | None = field(default=None, repr=False)

    def low_rank(self, variable: Any = None) -> LowRank:
        """Return a variable's value as its singular value decomposition.

        This is free for the variable that carries the nuclear norm or the cone. For any other,
        and after a cone solver, it takes a dense decomposition and drops what is below the
        solve's accuracy.

        Parameters
        ----------
        variable : cvxpy.Variable or str, optional
            A variable or its name. By default, the one that is held as factors, or the only one.
            A loaded result finds a variable by its name and shape, or else by its shape alone.
        """
        factors = self._decomposed(self._values[key := self._key(variable)])
        if self._labels and key in self._labels:
            set_note(factors, LABELS, self._labels[key])
        return factors

    def _decomposed(self, value: Any) -> LowRank:
        if isinstance(value, ViewAtoms):
            return value.orthogonalised()
        if isinstance(value, LowRank):
            # Gram matrices leave the vectors of small singular values less orthogonal.
            return orthogonalised(value) if self.algorithm == "spectral" else value
        shape = matrix_shape(np.shape(value))
        memory.require(
            40.0 * shape[0] * shape[1], f"Decomposing a dense {shape[0]} x {shape[1]} matrix"
        )
        is_conic = not self.history and self.certified
        noise = max(self.residual, self.gap, _CONE_NOISE) if is_conic else 0.0
        return factorise(dense(value).reshape(shape), max(noise, max(shape) * np.finfo(float).eps))

    def _key(self, variable: Any) -> int:
        values = self._values
        if not values:
            raise ValueError(f"The variables have no value, since the status is {self.status}.")
        if variable is None:
            keys = [key for key, value in values.items() if isinstance(value, LowRank)] or list(
                values
            )
        elif isinstance(variable, str):
            keys = [key for key in values if self._names.get(key) == variable]
        elif min(values) >= 0 or not hasattr(variable, "id"):
            keys = [key for key in values if key == getattr(variable, "id", None)]
        else:
            shape = matrix_shape(variable.shape)
            keys = [key for key, value in values.items() if matrix_shape(np.shape(value)) == shape]
            keys = [key for key in keys if self._names[key] == variable.name()] or keys
        if len(keys) != 1:
            cause = (
                "Several variables could be meant"
                if keys
                else f"{variable} is not a variable of this problem"
            )
            raise ValueError(f"{cause}. The names are {list(self._names.values())}.")
        return keys[0]

    def views(self) -> tuple[list[Array], Array]:
        """Return the dictionaries and the shared code of the problem's `multiview_norm`.

        View k of the atom's argument is ``dictionaries[k] @ code``. Each dictionary's columns
        have norms within its radius, and the norms of the code's rows add up to the atom's value.
        """
        if self._views is None:
            raise ValueError("This result has no solved multiview_norm with a positive weight.")
        return self._views.dictionaries()

    def _summary(self) -> dict[str, str]:
        rows = {
            "status": f"{self.status} ({'certified' if self.certified else 'not certified'})",
            "value": f"{self.value:.8g}",
            "bound": "none" if self.bound is None else f"{self.bound:.8g}",
            "gap": f"{self.gap:.1e}",
            "residual": f"{self.residual:.1e}",
            "route": f"{self.algorithm}, {self.iterations} iterations, {self.solve_time:.3g} s",
        }
        held = [key for key, value in self._values.items() if isinstance(value, LowRank)]
        if held:
            rows["rank"] = f"{self._values[held[0]].rank} ({printable(self._names[held[0]])})"
        return rows

    def __str__(self) -> str:
        return "\n".join(
            [*(f"{name:<9}{text}" for name, text in self._summary().items()), self.message]
        )

    def _repr_html_(self) -> str:
        cells = (
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in (self._summary() | {"note": self.message}).items()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'
