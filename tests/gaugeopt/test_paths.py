"""Regularisation paths."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from reductions import parametric
from tests.generators import low_rank
from tests.reference import clarabel_value

rng = np.random.default_rng(0)
M, SEEN, A = low_rank(rng, 12, 12, noise=0.3), rng.random((12, 12)) < 0.7, rng.normal(size=(20, 12))


def fit(X):
    return cp.sum_squares(X[SEEN] - M[SEEN]) / 2


WEIGHTED = {
    "nuclear": lambda X, w: fit(X) + w * cp.normNuc(X),
    "scaled and shifted": lambda X, w: fit(X) + (2 * w + 0.1) * cp.normNuc(X.T),
    "intercept": lambda X, w: cp.sum_squares(A @ X + cp.Variable() - A @ M - 4) + w * cp.normNuc(X),
    "l1": lambda X, w: fit(X) + w * cp.sum(cp.multiply(1 + SEEN, cp.abs(X))),
    "groups": lambda X, w: cp.sum_squares(A @ (X - M)) + w * cp.mixed_norm(X, 2, 1),
    "nonsmooth": lambda X, w: cp.norm1(X - M) + w * cp.normNuc(X),
    "trace": lambda X, w: fit(X) + w * cp.trace(X),
    "multiview": lambda X, w: fit(X) + w * gaugeopt.multiview_norm(X, [5, 7]),
}


def build(name):
    X, weight = cp.Variable(M.shape, PSD=name == "trace"), cp.Parameter(nonneg=True)
    return cp.Problem(cp.Minimize(WEIGHTED[name](X, weight))), X, weight


def assert_matches_clarabel(problem, parameter, found):
    for parameter.value, result in zip(found.values, found, strict=True):
        assert result.certified and result.value == pytest.approx(
            clarabel_value(problem), rel=1.01e-4, abs=1e-6
        )


@pytest.mark.parametrize("name", WEIGHTED)
def test_default_paths_start_at_zero_and_match_clarabel(name, monkeypatch):
    (problem, X, weight), readings = build(name), []
    monkeypatch.setattr(
        parametric,
        "reduce",
        lambda p, *rest, honest=parametric.reduce: readings.append(p) or honest(p, *rest),
    )
    found = gaugeopt.path(problem, weight)
    assert len(readings) == 2 and (weight.value, X.value, problem.status) == (None, None, None)
    assert len(found) == 30 and all(result.certified for result in found)
    assert found[0].low_rank(X).rank == 0 < found[1].low_rank(X).rank
    assert_matches_clarabel(
        problem, weight, gaugeopt.path(problem, weight, found.values[[9, 0, 29, 10, 11, 12]])
    )


def test_lambda_max_is_the_dual_norm_of_the_gradient():
    assert gaugeopt.lambda_max(*build("nuclear")[::2]) == pytest.approx(
        np.linalg.norm(SEEN * M, 2), rel=1e-8
    )
    centred = 2 * A.T @ (A @ M - np.mean(A @ M))
    assert gaugeopt.lambda_max(*build("intercept")[::2]) == pytest.approx(
        np.linalg.norm(centred, 2), rel=1e-8
    )
    data, X, weight = (
        rng.normal(size=(700, 600)),
        cp.Variable((700, 600)),
        cp.Parameter(nonneg=True),
    )
    large = cp.Problem(cp.Minimize(cp.sum_squares(X - data) / 2 + weight * cp.normNuc(X)))
    assert 1 <= gaugeopt.lambda_max(large, weight) / np.linalg.norm(data, 2) <= 1 + 1e-8


@pytest.mark.slow
def test_any_use_of_the_parameter_works_on_an_unsorted_grid():
    X, p = cp.Variable(M.shape), cp.Parameter(nonneg=True)
    for problem in (
        cp.Problem(cp.Minimize(fit(X)), [cp.normNuc(X) <= p]),
        cp.Problem(cp.Minimize(fit(X) + p * cp.normNuc(X) + p * cp.sum_squares(X))),
        cp.Problem(cp.Minimize(fit(X) + cp.sqrt(p) * cp.normNuc(X))),
        cp.Problem(cp.Minimize(fit(X) + cp.square(p * cp.normNuc(X)))),
        cp.Problem(cp.Minimize(fit(X) + p * cp.norm(X))),
    ):
        found = gaugeopt.path(problem, p, [0.5, 4, 0.0, 1.5, 1.5, 3])
        assert found.values.tolist() == [0.5, 4, 0, 1.5, 1.5, 3]
        assert_matches_clarabel(problem, p, found)
        with pytest.raises(gaugeopt.UnsupportedProblem, match="Give path its values"):
            gaugeopt.lambda_max(problem, p)


def test_the_predictor_saves_iterations():
    (problem, _, weight), grid = build("nuclear"), np.linspace(4, 3, 30)
    steps = [
        sum(r.iterations for r in gaugeopt.path(problem, weight, grid, predictor=p))
        for p in (True, False)
    ]
    assert steps[0] < steps[1]


def test_a_score_chooses_and_stops_early():
    problem, X, weight = build("nuclear")
    held_out, grid = cp.sum_squares(X[~SEEN] - M[~SEEN]), np.geomspace(10, 1e-3, 40)
    early, whole = (
        gaugeopt.path(problem, weight, grid, score=held_out, patience=p) for p in (3, None)
    )
    assert (
        len(early) == early.best_index + 4 < len(whole) == 40
        and early.best_value == whole.best_value
    )
    errors = (early.best.low_rank(X).to_dense() - M)[~SEEN]
    assert early.scores.min() == pytest.approx(errors @ errors)
    by_function = gaugeopt.path(
        problem, weight, grid, score=lambda result: abs(result.low_rank(X).rank - 2)
    )
    assert by_function.best.low_rank(X).rank == 2
    weight.value = early.best_value
    assert gaugeopt.solve(problem, algorithm="gcg", warm_start=early.best).iterations == 0


def test_ctrl_c_keeps_the_finished_points(capsys):
    (problem, _, weight), starts = build("nuclear"), []

    def interrupt(progress):
        starts.extend([0] * (progress.iteration == 0))
        if len(starts) == 5:
            raise KeyboardInterrupt

    found = gaugeopt.path(problem, weight, callback=interrupt, verbose=True)
    assert (len(found), len(found.values), found.interrupted) == (4, 4, True) and found[
        -1
    ].certified
    assert "4/30" in capsys.readouterr().out


def test_bad_input_is_named():
    problem, _, weight = build("nuclear")
    for args, options, message in [
        ((cp.Parameter(name="other"),), {}, "other is not in the problem"),
        ((3.0,), {}, "scalar cvxpy.Parameter"),
        ((weight, []), {}, "not empty"),
        ((weight, [1, -2]), {}, "not negative"),
        ((weight, [np.nan]), {}, "finite"),
        ((weight,), {"score": 3}, "score must be"),
        ((weight,), {"patience": 0}, "patience"),
        ((weight,), {"tole": 1}, "Did you mean 'tol'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gaugeopt.path(problem, *args, **options)


@pytest.mark.parametrize(
    ("target", "values", "message"),
    [
        (0.5, [4.0, 3.0, 2.0], "its smallest value 2"),
        (5.0, [4.0, 3.0, 2.0], "its largest value 4"),
        (50.0, [50.0, 3.0, 2.0], "where the solution is zero"),
        (3.0, [4.0, 3.0, 2.0], None),
        (0.0, [4.0, 3.0, 0.0], None),
    ],
)
def test_a_best_score_at_an_end_is_warned_of(target, values, message, recwarn):
    X, weight = cp.Variable((3, 3)), cp.Parameter(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - 9 * np.eye(3)) / 2 + weight * cp.normNuc(X))
    )
    gaugeopt.path(problem, weight, values, score=cp.square(X[0, 0] - max(9 - target, 0)))
    said = [str(own.message) for own in recwarn if "an end of the path" in str(own.message)]
    assert [message in own for own in said] == [True] * bool(message)
