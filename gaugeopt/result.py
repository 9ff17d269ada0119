"""What a solve returns."""

import html
import math
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gaugeopt.options import Progress
from gaugeopt.solvers.starts import RowMultipliers, WarmStart
from gaugeopt.tables.binding import enlist
from reductions import memory
from reductions.adapter.state import note, set_note
from reductions.affine.pieces import matrix_shape
from reductions.arrays import MAX_DENSE_ENTRIES, Array, dense
from reductions.errors import printable
from reductions.inspection import variable_names
from reductions.lowrank import LABELS, LowRank, factorise, orthogonalised
from reductions.rounding import EPSILON
from reductions.views import ViewAtoms
from reductions.writeback import variable_labels

_CONE_NOISE = 1e-7
"""An interior point keeps singular values of up to this share of the largest, at any gap."""
_UNNAMED = re.compile(r"var\d+")
"""CVXPY names a variable by a count, which stands for another variable in another process."""
_MARK = "mark"
"""The note that tells a variable from all others. Unlike its id, it lasts through a copy."""
COMPILED, LISTED, WRITTEN = "compiled", "listed", "written"
"""The forms that the checker reads: CVXPY's cone program, our own, and the recognised model."""


class Proof(NamedTuple):
    """The point and the multipliers in the ``form`` in which they were judged, for `check`.

    A cone program has x and y, which the answer was read from, and the two that proved its ``low``
    and its ``high`` side. A written model has each "variable k" and "term k", and a ``price``.
    """

    form: str
    parts: Mapping[str, Any]

    @staticmethod
    def of_written(
        model: Any, values: Mapping[int, Any], duals: Mapping[int, Any], price: float = 0.0
    ) -> "Proof":
        """Name a point and multipliers by their places in the model."""
        parts = {f"variable {k}": values[leaf] for k, leaf in enumerate(model.variables)}
        parts |= {f"term {k}": duals[t.key] for k, t in enumerate(model.terms) if t.key in duals}
        return Proof(WRITTEN, parts | {"price": price})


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
        Whether the status is proved: "optimal", "infeasible" or "unbounded".
    evidence : str
        What the status rests on. "proof", "farkas" and "ray" are certified. "bound" and "settled"
        are an "optimal" that has settled, with and without a proved bound. "solver" is another
        solver's word, "none" goes with no claim, and "unknown" with an old file.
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
    _start: WarmStart | RowMultipliers | None = field(default=None, repr=False)
    _names: Mapping[int, str] = field(default_factory=dict, repr=False)
    _labels: Mapping[int, Any] | None = field(default=None, repr=False)
    _marks: Mapping[int, str] | None = field(default=None, repr=False)
    _is_original: bool = field(default=False, repr=False)
    evidence: str = "unknown"
    _shapes: Mapping[int, tuple[int, ...]] | None = field(default=None, repr=False)
    _duals: tuple[Any, ...] | None = field(default=None, repr=False)
    _proof: Proof | None = field(default=None, repr=False)
    _atoms: tuple[tuple[Array, Array], ...] = field(default=(), repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """A copy, like a loaded result, may meet variables that were built again.

        It leaves out the proof, which would put a fit's residuals into a pickled model.
        """
        return vars(self) | {"_is_original": False, "_proof": None}

    @property
    def dual_values(self) -> tuple[Any, ...]:
        """The ``dual_value`` of each of the problem's constraints, in their order.

        After "infeasible" they are the proof of that. An entry is None where a solver gave none.

        Raises
        ------
        ValueError
            For a point of a path, or a file of version 1 or 2, which hold none.
        """
        if self._duals is None:
            raise ValueError(
                "This result holds no dual values: it is from a path or an older file."
            )
        return self._duals

    def value_of(self, variable: Any = None) -> Any:
        """Return a variable's value as an array, or past 5e7 entries as its factors.

        Parameters
        ----------
        variable : cvxpy.Variable or str, optional
            As in `low_rank`.
        """
        value = self._values[key := self._key(variable)]
        if math.prod(shape := np.shape(value)) > MAX_DENSE_ENTRIES:
            return value
        return np.array(dense(value)).reshape((self._shapes or {}).get(key, shape))

    def low_rank(self, variable: Any = None) -> LowRank:
        """Return a variable's value as its singular value decomposition.

        This is free for the variable that carries the nuclear norm or the cone. For any other,
        and after a cone solver, it takes a dense decomposition and drops what is below the
        solve's accuracy.

        Parameters
        ----------
        variable : cvxpy.Variable or str, optional
            A variable or its name. By default, the one that is held as factors, or the only one.
            A loaded or copied result also finds one that was built again: by its name and shape,
            or by a shape that no other has if either of the two has no name.
        """
        key = self._key(variable)
        if not (labels := (self._labels or {}).get(key)):
            return self._decomposed(self._values[key])
        if key not in self._labelled:
            self._labelled[key] = factors = self._decomposed(self._values[key])
            set_note(factors, LABELS, labels)
            enlist(factors)
        return self._labelled[key]

    @cached_property
    def _labelled(self) -> dict[int, LowRank]:
        """Factors with labels stay alive, so that a table can recognise their product."""
        return {}

    @property
    def _noise(self) -> float:
        """The share of the largest singular value below which a cone solver's others are noise."""
        is_conic = self.algorithm in ("interior", "splitting") and not isinstance(
            self._start, WarmStart
        )
        is_conic = is_conic or not self.history
        is_conic = is_conic and self.status == "optimal" and self.gap < math.inf
        return max(self.residual, self.gap, _CONE_NOISE) if is_conic else 0.0

    def _without_noise(self, value: LowRank) -> LowRank:
        least = self._noise * value.s.max(initial=0.0)
        return value.leading(int(np.count_nonzero(value.s >= least))) if least else value

    def _decomposed(self, value: Any) -> LowRank:
        if isinstance(value, ViewAtoms):
            return value.orthogonalised()
        if isinstance(value, LowRank):
            # Gram matrices leave the vectors of small singular values less orthogonal.
            is_rough = self.algorithm == "spectral" or self._noise
            return orthogonalised(self._without_noise(value)) if is_rough else value
        shape = matrix_shape(np.shape(value))
        memory.require(
            40.0 * shape[0] * shape[1], f"Decomposing a dense {shape[0]} x {shape[1]} matrix"
        )
        return factorise(dense(value).reshape(shape), max(self._noise, max(shape) * EPSILON))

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
        elif not hasattr(variable, "id"):
            keys = []
        else:
            keys = self._itself(variable) if self._is_original else self._counterparts(variable)
        if len(keys) != 1:
            cause = (
                "Several variables could be meant, so give a name"
                if keys
                else f"{variable} is not a variable of this problem"
            )
            raise ValueError(f"{cause}. It has {', '.join(map(self._described, values))}.")
        return keys[0]

    def _described(self, key: int) -> str:
        return f"{self._names.get(key)!r} of shape {np.shape(self._values[key])}"

    @cached_property
    def _index(self) -> dict[Any, list[int]]:
        """The variables by their marks, by their shapes, and by their names and shapes."""
        index: dict[Any, list[int]] = {}
        for key, value in self._values.items():
            shape, mark = matrix_shape(np.shape(value)), (self._marks or {}).get(key)
            for handle in filter(None, (mark, shape, (self._names.get(key), shape))):
                index.setdefault(handle, []).append(key)
        return index

    def _itself(self, variable: Any) -> list[int]:
        """Find a variable or its copy. A problem may hold both, which then differ in their ids."""
        keys = self._index.get(note(variable, _MARK), [])
        return [variable.id] if variable.id in (keys if self._marks else self._values) else keys

    def _counterparts(self, variable: Any) -> list[int]:
        """Find a variable, or else those that it may have been built again from."""
        shape, name = matrix_shape(variable.shape), variable.name()
        alike = self._index.get(shape, [])
        if found := self._itself(variable):
            return found
        if _UNNAMED.fullmatch(name):
            return alike
        if found := self._index.get((name, shape), []):
            return found
        return alike if any(_UNNAMED.fullmatch(self._names.get(key, "")) for key in alike) else []

    def views(self) -> tuple[list[Array], Array]:
        """Return the dictionaries and the shared code of the problem's `multiview_norm`.

        View k of the atom's argument is ``dictionaries[k] @ code``. Each dictionary's columns
        have norms within its radius, and the norms of the code's rows add up to the atom's value.
        """
        if self._views is None:
            raise ValueError("This result has no solved multiview_norm with a positive weight.")
        return self._views.dictionaries()

    def atoms(self, index: int = 0) -> tuple[Array, Array]:
        """Return the atoms of an `atomic_norm` along a first axis, and their positive weights.

        The norm's argument is ``np.tensordot(weights, atoms, 1)``, and the heaviest atom is first.
        With several such norms, ``index`` counts them in the order that `explain` shows.
        """
        if not -len(self._atoms) <= index < len(self._atoms):
            raise ValueError(
                f"This result has {len(self._atoms)} solved atomic norms with a weight."
            )
        return self._atoms[index]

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
            rank = self._without_noise(self._values[held[0]]).rank
            rows["rank"] = f"{rank} ({printable(self._names[held[0]])})"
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


def attached(result: Result, problem: Any, solve_time: float) -> Result:
    """Return a route's result with its time, and with all that identifies its variables."""
    for variable in problem.variables():
        set_note(variable, _MARK, note(variable, _MARK) or uuid.uuid4().hex)
    return replace(
        result,
        solve_time=solve_time,
        _names=variable_names(problem),
        _labels=variable_labels(problem),
        _marks={variable.id: note(variable, _MARK) for variable in problem.variables()},
        _shapes={variable.id: variable.shape for variable in problem.variables()},
        _is_original=True,
    )


def with_moved(values: Mapping[int, Any], moved: Mapping[int, Array]) -> dict[int, Any]:
    """Return the values with each array clipped to its sign or cone. Factors stay as they are."""
    arrays = (key for key in moved if isinstance(values[key], np.ndarray))
    return {**values, **{key: moved[key].reshape(values[key].shape) for key in arrays}}
