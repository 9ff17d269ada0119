"""The front door: options, limits, errors, warm starts, routes and reports."""

import os
import pickle
import signal
import subprocess
import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DCPError, ParameterError

import gaugeopt
from gaugeopt.dispatch import structured
from gaugeopt.solvers.control import monitor
from gaugeopt.solvers.costs import choice
from tests.generators import completion
from tests.reference import clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def test_the_method_sets_what_cvxpy_sets():
    problem, X, _, _ = completion(80, 70)
    value = problem.solve(method="gaugeopt", tol=1e-6)
    result = problem.solver_stats.extra_stats
    assert (problem.status, problem.value, result.value) == ("optimal", value, value)
    assert (result.algorithm, problem.solver_stats.num_iters) == ("gcg", result.iterations)
    assert result.bound <= value <= result.bound * (1 + 1.001e-6)
    np.testing.assert_allclose(result.low_rank(X).to_dense(), X.value)
    assert pickle.loads(pickle.dumps(result)).value == value
    with pytest.raises(ValueError, match="not a variable of this problem"):
        result.low_rank(cp.Variable())


def test_silent_unless_verbose(capsys):
    problem = completion(80, 70)[0]
    quiet = gaugeopt.solve(problem)
    assert capsys.readouterr().out == ""
    loud = gaugeopt.solve(problem, verbose=True, warm_start=False)
    printed = capsys.readouterr().out
    assert all(
        word in printed for word in ("structured", "objective", "bound", "gap", "rank", "time")
    )
    assert loud.value == quiet.value


def interrupt(progress):
    if progress.iteration == 2:
        os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iters": 2}, "iteration limit"),
        ({"time_limit": 1e-9}, "time limit"),
        ({"callback": lambda progress: progress.iteration == 2}, "callback"),
        ({"callback": interrupt}, "interrupted"),
    ],
)
def test_limits_return_the_best_point(options, reason):
    problem = completion(80, 70)[0]
    result = gaugeopt.solve(problem, tol=1e-9, **options)
    assert (problem.status, result.certified) == ("user_limit", False) and reason in result.message
    assert result.value == pytest.approx(problem.objective.value)
    assert result.value == min(record.value for record in result.history)
    assert result.gap == pytest.approx(1 - result.bound / result.value)
    assert result.bound <= gaugeopt.solve(problem).value


def test_scs_reports_a_limit_too():
    assert gaugeopt.solve(completion()[0], algorithm="scs", max_iters=5).status == "user_limit"


def test_a_callback_that_raises_leaves_the_problem_usable():
    problem, X, _, _ = completion(80, 70)
    with pytest.raises(ZeroDivisionError):
        gaugeopt.solve(problem, callback=lambda progress: 1 / (progress.iteration - 1) > 0)
    assert X.value is None and problem.status is None
    assert gaugeopt.solve(problem).certified


def test_warm_starts_follow_changed_parameters():
    _, X, seen, data = completion(80, 70)
    weight, target = cp.Parameter(nonneg=True, value=3.0), cp.Parameter(X.shape, value=data)
    fit = cp.sum_squares(cp.multiply(seen, X - target))
    problem = cp.Problem(cp.Minimize(fit + weight * cp.normNuc(X)))
    gaugeopt.solve(problem)
    assert gaugeopt.solve(problem).iterations == 0
    for weight.value, target.value in ((2.9, data), (500.0, data), (0.0, data), (4.0, -data)):
        warm, cold = gaugeopt.solve(problem), gaugeopt.solve(problem, warm_start=False)
        assert warm.certified and warm.value == pytest.approx(cold.value, rel=1e-4, abs=1e-6)
        assert weight.value != 2.9 or warm.iterations < cold.iterations


def test_a_binding_rank_is_not_certified():
    problem, X, _, _ = completion(40, 30)
    capped = gaugeopt.solve(problem, rank=1)
    assert (capped.status, capped.certified, capped.low_rank(X).rank) == (
        "optimal_inaccurate",
        False,
        1,
    )
    free = gaugeopt.solve(problem, rank=10)
    assert free.certified and free.value < capped.value


