"""`check` confirms what a saved result proves, and nothing else."""

import copy
import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import gaugeopt


def cut(n=12, total=1.0):
    X, ring = cp.Variable((n, n), PSD=True), np.arange(n)
    weights = np.random.default_rng(0).normal(size=(2, n))
    edges = (gaugeopt.entries(X, ring, (ring + k) % n) @ w for k, w in enumerate(weights, 1))
    return cp.Problem(
        cp.Maximize(sum(edges)), [gaugeopt.entries(X, ring, ring) == total * np.ones(n)]
    )


def completion(n=8, loss=cp.sum_squares):
    rng, X = np.random.default_rng(0), cp.Variable((n, n))
    i, j = np.nonzero(rng.random((n, n)) < min(0.8, 25 / n))
    return cp.Problem(
        cp.Minimize(loss(gaugeopt.entries(X, i, j) - np.sin(i) * j / n) + cp.normNuc(X))
    )


def linear():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Minimize(x @ [1, 2] + y @ [4, 3]), [x + y == [3, 1], x <= 2])


def without_interior():
    X = cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Maximize(X[1, 2]), [cp.trace(X) == 2, X[0, 0] == 0])


def infeasible():
    X, slack = cp.Variable((3, 3), PSD=True), cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Minimize(cp.trace(X)), [cp.trace(X) + cp.sum(slack) == 1, X[0, 1] == 2])


CASES = {
    "cliques": (cut, {"algorithm": "splitting"}),
    "factors": (cut, {"algorithm": "gcg"}),
    "compiled": (completion, {"solver": cp.CLARABEL}),
    "smooth loss": (completion, {"algorithm": "gcg"}),
    "linear": (linear, {}),
    "named solver": (linear, {"solver": cp.HIGHS}),
    "face": (without_interior, {}),
    "farkas of a cone solver": (infeasible, {}),
    "farkas of factors": (infeasible, {"algorithm": "gcg"}),
}


@cache
def solved(name):
    build, options = CASES[name]
    return gaugeopt.solve(build(), **options)


def spoilt(array):
    array = np.array(array)
    array.flat[np.abs(array).argmax()] *= -0.5
    return array


@pytest.mark.parametrize("name", CASES)
def test_a_saved_certificate_is_confirmed_and_a_spoilt_one_is_not(name, tmp_path, monkeypatch):
    gaugeopt.save(result := solved(name), tmp_path / "saved")
    monkeypatch.setattr("gaugeopt.dispatch.running.Attempting", None)
    problem, loaded = CASES[name][0](), gaugeopt.load(tmp_path / "saved")
    found = gaugeopt.check(problem, loaded)
    assert found and (found.status, found.value) == (result.status, pytest.approx(result.value))
    assert problem.status is None and problem.variables()[0].value is None
    forgeries = []
    for key, value in list(loaded._values.items())[:1]:
        is_factored = isinstance(value, gaugeopt.LowRank)
        value = replace(value, s=1.1 * value.s) if is_factored else spoilt(value)
        forgeries.append(replace(loaded, _values={**loaded._values, key: value}))
    if duals := loaded.dual_values:
        forgeries.append(replace(loaded, _duals=(spoilt(duals[0]), *duals[1:])))
    if proof := loaded._proof:
        own = {k: spoilt(y) for k, y in proof.parts.items() if k.startswith(("low", "y", "term"))}
        forgeries.append(replace(loaded, _proof=proof._replace(parts={**proof.parts, **own})))
    assert {gaugeopt.check(problem, forged).status for forged in forgeries} == {"unknown"}


@pytest.mark.parametrize("name", ["cliques", "factors"])
def test_no_figure_in_the_file_is_believed(name, tmp_path):
    result, problem = solved(name), cut()
    for claim in (
        {"value": 1.01 * result.value},
        {"bound": 0.99 * result.value},
        {"status": "infeasible"},
    ):
        assert not gaugeopt.check(problem, replace(result, **claim))
    assert gaugeopt.check(
        problem, replace(result, status="user_limit", bound=None, certified=False)
    )
    assert "gap above the tolerance" in gaugeopt.check(problem, result, tol=1e-13).message
    assert not gaugeopt.check(cut(total=1.01), result)
    gaugeopt.save(result, path := tmp_path / "saved.npz")
    arrays = dict(np.load(path))
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"value": "3"})
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match="damaged: its value"):
        gaugeopt.load(path)


def test_multipliers_that_need_a_large_repair_are_not_confirmed():
    result = solved("cliques")
    parts, (duals,) = result._proof.parts, result.dual_values
    y = parts["y"].copy()
    y[np.argmax(np.abs(y) == np.abs(duals).max())] *= -0.5
    proof = result._proof._replace(parts=parts | {"y": y, "low": y})
    found = gaugeopt.check(cut(), replace(result, _duals=(spoilt(duals),), _proof=proof))
    assert not found and "large repair" in found.message


def test_a_copy_keeps_no_residuals_and_is_checked_by_its_dual_values():
    assert gaugeopt.check(cut(), copy.deepcopy(solved("factors")))
    found = gaugeopt.check(completion(), copy.deepcopy(solved("smooth loss")))
    assert not found and "lacks the point or the multipliers" in found.message


@pytest.mark.parametrize("build", [cut, completion])
def test_a_large_matrix_is_not_decomposed(build, monkeypatch):
    result = gaugeopt.solve(problem := build(210), algorithm="gcg")
    monkeypatch.setattr("gaugeopt.dispatch.rechecking.written._DECOMPOSED", 200)
    monkeypatch.setattr("gaugeopt.checker.blocks.MOST_SIDE", 200)
    monkeypatch.setattr("gaugeopt.checker.bounds._SMALL", 200**2)
    assert gaugeopt.check(problem, result)
    parts = result._proof.parts
    bolder = {
        k: y * (1.01 if build is completion else 0.99) for k, y in parts.items() if "term" in k
    }
    found = gaugeopt.check(
        problem, replace(result, _proof=result._proof._replace(parts=parts | bolder))
    )
    assert not found and (found.bound is None or (found.bound > result.value) == (build is cut))


def test_a_balls_dual_value_is_said_to_be_unchecked():
    X = cp.Variable((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - sp.eye(3))), [cp.normNuc(X) <= 1])
    found = gaugeopt.check(problem, gaugeopt.solve(problem, algorithm="gcg"))
    assert found and "1 of the 1 constraints play no part" in found.message


def test_what_cannot_be_confirmed_is_named():
    result, fit = solved("factors"), solved("smooth loss")
    robust = completion(loss=lambda r: cp.sum(gaugeopt.log_sum(r)))
    for problem, own, cause in [
        (cut(13), result, "no value for the variable"),
        (linear(), result, "dual values for 1 constraints, and this one has 2"),
        (cut(), replace(result, status="unbounded"), "does not keep the ray"),
        (cut(), replace(result, _duals=(np.full(12, np.nan),)), "not a finite number"),
        (cut(), replace(result, _duals=(np.ones(12, np.int8),)), "in double precision"),
        (cut(), replace(result, _duals=(np.ones(3),)), "shapes differ"),
        (cut(), gaugeopt.load(Path(__file__).parent / "version_1.npz"), "no dual values"),
        (robust, copy.copy(fit), "not convex"),
    ]:
        found = gaugeopt.check(problem, copy.copy(own))
        assert not found and cause in found.message
