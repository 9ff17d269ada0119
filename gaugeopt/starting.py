"""What the ``warm_start`` option starts from, and why a given result cannot serve."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from gaugeopt.dispatch.cones.starts import Given
from gaugeopt.dispatch.plans import Plan
from gaugeopt.options import Options
from gaugeopt.result import Result
from gaugeopt.solvers.starts import WarmStart, misfit, start_at
from gaugeopt.tables.labels import Origin
from gaugeopt.tables.moving import is_by_label, relabelled
from reductions.adapter.state import remember, remembered
from reductions.errors import printable
from reductions.writeback import variable_labels


class WarmStartWarning(UserWarning):
    """A result was given to start from, and does not suit the solve."""


class _Guess(NamedTuple):
    values: Mapping[int, Any]


def suggest(problem: Any, values: Mapping[int, Any]) -> None:
    """Have the next solve start from these values, by the ids of their variables."""
    remember(problem, _Guess(values))


def _start_at(values: Mapping[int, Any], plan: Plan) -> WarmStart | None:
    return start_at(values, plan.reduction.rewritten().model) if plan.reduction else None


def first_state(problem: Any, options: Options, plan: Plan, stacklevel: int) -> Any:
    """Return what to start from, or None. ``stacklevel`` counts from the caller."""
    result = options.warm_start
    if not isinstance(result, Result):
        state = remembered(problem) if result else None
        return _start_at(state.values, plan) if isinstance(state, _Guess) else state
    if plan.route in ("refused", "expired"):
        return None
    known, sides = result._labels or {}, variable_labels(problem)
    moved, places = relabelled(result._values, known, sides)
    if moved:
        result = replace(result, _values={**result._values, **moved})
    known, keys = {**known, **places}, _counterparts(problem, result)
    # A variable stands for the last table that it was fitted to.
    labels = [
        (variable.name(), known[key][axis][-1], own[axis][-1])
        for variable in problem.variables()
        if (own := sides.get(variable.id)) and len(keys[variable.id]) == 1
        for key in keys[variable.id]
        for axis in (0, 1)
        if axis in own and axis in known.get(key, ()) and own[axis][-1].origin is not Origin.ARRAY
    ]
    cause = _other_variables(problem, result, keys) or _other_labels(labels)
    if cause := cause or _no_start(result, options, plan):
        _warn(f"is not used: {cause}", stacklevel)
        return None
    if any(old.origin is Origin.LOST and new.origin is Origin.GIVEN for _, old, new in labels):
        _warn("is matched by position, since its file holds no labels", stacklevel)
    values = {k: result._values[own[0]] for k, own in keys.items() if len(own) == 1}
    if not moved:
        return Given(result._start, values)
    if not isinstance(result._start, WarmStart):
        return Given(None, values)
    # The result's own start is in the solver's variables, which have no labels.
    if not (start := _start_at(values, plan)):
        cause = "its labels have changed, and the solver works in other variables than yours"
        _warn(f"is not used: {cause}", stacklevel)
    return start and Given(start, values)


def _counterparts(problem: Any, result: Result) -> dict[int, list[int]]:
    """Return the result's variables that each may be. Several that are alike go by their order."""
    rivals = defaultdict[tuple[int, ...], list[int]](list)
    for variable in problem.variables():
        rivals[tuple(result._counterparts(variable))].append(variable.id)
    return {
        own: [keys[k]] if len(keys) == len(ids) else list(keys)
        for keys, ids in rivals.items()
        for k, own in enumerate(ids)
    }


def check_use(state: Any, found: Result, stacklevel: int) -> None:
    """Warn if a given start was not in the form in which the solver turned out to work."""
    old, new = state.start if isinstance(state, Given) else None, found._start
    if isinstance(old, WarmStart) and isinstance(new, WarmStart) and (cause := misfit(old, new)):
        _warn(f"was not used, or only in part: {cause}", stacklevel)


def _warn(text: str, stacklevel: int) -> None:
    warnings.warn(f"The warm start {text}.", WarmStartWarning, stacklevel=stacklevel + 2)


def _other_variables(problem: Any, result: Result, keys: dict[int, list[int]]) -> str | None:
    """Allow a problem that has only gained variables, or only lost some."""
    if not result._values:
        return f"the result has no point, since its status is {result.status}"
    missing = [variable for variable in problem.variables() if not keys[variable.id]]
    spare = sorted(set(result._values).difference(*keys.values()))
    if not (missing and spare):
        return None
    return (
        f"the problem has the variable {printable(missing[0].name())} of shape {missing[0].shape}, "
        f"where the result has other variables, such as {result._described(spare[0])}"
    )


def _other_labels(labels: list[tuple[str, Any, Any]]) -> str | None:
    for name, old, new in labels:
        if is_by_label(old) and not old.equals(new):
            return f"the result's labels for {printable(name)} are other ones than the problem's"
    return None


def _no_start(result: Result, options: Options, plan: Plan) -> str | None:
    if plan.route != "structured":
        return f"the problem goes to a cone solver, which takes no start, because {plan.reason}"
    if options.algorithm == "interior":
        return 'algorithm="interior" takes no start'
    if not (isinstance(result._start, WarmStart) or plan.wishes.yields or plan.composite):
        return "a result from a cone program, fixed blocks, an imputer or RobustPCA has no factors"
    return None
