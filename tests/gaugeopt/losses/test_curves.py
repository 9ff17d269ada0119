"""Exponentials, logarithms, entropies and p-norms, against Clarabel and finite differences."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.losses.curves import EntropyLoss, ExpLoss, LogLoss, Margin, PowerLoss
from gaugeopt.losses.maxima import MaximaLoss
from gaugeopt.losses.powers import PowerNormsLoss
from reductions.losses.maxima import Maxima
from reductions.losses.norms import PowerNorms
from tests.generators import CURVES, random_curved_problem
from tests.reference import assert_solves, clarabel_value

RNG = np.random.default_rng(0)
COUNTS, SEEN = RNG.poisson(1.0, (5, 4)), RNG.random((5, 4)) < 0.7
W, LABELS = np.arange(1.0, 7), np.array([0, 0, 1, 1, 1, 2])
SUMS = [0, 1, 1, 2, 3, 4], [0, 0, 1, 2, 2], [0, 0, 0, 0.5, 0], [False] * 4 + [True]
MAXIMUM = Maxima(*map(np.array, (*SUMS, [0.0, 2.5, 0.0], [0, 0, 1], [2.5, -np.inf], [2.0, 3.0])))
ENVELOPES = [
    ExpLoss(W, -2.0),
    *(
        loss.envelope(3.0)
        for loss in (
            LogLoss(W - 1, 1.0, margin=Margin(1e-12)),
            EntropyLoss(W, 0.5),
            PowerLoss(W, exponent=1.3),
            PowerLoss(W, exponent=3.0, is_even=False),
            PowerNormsLoss(PowerNorms(LABELS, W[:3], 3.0)),
            PowerNormsLoss(PowerNorms(LABELS, W[:3] / 4, 1.5, True)),
            MaximaLoss(MAXIMUM),
        )
    ),
]


@pytest.mark.parametrize("smooth", ENVELOPES)
def test_derivatives(smooth):
    r, direction = 2 * np.random.default_rng(1).normal(size=(2, 6))
    (before, y0), (_, y), (after, y1) = (
        smooth.evaluate(r + h * direction) for h in (-1e-6, 0, 1e-6)
    )
    assert (after - before) / 2e-6 == pytest.approx(y @ direction, rel=1e-6)
    np.testing.assert_allclose((y1 - y0) / 2e-6, smooth.hessian(r, y)(direction), atol=1e-5)


@pytest.mark.parametrize("seed", range(len(CURVES), 2 * len(CURVES)))
def test_against_clarabel(seed):
    assert_solves(random_curved_problem(seed, CURVES), ("gcg", "spectral")[seed % 2])


@pytest.mark.parametrize(("seed", "scale", "mean"), [(0, 1e6, 0), (3, 1e-6, 1e4), (10, 1e3, 1e4)])
def test_units_and_means(seed, scale, mean):
    best = clarabel_value(random_curved_problem(seed, CURVES, mean=mean and 1.0))
    result = gaugeopt.solve(random_curved_problem(seed, CURVES, (), scale, mean), algorithm="gcg")
    assert result.certified and result.value == pytest.approx(scale * best, rel=1e-4)


DOMAINS = [
    lambda X: cp.sum(cp.multiply(SEEN, X - cp.multiply(COUNTS, cp.log(X)))),
    lambda X: cp.sum(cp.kl_div(cp.multiply(SEEN, COUNTS), cp.multiply(SEEN, X))),
    lambda X: cp.sum_squares(X + 1 - COUNTS) - 0.01 * cp.sum(cp.entr(X)[SEEN]),
    lambda X: cp.sum_squares(X + 1 - COUNTS) - 0 * cp.sum(cp.log(X)),
    lambda X: sum(X[k] - COUNTS[k] * cp.log(X[k]) for k in np.ndindex(3, 4)),
]


@pytest.mark.parametrize("k", range(len(DOMAINS)))
def test_the_point_is_in_the_domain_of_every_entry(k):
    X = cp.Variable(COUNTS.shape)
    problem = cp.Problem(cp.Minimize(DOMAINS[k](X) + 0.5 * cp.normNuc(X)), [X[0, 1] == 2])
    assert_solves(problem, ("gcg", "spectral")[k % 2], tol=1e-4, kkt=k < 2)
    assert np.isfinite(problem.objective.value)


@pytest.mark.parametrize("algorithm", ["gcg", "spectral"])
def test_no_solution(algorithm):
    X = cp.Variable(COUNTS.shape)
    for cost, constraints, status in [
        (-cp.sum(cp.entr(X)), [cp.sum(X) == -1], "infeasible"),
        (0, [cp.pnorm(X, 3) <= 1, X[0] == 2], "infeasible"),
        (cp.sum(cp.exp(X) + 2 * X), [], "unbounded"),
        (-cp.sum(cp.log(X) + 2 * X), [], "unbounded"),
        (cp.pnorm(X, 3) - 2 * cp.sum(X), [], "unbounded"),
    ]:
        problem = cp.Problem(cp.Minimize(cost + cp.normNuc(X)), constraints)
        assert gaugeopt.solve(problem, algorithm=algorithm).status == status


def test_refusals_give_their_reason():
    X = cp.Variable(COUNTS.shape)
    for cost, algorithm, reason in [
        (cp.kl_div(X, COUNTS), "gcg", "positive in its second argument"),
        (cp.kl_div(X, X + 1), "gcg", "must be constant"),
        (cp.exp(cp.abs(X)), "gcg", "only around an affine"),
        (cp.exp(X), "interior", "the exp term"),
    ]:
        problem = cp.Problem(cp.Minimize(cp.sum(cost) + cp.normNuc(X)))
        with pytest.raises(gaugeopt.UnsupportedProblem, match=reason):
            gaugeopt.solve(problem, algorithm=algorithm)


def test_a_domain_holds_under_a_zero_weight_in_a_constraint():
    x = cp.Variable(2)
    cost = cp.sum_squares(x - np.array([1.0, -2])) + cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost), [0 * cp.sum(cp.entr(x)) + x[0] >= -5])
    assert gaugeopt.solve(problem, algorithm="structured").value == pytest.approx(4.75, rel=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_logarithm_that_falls_for_ever_is_not_optimal():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(-cp.sum(cp.log(x)) + x[1] + cp.norm1(x[1:])))
    assert gaugeopt.solve(problem, algorithm="gcg", max_iters=60).status == "user_limit"
