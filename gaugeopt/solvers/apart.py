"""Solving the independent parts of a program one by one, to start the whole from.

Each part then goes at its own pace, and the whole only has to be checked, under one certificate.
"""

from collections.abc import Callable

import numpy as np

from gaugeopt.program.lowering import lower
from gaugeopt.program.parts import independent_parts
from gaugeopt.program.program import Program
from gaugeopt.program.scaling import scaled
from gaugeopt.solvers.control.monitor import Ending, Iterate
from gaugeopt.solvers.starts import Multipliers, WarmStart
from reductions.arrays import Array, Matrix


def start_from_parts(
    program: Program, solve: Callable[[Program], tuple[Ending, Iterate]]
) -> WarmStart | None:
    """Return the parts' best points as one, or None if there is one part or some part has none."""
    models = independent_parts(program.model) if program.is_product else []
    if len(models) < 2:
        return None
    values: dict[int, Matrix] = {}
    balls: dict[int, float] = {}
    duals: dict[int, Array | None] = {}
    free, budget = np.zeros(program.free_length), tuple[float, ...]()
    for model in models:
        part = scaled(lower(model))
        ending, best = solve(part)
        if ending.status in ("infeasible", "unbounded"):
            return None
        own = best.warm_start(part)
        assert own.multipliers
        variables = [gauge.variable for gauge in model.gauges]
        values |= dict(zip(variables, own.value if part.is_product else [own.value], strict=False))
        balls |= dict(zip(variables, own.multipliers.balls, strict=False))
        budget = budget if part.shares is None else own.multipliers.balls[-1:]
        duals |= {t.written.key: y for t, y in zip(part.terms, own.multipliers.terms, strict=True)}
        for variable, span in part.spans.items():
            free[program.spans[variable]] = own.free[span]
    variables = [gauge.variable for gauge in program.model.gauges]
    multipliers = Multipliers(
        tuple(duals.get(term.written.key) for term in program.terms),
        (*(balls[variable] for variable in variables), *budget),
    )
    return WarmStart(tuple(values[variable] for variable in variables), free, multipliers)
