"""Multipliers that a back end found beside its point, made fit for the certifier."""

from collections.abc import Sequence
from dataclasses import replace

from gaugeopt.certificates.duality import DualFunction
from gaugeopt.program.pairing import paired, projection
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.starts import Multipliers
from gaugeopt.solvers.workspace import Workspace
from reductions.arrays import Array

_SOFT = 1e-9
"""At this share of its usual stiffness, an envelope only projects onto its conjugate's domain."""

_SEARCHES = 4
"""A search for stationary multipliers may end early at a kink, and is then repeated."""


class Given:
    """The terms' ``duals``, the prices of the ``balls``, and those of what each block has ``held``.

    A term that has ``rows`` takes its gradient there instead.
    """

    def __init__(
        self,
        work: Workspace,
        duals: Sequence[Array],
        balls: tuple[float, ...],
        held: Sequence[Array],
        rows: Sequence[Array | None] = (),
    ) -> None:
        self._work, self._held = work, held
        own = (y if t.nonsmooth else None for t, y in zip(work.program.terms, duals, strict=True))
        lagrangian = Lagrangian(
            work.scales, work.options.tol, Multipliers(tuple(own), balls), _SOFT
        )
        self._soft = lagrangian.smooth_problem(0.0)
        near = projection(self._soft, duals, _SOFT)
        pairs = zip(near.terms, rows or [None] * len(duals), strict=True)
        terms = tuple(term if r is None else replace(term, offset=r) for term, r in pairs)
        self._near = replace(near, terms=terms)
        self._duals = [term.loss.evaluate(term.offset)[1] for term in terms]

    def beside(self, point: Point) -> Evaluation:
        return paired(self._soft, point, self._duals, self._held)

    def settled(self, evaluation: Evaluation) -> Evaluation:
        """Move the multipliers, and not the point, until the free variables are stationary."""
        point, work = evaluation.point, self._work
        found = self._near.evaluate(Point(point.atoms, 0 * point.free))
        for _ in range(_SEARCHES):
            if DualFunction(found := work.settle(found), ()).is_stationary:
                break
        self._duals = found.duals
        return self.beside(point)
