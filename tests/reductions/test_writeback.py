"""The private CVXPY state that gaugeopt relies on. These fail first if CVXPY changes it."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from gaugeopt import LowRank, entries
from reductions import writeback
from reductions.adapter import state


def test_write_sets_everything_that_cvxpy_exposes(monkeypatch):
    Z = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(Z)), [Z[0, 1] == 1, Z[0, 0] <= 5])
    problem.solve(solver=cp.SCS)
    monkeypatch.setattr(np.linalg, "eigh", None)
    U, (first, second) = np.ones((2, 1)), problem.constraints
    factors = LowRank(U, np.ones(1), U)
    writeback.write(problem, "optimal", 2.0, {Z.id: factors}, {first.id: -2.0}, 0)
    assert (problem.status, problem.value, problem.solution.opt_val) == ("optimal", 2.0, 2.0)
    assert problem.solver_stats.solver_name == "gaugeopt"
    assert Z.value.tolist() == [[1, 1], [1, 1]]
    assert (first.dual_value, second.dual_value) == (-2.0, None)


def test_a_huge_variable_holds_its_factors():
    X = cp.Variable((8000, 8000))
    factors = LowRank(np.ones((8000, 1)), np.array([2.0]), np.ones((8000, 1)))
    problem = cp.Problem(cp.Minimize(cp.normNuc(X)))
    writeback.write(problem, "optimal", 0.0, {X.id: factors}, {}, 0)
    assert X.value is factors
    assert entries(X, [0], [7999]).value.tolist() == [2.0]


def test_holding_restores_values_and_state_survives_pickling():
    x = cp.Variable(2, value=np.zeros(2))
    problem = cp.Problem(cp.Minimize(cp.sum(x)))
    with writeback.holding(problem, {x.id: np.ones(2)}):
        assert problem.objective.value == 2
    assert x.value.tolist() == [0, 0]
    state.remember(problem, "state")
    assert state.remembered(pickle.loads(pickle.dumps(problem))) == "state"


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_large_gram_matrix_is_stored_exactly_hermitian(imaginary):
    rng = np.random.default_rng(0)
    U = rng.normal(size=(700, 3)) + imaginary * rng.normal(size=(700, 3))
    factors = LowRank(U, np.array([3.0, 1.0, -0.5]), U)
    stored = writeback.stored_value(cp.Variable((700, 700), complex=bool(imaginary)), factors)
    assert np.array_equal(stored, stored.conj().T) and np.allclose(stored, factors.to_dense())
