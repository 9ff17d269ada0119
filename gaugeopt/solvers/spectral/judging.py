"""Handing a dense iterate and its own multipliers to the certifier."""

from dataclasses import replace

from gaugeopt.certificates.certifier import Check
from gaugeopt.certificates.duality import DualFunction
from gaugeopt.program.pairing import paired, projection
from gaugeopt.program.program import Point
from gaugeopt.program.smooth import Evaluation
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.spectral.layout import Pair
from gaugeopt.solvers.starts import Multipliers
from gaugeopt.solvers.steps.settling import Settler
from gaugeopt.solvers.workspace import Workspace

_SOFT = 1e-9
"""At this share of its usual stiffness, an envelope only projects onto its conjugate's domain."""
_SEARCHES = 4
"""A search for stationary multipliers may end early at a kink, and is then repeated."""


def checked(work: Workspace, pair: Pair) -> Check:
    """Judge a pair, with an exact polar. That costs less than a step, so it ignores the clock."""
    program, point = work.program, pair.point
    own = (y if t.nonsmooth else None for t, y in zip(program.terms, pair.duals, strict=True))
    multipliers = Multipliers(tuple(own), pair.balls)
    soft = Lagrangian(work.scales, work.options.tol, multipliers, _SOFT).smooth_problem(0.0)
    near = projection(soft, pair.duals, _SOFT)
    terms = zip(near.terms, pair.rows, strict=True)
    near = replace(near, terms=tuple(t if r is None else replace(t, offset=r) for t, r in terms))

    def settled(evaluation: Evaluation) -> Evaluation:
        """Move the multipliers, and not the point, until the free variables are stationary."""
        found = near.evaluate(Point(point.atoms, 0 * point.free))
        settle = Settler(work.scales, work.monitor.expired)
        for _ in range(_SEARCHES):
            if DualFunction(found := settle(found), ()).is_stationary:
                break
        return paired(soft, point, found.duals, pair.held)

    duals = [term.loss.evaluate(term.offset)[1] for term in near.terms]
    work.point = point
    search = replace(work.search(), previous=None, expired=lambda: False, is_dense=True)
    return work.certifier.check(paired(soft, point, duals, pair.held), search, settled, eager=True)
