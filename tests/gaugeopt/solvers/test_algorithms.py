"""The named algorithms, against Clarabel, Taylor's theorem and published rates."""

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from benchmarks.problems import recovery_error
from gaugeopt.gauges.nuclear import balanced
from gaugeopt.program.lowering import lower
from gaugeopt.program.program import Point
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.control.lagrangian import Lagrangian
from gaugeopt.solvers.steps.manifold import QuotientModel
from reductions.reduction import reduce
from tests.generators import completion, random_problem
from tests.reference import assert_bound_is_valid, assert_solves, clarabel_value

ALGORITHMS = ["gcg", "r1d", "trust-region", "mm"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("seed", range(6))
def test_algorithms_agree_with_clarabel(algorithm, seed):
    problem = random_problem(seed, ("nuclear",), smooth=True)
    if gaugeopt.explain(problem, algorithm=algorithm).route == "refused":
        assert algorithm == "mm"
    else:
        assert assert_solves(problem, algorithm, tol=1e-4).algorithm == algorithm


@pytest.mark.parametrize("seed", range(12))
def test_atom_descent_on_other_gauges(seed):
    assert_solves(random_problem(seed, ("l1", "groups", "trace"), smooth=True), "r1d", tol=1e-4)


@pytest.mark.parametrize("variant", ["boosting", "corrective"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_variants_approach_the_optimum(variant, seed):
    problem = random_problem(seed, smooth=True)
    optimum = clarabel_value(problem)
    result = gaugeopt.solve(problem, algorithm="gcg", variant=variant, max_iters=60)
    first, tenth, last = (
        abs(result.history[min(k, result.iterations)].value - optimum) for k in (0, 10, 60)
    )
    assert result.certified or last < tenth < first / 2
    assert result.value == pytest.approx(problem.objective.value)
    assert_bound_is_valid(problem, result, optimum)


@pytest.mark.slow
def test_plain_boosting_meets_its_rate():
    """The error after t steps is at most 2 C / (t + 2), where C bounds |A(X - Y)|^2 over all
    X and Y that the proof visits. Their norms are at most the first value over the weight."""
    problem = completion(20, 16, weight=8.0)[0]
    optimum = clarabel_value(problem)
    errors = {}
    for variant, steps in (("boosting", 200), ("corrective", 30)):
        result = gaugeopt.solve(
            problem, algorithm="gcg", variant=variant, tol=1e-12, max_iters=steps, warm_start=False
        )
        errors[variant] = np.array([record.value for record in result.history]) - optimum
    t, first = np.arange(201), errors["boosting"][0] + optimum
    assert (errors["boosting"] <= 2 * (2 * first / 8.0) ** 2 / (t + 2)).all()
    # The bound above is generous, so check the rate as well: t times the error does not grow.
    assert (t * errors["boosting"])[100:].max() <= (t * errors["boosting"])[:20].max() * 1.5
    assert errors["corrective"][-1] < errors["boosting"][30]


@pytest.mark.parametrize("seed", range(24))
def test_the_riemannian_gradient_and_hessian_pass_taylor_tests(seed):
    program, rng = (
        lower(reduce(random_problem(seed, ("nuclear",), smooth=True)).model),
        np.random.default_rng(seed),
    )
    problem = Lagrangian(Scales(program), 1e-4, None).smooth_problem(0.0)
    atoms = balanced(*(rng.normal(size=(side, 2)) for side in program.gauge.shape))
    model = QuotientModel(problem.evaluate(Point(atoms, rng.normal(size=program.free_length))))
    xi, eta = (
        model.horizontal(*model.split(rng.normal(size=len(model.gradient)))) for _ in range(2)
    )
    np.testing.assert_allclose(model.horizontal(*model.split(xi)), xi, atol=1e-12)
    assert xi @ model.hessian(eta) == pytest.approx(eta @ model.hessian(xi), rel=1e-9)
    xi, step = xi / np.linalg.norm(xi), 1e-4
    below, at, above = (problem.value(model.retracted(t * xi)) for t in (-step, 0, step))
    assert (above - below) / (2 * step) == pytest.approx(model.gradient @ xi, rel=1e-5, abs=1e-6)
    assert (above - 2 * at + below) / step**2 == pytest.approx(
        xi @ model.hessian(xi), rel=1e-4, abs=1e-3
    )


@pytest.mark.parametrize("algorithm", ["auto", "trust-region"])
@pytest.mark.parametrize(
    ("weight", "published"), [(10, 6.3e-2), (1e-2, 7.4e-5), (1e-5, 7.1e-8), (1e-8, 6.9e-11)]
)
def test_table_6_1_of_mishra_et_al(algorithm, weight, published):
    result, error = recovery_error(weight, algorithm, seed=0)
    assert result.certified and result.history[-1].rank == 10
    assert error == pytest.approx(published, rel=0.25)


def test_what_cannot_apply_is_refused():
    X = cp.Variable((4, 3))
    fit = cp.sum_squares(X - 1)
    for algorithm, cost in [
        ("r1d", cp.norm1(X - 1) + cp.normNuc(X)),
        ("trust-region", fit + cp.norm1(X)),
        ("trust-region", fit + cp.normNuc(X) ** 2),
    ]:
        with pytest.raises(gaugeopt.UnsupportedProblem, match=algorithm):
            gaugeopt.solve(cp.Problem(cp.Minimize(cost)), algorithm=algorithm)
    with pytest.raises(ValueError, match="goes with"):
        gaugeopt.solve(cp.Problem(cp.Minimize(fit)), variant="boosting")
