"""Losses against finite differences, Fenchel's identity and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from gaugeopt.losses.logistic import LogisticLoss, SoftmaxLoss
from gaugeopt.losses.norms import BallsLoss, GroupNormLoss, NuclearLoss
from gaugeopt.losses.piecewise import ClippedSquares, Kinked
from reductions.losses.base import Penalty

LABELS, WEIGHTS = np.array([0, 0, 1, 1, 1, 2]), np.array([1.0, 0.5, 2.0])
SMOOTH = [
    ClippedSquares(2.0, -np.inf, np.inf),
    ClippedSquares(np.arange(1.0, 7), -0.5, np.full(6, 1.5)),
    LogisticLoss(np.arange(1.0, 7), -0.3),
    SoftmaxLoss(np.array([1.0, 2.0]), 3, np.array([-1.0, 0, 0, 0, -2, 0])),
]


def lengths(u):
    return cp.hstack([cp.norm(u[label == LABELS]) for label in range(3)])


def nuclear(u):
    return cp.normNuc(cp.reshape(u, (2, 3), order="C"))


NONSMOOTH = [
    (Kinked(-0.3, 0.7), lambda u: (cp.sum(cp.maximum(0.7 * u, -0.3 * u)), [])),
    (Kinked(0.0, np.inf), lambda u: (0, [u <= 0])),
    (GroupNormLoss(Penalty(0.4), LABELS, WEIGHTS), lambda u: (0.4 * WEIGHTS @ lengths(u), [])),
    (GroupNormLoss(Penalty(radius=1), LABELS, WEIGHTS), lambda u: (0, [WEIGHTS @ lengths(u) <= 1])),
    (
        NuclearLoss(Penalty(0.1, 0.2, 3.0), (2, 3)),
        lambda u: (0.1 * nuclear(u) + 0.2 * nuclear(u) ** 3, []),
    ),
    (BallsLoss(LABELS, WEIGHTS), lambda u: (0, [lengths(u) <= WEIGHTS])),
]


@pytest.mark.parametrize("loss", SMOOTH)
def test_gradient_and_conjugate(loss):
    r, direction = np.random.default_rng(0).normal(size=(2, 6))
    value, y = loss.evaluate(r)
    slope = (loss.value(r + 1e-6 * direction) - loss.value(r - 1e-6 * direction)) / 2e-6
    assert slope == pytest.approx(y @ direction, rel=1e-6)
    assert value + loss.conjugate(y) == pytest.approx(y @ r)


@pytest.mark.parametrize("loss", SMOOTH[1:])
def test_conjugate_is_infinite_outside_its_domain(loss):
    assert loss.conjugate(np.full(6, 50.0)) == np.inf


@pytest.mark.parametrize(("loss", "conic"), NONSMOOTH)
def test_envelope_matches_its_definition(loss, conic):
    r, u = 2 * np.random.default_rng(1).normal(size=6), cp.Variable(6)
    cost, constraints = conic(u)
    best = cp.Problem(cp.Minimize(cost + 1.5 * cp.sum_squares(r - u)), constraints).solve(
        cp.CLARABEL
    )
    value, y = loss.envelope(3.0).evaluate(r)
    assert value == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(y, 3 * (r - u.value), atol=2e-3)
    assert y @ r - loss.conjugate(y) - y @ y / 6 == pytest.approx(value)
