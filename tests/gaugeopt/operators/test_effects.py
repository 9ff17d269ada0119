"""Row and column effects that travel with the factors."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.operators.effects import Effects


@pytest.mark.parametrize("ridge", [0.0, 3.0])
def test_folded_effects_give_the_optimum_of_separate_ones(ridge, monkeypatch):
    rng, (m, n), count = np.random.default_rng(0), (220, 220), 25_000
    rows, cols = rng.integers(m, size=count), rng.integers(n, size=count)
    u, v, a, b = rng.normal(size=(4, m))
    values = 50 + u[rows] * v[cols] + a[rows] + b[cols] + 0.1 * rng.normal(size=count)
    X, left, right, mean = (cp.Variable(shape) for shape in [(m, n), (m, 1), (1, n), ()])
    fit = cp.sum_squares(gaugeopt.entries(X + 2 * left - right + mean, rows, cols) - values)
    objective = cp.Minimize(fit + 20 * cp.normNuc(X) + ridge * cp.sum_squares(left))
    read, found = Effects.of, []

    def recorded(*arguments):
        found.append(read(*arguments))
        return found[-1]

    monkeypatch.setattr(Effects, "of", recorded)
    folded = gaugeopt.solve(cp.Problem(objective), algorithm="gcg", warm_start=False)
    assert any(found) and folded.certified
    assert objective.value == pytest.approx(folded.value, rel=1e-6)
    monkeypatch.setattr(Effects, "of", lambda *arguments: None)
    separate = gaugeopt.solve(cp.Problem(objective), algorithm="gcg", warm_start=False)
    assert folded.value == pytest.approx(separate.value, rel=1e-4)
