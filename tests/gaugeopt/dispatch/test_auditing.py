"""Bugs planted in recognition must cost the certificate, and correct answers must keep it."""

import math
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.dispatch.auditing import audited
from gaugeopt.dispatch.planning import plan
from gaugeopt.dispatch.running import run
from gaugeopt.options import Options
from reductions.affine import algebra
from reductions.parametric import Family
from reductions.recognition.constraints import ConstraintReader
from reductions.recognition.reader import Reader
from tests.generators import NORMS, completion, random_problem


def outcome_of(problem, algorithm="structured"):
    options = Options(algorithm, max_iters=200 if algorithm == "structured" else None)
    found = run(problem, plan(problem, options), options, None, time.perf_counter())
    return audited(problem, found, options)


def assert_withdrawn(problem, part):
    with pytest.warns(UserWarning, match=f"the {part} .* gaugeopt's own fault"):
        outcome = outcome_of(problem)
    result = outcome.result
    assert (result.status, result.certified, result.bound) == ("optimal_inaccurate", False, None)
    assert result.gap == math.inf and outcome.stalled and "own fault" in result.message
    return result


def plant(monkeypatch, change, is_constraint):
    add_term = Reader.add_term

    def faulty(self, term, constant=0.0):
        is_hit = term.is_constraint == is_constraint and term.loss.name not in ("nuclear", "l1")
        add_term(self, replace(term, argument=change(term.argument)) if is_hit else term, constant)

    monkeypatch.setattr(Reader, "add_term", faulty)


def scaled_constants(rows):
    return rows + rows.offset.scaled(-0.05)


def shifted_rows(rows):
    linear = rows - rows.offset
    return algebra.consolidated(
        linear.select(rows.shape, np.roll(np.arange(rows.size), 1)) + rows.offset
    )


@pytest.mark.parametrize("change", [scaled_constants, shifted_rows, lambda r: r.scaled(1.01)])
def test_a_misread_loss(monkeypatch, change):
    problem, X, _, _ = completion(12, 10)
    plant(monkeypatch, change, is_constraint=False)
    result = assert_withdrawn(problem, "objective")
    X.value = result.low_rank(X).to_dense()
    assert result.value == pytest.approx(problem.objective.value, rel=1e-10)


@pytest.mark.parametrize("change", [scaled_constants, shifted_rows])
def test_a_misread_constraint(monkeypatch, change):
    _, X, seen, data = completion(8, 6)
    plant(monkeypatch, change, is_constraint=True)
    assert_withdrawn(cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == data[seen]]), "constraint")


@pytest.mark.parametrize(
    "build",
    [
        lambda x: [x >= 0],
        lambda x: [cp.norm(x) <= 1],
        lambda x: [cp.sum(x) == 0],
        lambda x: [x[0] == 1e5, x[1] >= 1, x[1] <= 0],
    ],
)
def test_a_dropped_constraint(monkeypatch, build):
    read, x = ConstraintReader.read, cp.Variable(3)
    monkeypatch.setattr(ConstraintReader, "read", lambda self, given: read(self, given[:-1]))
    cost = cp.sum_squares(x[1:] - np.array([1, -2])) + 0.1 * cp.norm1(x)
    assert_withdrawn(cp.Problem(cp.Minimize(cost), build(x)), "constraint")


def test_each_point_of_a_path_is_checked(monkeypatch):
    weight = cp.Parameter(nonneg=True)
    problem, penalty_at = completion(12, 10, weight)[0], Family.penalty_at
    monkeypatch.setattr(Family, "penalty_at", lambda self, value: penalty_at(self, max(value, 1)))
    with pytest.warns(UserWarning, match="inaccurate at 1 of 3"):
        found = gaugeopt.path(problem, weight, [2, 1, 0.5], algorithm="structured")
    assert [result.certified for result in found] == [True, True, False]


@pytest.mark.filterwarnings("error:.*own fault")
def test_correct_answers_keep_their_certificates():
    gauges = (*NORMS, "multiview")
    problems = (random_problem(k, gauges, scale=10.0 ** (k % 3 * 6 - 6)) for k in range(9))
    assert sum(outcome_of(problem).result.status == "optimal" for problem in problems) >= 8


@pytest.mark.filterwarnings("error:.*own fault")
def test_the_cone_route_keeps_its_certificate():
    Z, x = cp.Variable((2, 2), hermitian=True), cp.Variable(3, nonneg=True)
    cost = cp.real(Z[0, 1] * (1 + 1j)) - cp.log_det(Z) - cp.sum(cp.entr(x)) + cp.sum(x)
    rows = [cp.real(cp.trace(Z)) <= 1, cp.SOC(x[0], x[1:]), cp.ExpCone(x[1], x[2], 1 + x[0])]
    assert outcome_of(cp.Problem(cp.Minimize(cost), rows), "scs").result.certified


@pytest.mark.filterwarnings("error")
def test_another_solvers_error_is_not_called_ours():
    x = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    found = outcome_of(problem, "auto")
    wrong = replace(found.result, value=0.0, _values={x.id: np.zeros(())})
    result = audited(problem, replace(found, result=wrong), Options()).result
    assert result.status == "optimal_inaccurate"
    assert "highs failed the audit" in result.message and "own fault" not in result.message
