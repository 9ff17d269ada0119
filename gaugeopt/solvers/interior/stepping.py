"""Running QICS one step at a time. Importing this imports QICS.

Its `Solver.solve` offers no iterates, checks the time only at its own pace, and loses its point to
Ctrl-C. Its statuses are never passed on: the steps go on until they fail, or show a ray.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.standard import PrimalDual, StandardForm
from gaugeopt.solvers.interior.cones import SecondOrderCones, SemidefiniteCones
from gaugeopt.solvers.interior.library import Model, Solver
from gaugeopt.solvers.interior.system import NewtonSystem
from reductions.arrays import Values
from reductions.rounding import EPSILON

_MAX_STEPS = 150
"""Three times what a hard problem takes."""
_GAIN, _PATIENCE = 0.7, 6
"""Each step should shrink the embedding's residuals. So many without this gain are the last."""
_NEVER = 4 * EPSILON
"""QICS is given tolerances that it cannot meet, since the certifier decides when to stop."""


@dataclass(frozen=True, eq=False)
class Step:
    """An iterate with QICS's own measure of its ``error``: its gap or its infeasibility.

    ``ray`` says how nearly the iterate is a ray instead, and so shows that there is no solution.
    """

    pair: PrimalDual
    error: float
    ray: float
    is_last: bool

    @property
    def distance(self) -> float:
        """How far it is from either answer."""
        return min(self.error, self.ray)


class _Model(Model):
    """QICS would rescale the data again, and make the matrix dense from a fill of 1%."""

    def _preprocess(self, *unused: Any) -> None:
        self.A_T, self.G_T, self.G_inv = sp.csr_array(self.A.T), self.G, -np.ones((self.n, 1))


def _solver(program: StandardForm) -> Any:
    lengths, stacks = program.cones.lengths, program.cones.stacks
    start = int(lengths.sum())
    cones: list[Any] = [SecondOrderCones(program.M[:, :start], lengths)]
    for order, count in stacks:
        span = slice(start, start := start + count * order * (order + 1) // 2)
        cones.append(SemidefiniteCones(program.M[:, span], order, count))
    model = _Model(program.c[:, None], program.M, -program.q[:, None], cones=cones)
    limits = dict.fromkeys(("tol_gap", "tol_feas", "tol_infeas", "tol_ip"), _NEVER)
    solver = Solver(model, _MAX_STEPS, np.inf, verbose=0, **limits)
    solver.stepper.kktsolver = NewtonSystem(model)
    return solver


class Steps:
    """The starting point and each iterate, for a program in standard form."""

    def __init__(self, program: StandardForm) -> None:
        self._program, self._solver = program, _solver(program)
        self._shift: Values = 0.0
        self._record, self.iterates = np.inf, self._iterates()

    def keep_inside(self, step: Step, share: float, is_primal: bool) -> Step:
        """Give up this share of the objective, so that one side comes to be strictly feasible.

        The equations hold only in the limit, and a margin inside the cones absorbs what they miss.
        """
        solver, identity = self._solver, self._program.cones.identity
        other = step.pair.z if is_primal else step.pair.v
        margin = share * abs(solver.p_obj) / float(identity @ other) * identity
        if is_primal:
            solver.model.b[:, 0] -= self._program.M @ margin
            self._shift = margin
        else:
            solver.model.c = solver.model.c - margin[:, None]
        solver.stepper.kktsolver = NewtonSystem(solver.model)
        solver.get_gap_feas()
        self._record = np.inf
        return replace(step, error=max(step.error, share))

    def _iterates(self) -> Iterator[Step]:
        solver = self._solver
        solver.setup_solver()
        solver.setup_point()
        solver.get_gap_feas()
        step, idle = _step(solver, False, 0.0), 0
        while not step.is_last:
            yield step
            level = max(solver.x_feas, solver.y_feas) * solver.point.tau[0, 0]
            self._record, idle = (
                (_GAIN * level, 0) if level < self._record else (self._record, idle + 1)
            )
            try:
                with np.errstate(over="raise", divide="raise", invalid="raise"):
                    is_last = solver.step_and_check() or idle >= _PATIENCE
                    is_last = is_last or not np.isfinite(solver.point.vec).all()
                    step = _step(solver, is_last, self._shift)
            except (FloatingPointError, np.linalg.LinAlgError):
                step = Step(step.pair, step.error, step.ray, True)
        yield step


def _step(solver: Any, is_last: bool, shift: Values) -> Step:
    point = solver.point
    pair = PrimalDual(
        *(part[:, 0] / point.tau[0, 0] for part in (point.s.vec, point.y, point.z.vec))
    )
    size = max(abs(solver.p_obj), abs(solver.d_obj), _NEVER)
    gap = max(abs(solver.p_obj - solver.d_obj), float(pair.v @ pair.z)) / size
    error = max(min(gap, solver.gap**0.5), solver.x_feas, solver.y_feas, solver.z_feas)
    pair = pair._replace(v=pair.v + shift)
    return Step(pair, error, min(solver.x_infeas, max(solver.y_infeas, solver.z_infeas)), is_last)
