"""`as_default` redirects the solves of its own thread, and then leaves CVXPY as it was."""

import threading

import cvxpy as cp
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import gaugeopt

PLAIN = cp.Problem.solve


def library_solve(*positional, **options):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 1) + cp.norm(x)), [x <= 2])
    assert problem.solve(*positional, **options) == pytest.approx(2**0.5, rel=1e-4)
    return problem.solver_stats


def test_solves_inside_come_here_and_others_do_not():
    with gaugeopt.as_default():
        assert library_solve().extra_stats.certified
        assert library_solve("GAUGEOPT").solver_name == "gaugeopt"
        assert library_solve(solver=cp.SCS, eps=1e-7).extra_stats.algorithm == "scs"
        assert library_solve(solver_path=["GAUGEOPT"]).solver_name == "gaugeopt"
    assert cp.Problem.solve is PLAIN and library_solve().solver_name != "gaugeopt"
    with pytest.raises(cp.SolverError):
        library_solve(solver="GAUGEOPT")


def test_blocks_nest_and_an_error_restores_cvxpy():
    with pytest.raises(ZeroDivisionError), gaugeopt.as_default(algorithm="scs"):
        with gaugeopt.as_default(algorithm="gcg"):
            assert library_solve().extra_stats.algorithm == "gcg"
        assert library_solve().extra_stats.algorithm == "scs"
        with gaugeopt.as_default(solver=cp.CLARABEL):
            assert library_solve(cp.SCS).extra_stats.algorithm == "clarabel"
        raise ZeroDivisionError
    assert cp.Problem.solve is PLAIN
    for bad in ({"toll": 0.1}, {"tol": "small"}):
        with pytest.raises(TypeError), gaugeopt.as_default(**bad):
            pass
    assert cp.Problem.solve is PLAIN


def test_threads_may_enter_and_leave_in_any_order():
    entered, left, names = threading.Event(), threading.Event(), []

    def other():
        names.append(library_solve().solver_name)
        with gaugeopt.as_default():
            entered.set()
            left.wait(30)
            names.append(library_solve().solver_name)

    with gaugeopt.as_default():
        (thread := threading.Thread(target=other)).start()
        entered.wait(30)
    names.append(library_solve().solver_name)
    left.set()
    thread.join()
    assert [name == "gaugeopt" for name in names] == [False, False, True]
    assert cp.Problem.solve is PLAIN


def test_solves_that_cvxpy_makes_for_ours_do_not_come_back():
    x, t = cp.Variable(pos=True), cp.Variable()
    inner = partial_optimize(cp.Problem(cp.Minimize(t), [t >= cp.abs(x - 1)]), opt_vars=[t])
    with gaugeopt.as_default():
        assert cp.Problem(cp.Minimize(inner), [x >= 3]).solve() == pytest.approx(2, rel=1e-4)
        ratio = cp.Problem(cp.Maximize(cp.sqrt(x) / (x + 1)))
        assert ratio.solve(qcp=True) == pytest.approx(0.5, rel=1e-3)