def bad_problems(X, seen, data):
    fit, norm = cp.sum_squares(cp.multiply(seen, X - data)), cp.normNuc(X)
    holed, unset = np.where(seen, np.nan, data), cp.Parameter(nonneg=True, name="weight")
    yield cp.sum_squares(cp.multiply(seen, X - holed)) + norm, ValueError, "NaN or infinity"
    yield cp.sum_squares(X - np.where(seen, np.inf, 0)) + norm, ValueError, "NaN or infinity"
    yield (
        cp.sum_squares(cp.multiply(seen, X) - seen * np.where(seen, 1, np.nan)) + norm,
        ValueError,
        "NaN",
    )
    yield cp.sum_squares(holed.T @ X) + norm, ValueError, "NaN or infinity"
    yield fit + cp.sum(cp.multiply(holed, X)) + norm, ValueError, "NaN or infinity"
    yield fit + np.inf * norm, ValueError, "NaN or infinity"
    yield fit + unset * norm, ParameterError, "weight has no value"
    yield fit - norm, DCPError, "DCP rules"
    yield cp.sqrt(fit) + norm, DCPError, "DCP rules"


@pytest.mark.parametrize("algorithm", ["auto", "structured", "scs"])
@pytest.mark.parametrize("size", [8, 70])
def test_bad_problems_are_named_and_change_nothing(algorithm, size):
    _, X, seen, data = completion(size, size)
    X.value = data
    for cost, error, message in bad_problems(X, seen, data):
        problem = cp.Problem(cp.Minimize(cost))
        with pytest.raises(error, match=message):
            problem.solve(method="gaugeopt", algorithm=algorithm)
        assert np.array_equal(X.value, data) and problem.status is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 5}, "Did you mean 'max_iters'"),
        ({"algoritm": "scs"}, "Did you mean 'algorithm'"),
        ({"algorithm": "fast"}, "algorithm must be one of"),
        ({"tol": 0}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"tol": "1e-4"}, "tol must be"),
        ({"max_iters": 2.5}, "max_iters must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"rank": 0}, "rank must be"),
        ({"seed": -1}, "seed must be"),
        ({"verbose": "yes"}, "verbose must be"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        completion()[0].solve(method="gaugeopt", **options)


def test_small_problems_go_to_scs():
    problem, X, _, _ = completion(12, 10)
    problem = cp.Problem(problem.objective, [X[0, 0] <= 100])
    optimum, result = clarabel_value(problem), gaugeopt.solve(problem)
    assert (
        (result.algorithm, result.status)
        == ("scs", "optimal")
        == (gaugeopt.explain(problem).route, "optimal")
    )
    assert result.value == pytest.approx(optimum, rel=1e-4)
    assert result.low_rank(X).rank == gaugeopt.solve(problem, algorithm="gcg").low_rank(X).rank


def test_small_solves_do_not_import_numba():
    script = (
        "import sys, cvxpy as cp, gaugeopt; X = cp.Variable((3, 3));"
        "cp.Problem(cp.Minimize(cp.normNuc(X) + cp.sum_squares(X - 1))).solve(method='gaugeopt');"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def unrecognised_problems():
    rng = np.random.default_rng(0)
    X, P, x = cp.Variable((4, 4)), cp.Variable((4, 4), PSD=True), cp.Variable(4)
    M, Z = rng.normal(size=(4, 4)), cp.Variable((3, 2), complex=True)
    return [
        cp.Problem(cp.Minimize(cp.trace(M @ M.T @ P)), [cp.geo_mean(cp.diag(P)) >= 1]),
        cp.Problem(cp.Minimize(cp.maximum(cp.norm(X - M), cp.normNuc(X) / 2))),
        cp.Problem(cp.Minimize(cp.sum_squares(X - M)), [cp.dotsort(X[0], np.arange(4)) <= 0]),
        cp.Problem(cp.Minimize(cp.sum_squares(Z - 1j) + cp.pnorm(Z, 3))),
        cp.Problem(cp.Minimize(M[0] @ x), [x >= 0, cp.sum(x) == 1]),
        cp.Problem(cp.Minimize(cp.sum_squares(M @ x - 1))),
        cp.Problem(cp.Minimize(cp.sum_largest(cp.square(M @ x - 1), 2))),
        cp.Problem(cp.Minimize(0), [M @ x == 1]),
        cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1]),
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [x >= 1, x <= 0]),
        cp.Problem(cp.Minimize(cp.sum(x))),
    ]


