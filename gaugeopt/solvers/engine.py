"""Running an algorithm on a model, from its first iterate to its ending."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gaugeopt.options import Options, Progress
from gaugeopt.program.lowering import lower
from gaugeopt.program.program import Program
from gaugeopt.solvers.gcg import ConditionalGradient, WarmStart
from gaugeopt.solvers.lagrangian import Multipliers
from gaugeopt.solvers.monitor import Ending, Monitor, Snapshot
from reductions.form import Model
from reductions.rewriting.recession import recession_model

_RAY_TOLERANCE, _RAY_ITERATIONS = 1e-6, 200
"""A direction counts as a ray once it is this close to feasible, if found in this many steps."""


@dataclass(frozen=True, eq=False)
class Run:
    """A finished solve: its best iterate, with the best bound and that iterate's gap to it."""

    algorithm: str
    program: Program
    ending: Ending
    best: Snapshot
    bound: float
    gap: float
    history: tuple[Progress, ...]

    @property
    def warm_start(self) -> WarmStart:
        program, best = self.program, self.best
        duals = tuple(
            y if t.nonsmooth else None for t, y in zip(program.terms, best.duals, strict=True)
        )
        ball = float(best.gauge_duals[0]) if program.penalty.radius < math.inf else 0.0
        return WarmStart(
            program.gauge.value(best.point.atoms), best.point.free, Multipliers(duals, ball)
        )


def run_program(
    program: Program,
    options: Options,
    start: WarmStart | None,
    started: float,
    report: Callable[[Progress], None] = lambda progress: None,
) -> Run:
    """Solve until certified, stopped or interrupted."""
    monitor = Monitor(options, program.model.sense, started, report)
    solver = ConditionalGradient(
        program, options, monitor, start, lambda: _has_ray(program.model, options, started)
    )
    try:
        ending = solver.run()
    except KeyboardInterrupt:
        if not monitor.history:
            raise
        ending = Ending("user_limit", "The solve was interrupted.")
    best, bound = monitor.best, solver.certifier.bound
    assert best
    gap = min(best.gap, solver.certifier.gap(best.primal, bound))
    return Run("gcg", program, ending, best, bound, gap, tuple(monitor.history))


def _has_ray(model: Model, options: Options, started: float) -> bool:
    """Test for a feasible direction along which the objective falls without limit."""
    recession = recession_model(model)
    if recession is None:
        return False
    settings = Options(
        "gcg", _RAY_TOLERANCE, _RAY_ITERATIONS, options.time_limit, seed=options.seed
    )
    program = lower(recession)
    monitor = Monitor(settings, 1, started, lambda progress: None)
    ConditionalGradient(program, settings, monitor, None, lambda: False).run()
    assert monitor.best
    primal = monitor.best.primal
    is_clear = primal.value + 10 * primal.rebate < 0 and monitor.best.gap < 0.5
    return is_clear and primal.residual <= _RAY_TOLERANCE
