"""What each description says of itself agrees with its computing class."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

from gaugeopt.conic.builder import Argument, Builder
from gaugeopt.losses.building import build_loss
from reductions.losses.base import Loss
from reductions.reduction import reduce

x, X, t = cp.Variable(6), cp.Variable((3, 3)), cp.Variable()
COSTS = [
    cp.sum(cp.huber(x)),
    cp.norm1(x),
    cp.sum(cp.logistic(x)),
    cp.log_sum_exp(x),
    cp.sum(cp.exp(x)),
]
COSTS += [
    cp.norm(x),
    cp.pnorm(x, 3),
    cp.normNuc(X),
    cp.max(x),
    cp.sum_largest(x, 2.5),
    cp.sigma_max(X),
]
LIMITS = [
    x <= 1,
    cp.norm(x) <= 1,
    cp.norm(x) <= t,
    cp.normNuc(X) <= t,
    cp.sum_largest(x, 2) <= t,
    X >> 0,
]


@pytest.mark.parametrize("part", COSTS + LIMITS, ids=str)
def test_a_description_agrees_with_its_computing_class(part):
    is_limit = isinstance(part, cp.Constraint)
    cost = cp.norm1(cp.Variable(2)) + cp.square(t - 1) + (0 if is_limit else part)
    terms = reduce(cp.Problem(cp.Minimize(cost), [part] * is_limit)).written.terms
    (term,) = (own for own in terms if own.argument.size > 2)
    f, loss, size = term.loss, build_loss(term, None), term.argument.size
    assert (f.is_constraint, f.is_smooth) == (is_limit, not hasattr(loss, "envelope"))
    r = np.random.default_rng(0).normal(size=size)
    if not is_limit:
        y = (loss if f.is_smooth else loss.envelope(1e9)).evaluate(r)[1]
        assert f.function().value(r) == pytest.approx(loss.value(r))
        assert f.function().conjugate(y) == pytest.approx(y @ r - loss.value(r), abs=1e-5)
    if (slope := f.recession()) and not is_limit and not slope.is_constraint:
        assert slope.function().value(r) == pytest.approx(f.function().value(1e9 * r) / 1e9)
    if count := f.cones(size):
        builder = Builder()
        loss.lift(builder, Argument(builder.free(np.ones(size)), 0 * r, np.ones(size)))
        program = builder.finished()[0]
        assert Counter(program.cones.psd) == Counter({count.order: count.matrices})
        assert program.cones.zero - size == count.free
        assert count.rows <= len(program.c) - 1 <= count.rows + 1
    assert hasattr(loss, "lift") or not count


def test_a_missing_fact_is_an_error():
    class Bare(Loss):
        is_constraint = is_smooth = is_two_sided = can_fall = False

    with pytest.raises(TypeError, match=r"cones.*formula.*function.*recession"):
        Bare()