@pytest.mark.parametrize("case", range(11))
def test_unrecognised_problems_give_what_cvxpy_gives(case):
    problem, reference = unrecognised_problems()[case], unrecognised_problems()[case]
    optimum = clarabel_value(reference)
    assert problem.solve(method="gaugeopt") == pytest.approx(optimum, rel=1e-4, abs=1e-6)
    assert problem.status == reference.status
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        if problem.status == "optimal":
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-3)
    assert not gaugeopt.explain(problem).recognised
    with pytest.raises(gaugeopt.UnsupportedProblem):
        gaugeopt.solve(problem, algorithm="gcg")


def test_integer_problems_go_to_cvxpys_choice():
    x = cp.Variable(integer=True)
    result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.abs(x - 2.3))))
    assert (result.status, x.value) == ("optimal", 2) and result.algorithm != "scs"


def test_tiny_costs_still_decide_an_integer_problem():
    x = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Maximize([1e-9, 3e-9] @ x), [x >= 0, [1, 2] @ x <= 5])
    assert gaugeopt.solve(problem).iterations >= 0 and list(x.value) == [1, 2]


def test_another_solver_finishes_a_stalled_solve(monkeypatch):
    monkeypatch.setattr(monitor, "_DEFAULT_MAX_ITERS", 0)
    problem = completion(60, 50)[0]
    assert gaugeopt.solve(problem, algorithm="structured").algorithm == "interior"
    monkeypatch.setattr(choice, "BACK_ENDS", {})
    assert gaugeopt.solve(problem, algorithm="structured", warm_start=False).status == "user_limit"
    result = gaugeopt.solve(problem, warm_start=False)
    assert (result.status, result.algorithm) == ("optimal", "scs")


def test_a_fallback_too_large_for_scs_names_its_obstacle():
    X = cp.Variable((20_000, 20_000), name="X")
    problem = cp.Problem(cp.Minimize(cp.normNuc(X) + cp.xexp(cp.abs(X[0, 0]))))
    with pytest.raises(
        gaugeopt.UnsupportedProblem, match=r"SCS would need .* xexp\(abs\(index\(X\)\)\)"
    ):
        problem.solve(method="gaugeopt")
    assert gaugeopt.explain(problem).route == "refused"


def test_explain_shows_the_form_without_solving():
    problem, X, seen, _ = completion(80, 70)
    text = gaugeopt.explain(problem)
    assert f"0.5 sum_squares(entries(X) - b)  [{seen.sum():,} rows]" in text
    assert "2 nuclear_norm(X)" in text and "Route: structured" in text
    assert X.value is None and repr(text) == str(text)


def test_verify_agrees_and_leaves_values_alone():
    problem, X, _, data = completion()
    X.value = data
    report = gaugeopt.verify(problem)
    assert np.array_equal(X.value, data) and problem.status is None
    assert report.agrees and report.bound <= report.value
    assert report.scs_value == pytest.approx(clarabel_value(problem), rel=1e-4)


def test_verify_notices_a_wrong_answer(monkeypatch):
    honest = structured.lower

    def heavier(model):
        norm = replace(model.gauge.norm, penalty=model.gauge.norm.penalty.of_multiple(1.05))
        return honest(model.with_gauge(replace(model.gauge, norm=norm)))

    monkeypatch.setattr(structured, "lower", heavier)
    assert not gaugeopt.verify(completion()[0]).agrees
