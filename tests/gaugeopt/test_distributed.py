"""Observations on a Dask cluster of worker processes, on loopback."""

import os
from unittest import mock

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import gaugeopt
from gaugeopt.distributed import observed_loss

SHAPE, CLIENT = (50, 60), os.getpid()
LOSSES = {
    "squares": lambda x, y: cp.sum_squares(x - y),
    "huber": lambda x, y: cp.sum(cp.huber(x - y, 0.5)),
    "logistic": lambda x, y: cp.sum(cp.logistic(-cp.multiply(y, x))),
}


def partition(seed, loss="squares", forbidden_process=None):
    assert os.getpid() != forbidden_process, "the client read a partition"
    factors, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    truth, count = factors.normal(size=(50, 2)) @ factors.normal(size=(2, 60)), 600 * (seed != 2)
    i, j = rng.integers(50, size=count), rng.integers(60, size=count)
    values = truth[i, j] + 0.1 * rng.normal(size=count)
    values[:5] = np.nan
    return pd.DataFrame({"i": i, "j": j, "y": np.sign(values) if loss == "logistic" else values})


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_port": 0,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def both_problems(loss, weight, has_effects=False):
    X, model, ridge, _ = effects_model("ridge")
    model, ridge = (model, ridge) if has_effects else (X, 0)
    frame = dd.from_map(partition, range(4), meta=partition(2), loss=loss, forbidden_process=CLIENT)
    table = pd.concat(partition(seed, loss) for seed in range(4)).dropna()
    local = LOSSES[loss](gaugeopt.entries(model, table["i"], table["j"]), table["y"].to_numpy())
    remote = observed_loss(model, frame, "i", "j", "y", loss=loss, width=0.5)
    return [
        cp.Problem(cp.Minimize(fit / 2 + ridge + weight * cp.normNuc(X))) for fit in (remote, local)
    ]


@pytest.mark.parametrize("loss", LOSSES)
def test_the_result_equals_the_local_one(client, loss):
    remote, local = both_problems(loss, 3.0)
    expected, result = gaugeopt.solve(local, tol=1e-7), gaugeopt.solve(remote)
    assert result.certified and result.bound <= expected.value <= result.value * (1 + 1e-7)
    assert result.value == pytest.approx(expected.value, rel=1e-4)
    assert result.value == pytest.approx(local.objective.value) == remote.objective.value


def effects_model(kind):
    """Return a model, a penalty on its effects, and constraints."""
    X, a, b, mean = map(cp.Variable, (SHAPE, (SHAPE[0], 1), (1, SHAPE[1]), ()))
    ridge, plain = cp.sum_squares(a) + cp.sum_squares(b), cp.Variable(SHAPE[0])
    return X, *{
        "ridge": (mean + a + b + X, ridge, []),
        "unpenalised": (X + plain[:, None] - b, 0, []),
        "centred": (X + a + b + mean, 0, [cp.sum(a) == 0, cp.sum(b) == 0]),
        "features": (X + np.vander(np.linspace(0, 1, SHAPE[0]), 2) @ cp.Variable((2, 1)), 0, []),
        "constants": (X + np.linspace(0, 1, SHAPE[1]), 0, []),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "loss", "level"),
    [
        *((kind, "squares", 1e7) for kind in ("ridge", "unpenalised", "centred", "features")),
        ("constants", "squares", 0),
        ("ridge", "huber", -300),
        ("ridge", "logistic", 0),
    ],
)
def test_effects_give_the_local_optimum(kind, loss, level):
    """Without a client, the one shard is in this process."""
    X, model, penalty, constraints = effects_model(kind)
    table = pd.concat(partition(seed, loss) for seed in range(2)).dropna()
    local = LOSSES[loss](gaugeopt.entries(model, table["i"], table["j"]), table["y"].to_numpy())
    frame = dd.from_pandas(table.assign(y=table["y"] + level), npartitions=3)
    with mock.patch("gaugeopt.program.cluster._current_client", return_value=None):
        remote = observed_loss(model, frame, "i", "j", "y", loss=loss, width=0.5)
    expected, result = (
        gaugeopt.solve(
            cp.Problem(cp.Minimize(fit + penalty + 5 * cp.normNuc(X)), constraints), tol=tol
        )
        for fit, tol in ((local, 1e-7), (remote, 1e-4))
    )
    assert result.certified and result.bound <= expected.value * (1 + 1e-7)
    assert result.value == pytest.approx(expected.value, rel=1e-4)
    assert result.value == pytest.approx((remote + penalty + 5 * cp.normNuc(X)).value)


def test_effects_on_a_huge_matrix_stay_thin(client):
    shape, table = (60_000, 40_000), partition(0)
    X, a, b = map(cp.Variable, (shape, shape[0], (1, shape[1])))
    model = X + cp.reshape(a, (shape[0], 1), order="F") + b + 0.1
    fit = observed_loss(model, dd.from_pandas(table, npartitions=2), "i", "j", "y")
    cost = fit + cp.sum_squares(a) + cp.sum_squares(b) + 25 * cp.normNuc(X)
    assert gaugeopt.solve(cp.Problem(cp.Minimize(cost))).certified


@pytest.mark.parametrize("has_effects", [False, True])
def test_lambda_max_needs_no_local_data(client, has_effects):
    weight = cp.Parameter(nonneg=True)
    remote, local = (
        gaugeopt.lambda_max(problem, weight)
        for problem in both_problems("squares", weight, has_effects)
    )
    assert remote == pytest.approx(local)


def test_a_worker_lost_mid_solve(client):
    remote, local = both_problems("squares", 3.0, has_effects=True)

    def kill_a_worker(progress):
        if progress.iteration == 1:
            holder, _ = max(client.has_what().items(), key=lambda item: len(item[1]))
            killed.append(holder)
            os.kill(client.run(os.getpid, workers=[holder])[holder], 9)

    killed = []
    result = gaugeopt.solve(remote, callback=kill_a_worker)
    assert killed[0] not in client.has_what() and result.certified
    assert result.value == pytest.approx(gaugeopt.solve(local).value, rel=1e-4)


def test_bad_input_is_named(client):
    X, frame = cp.Variable(SHAPE), dd.from_pandas(partition(0), npartitions=2)
    for args, options, error, message in [
        ((cp.Variable((5, 60)), frame, "i", "j", "y"), {}, IndexError, "out of range"),
        ((X, frame, "y", "j", "i"), {}, TypeError, "must be integers"),
        ((X, frame, "i", "j", "y"), {"loss": "logistic"}, ValueError, "-1 or 1"),
        ((X, frame, "i", "j", "y"), {"loss": "l1"}, ValueError, "loss must be"),
        ((X, frame, "i", "k", "y"), {}, KeyError, "no column 'k'"),
        ((X + cp.Variable(SHAPE), frame, "i", "j", "y"), {}, TypeError, "row and column effects"),
        ((X, partition(0), "i", "j", "y"), {}, TypeError, "Dask DataFrame"),
    ]:
        with pytest.raises(error, match=message):
            observed_loss(*args, **options)
    fit = observed_loss(X, frame, "i", "j", "y")
    for cost, algorithm in [
        (fit + cp.norm1(X), "auto"),
        (fit + cp.normNuc(X - 1), "auto"),
        (fit + cp.normNuc(X), "scs"),
    ]:
        with pytest.raises(gaugeopt.UnsupportedProblem, match=r"distributed|Dask"):
            gaugeopt.solve(cp.Problem(cp.Minimize(cost)), algorithm=algorithm)
