"""Handing a dense iterate and its own multipliers to the certifier."""

from dataclasses import replace

from gaugeopt.certificates.certifier import Check
from gaugeopt.solvers.spectral.layout import Pair
from gaugeopt.solvers.steps.multipliers import Given
from gaugeopt.solvers.workspace import Workspace


def checked(work: Workspace, pair: Pair) -> Check:
    """Judge a pair, with an exact polar. That costs less than a step, so it ignores the clock."""
    given = Given(work, pair.duals, pair.balls, pair.held, pair.rows)
    search = replace(work.search(), expired=lambda: False, is_dense=True)
    check = work.certifier.check(given.beside(pair.point), search, given.settled, eager=True)
    work.margins.adapt(check)
    return check
