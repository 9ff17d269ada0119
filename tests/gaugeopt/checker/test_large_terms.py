"""Terms that the checker neither lists nor decomposes are still judged as they were written."""

from dataclasses import replace

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import gaugeopt
from gaugeopt.distributed import observed_loss
from reductions import reduction
from reductions.rewriting.sequence import rewritten

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(12, 2)) @ RNG.normal(size=(2, 15))


def multiview():
    W = cp.Variable(DATA.shape)
    return cp.sum_squares(W - DATA) + 4 * gaugeopt.multiview_norm(W, [5, 7], [0.5, 2.0])


def hankel():
    x = cp.Variable(401)
    return cp.sum_squares(x - np.cos(0.3 * np.arange(401))) + cp.normNuc(gaugeopt.hankel(x, 201))


def distributed():
    (i, j), X, rows = np.nonzero(DATA > -1), cp.Variable(DATA.shape), cp.Variable((12, 1))
    frame = dd.from_pandas(pd.DataFrame({"i": i, "j": j, "y": DATA[i, j] + 1e3}), npartitions=2)
    return observed_loss(X + rows, frame, "i", "j", "y") + 4 * cp.normNuc(X)


def factored():
    X, S = cp.Variable((8000, 7000)), sp.diags_array([5.0, 4.0, 1.0]).tocoo()
    return cp.sum_squares(X - sp.coo_array((S.data, S.coords), X.shape)) + 4 * cp.normNuc(X)


@pytest.mark.parametrize("objective", [multiview, hankel, distributed, factored])
def test_the_answer_is_proved_unless_a_rewriting_has_changed_the_weight(objective, monkeypatch):
    def solved():
        problem = cp.Problem(cp.Minimize(objective()))
        return gaugeopt.solve(
            problem, algorithm="auto" if objective is hankel else "gcg", max_iters=8
        )

    def faulty(model):
        found, inverses = rewritten(model)
        norm = found.gauge.norm
        norm = replace(norm, penalty=norm.penalty.of_multiple(1.2))
        return found.with_gauge(replace(found.gauge, norm=norm)), inverses

    right = solved()
    assert right.evidence == "proof"
    monkeypatch.setattr(reduction, "rewritten", faulty)
    monkeypatch.setattr("gaugeopt.dispatch.auditing.audit", lambda *_: None)
    wrong = solved()
    assert wrong.status != "optimal" and (wrong.bound is None or wrong.bound <= right.value)


def test_squares_in_factors_have_the_value_of_soft_thresholding():
    result = gaugeopt.solve(cp.Problem(cp.Minimize(factored())))
    assert result.bound <= 29.0 and result.value == pytest.approx(29.0, rel=1e-4)
