"""The one contract of all rewritings."""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from gaugeopt.dispatch.structured import solve_structured
from gaugeopt.options import Options
from reductions import reduction
from reductions.affine.expression import Affine
from reductions.rewriting import sequence
from tests.reductions.rewriting.models import MODELS
from tests.reference import TOL, assert_solves, clarabel_value


def halved_gauge(model):
    if not model.gauges:
        return replace(model, linear=model.linear + Affine.of_constant(np.array([1.0])))
    gauge = model.gauges[0]
    h = gauge.norm.penalty
    halved = replace(h, slope=h.slope / 2 if h.slope else 1.0, radius=h.radius / 2)
    return model.with_gauge(replace(gauge, norm=replace(gauge.norm, penalty=halved)))


def with_first_term(model, change):
    first, *others = model.terms
    return replace(model, terms=(replace(first, argument=change(first.argument)), *others))


def dropped_row(model):
    def dropped(rows):
        kept = np.arange(1, rows.size)
        return rows.select(rows.shape, kept, kept)

    return with_first_term(model, dropped)


def moved_constant(model):
    return with_first_term(model, lambda rows: rows + Affine.of_constant(np.full(rows.shape, 0.5)))


def watched(name, monkeypatch, fault=None, steps=sequence.STEPS):
    """Return a list that grows when a rewriting fires. Its first model gets the fault."""

    def rewrite(model):
        if (found := honest(model)) and not fired:
            fired.append(True)
            return (fault(found[0]), found[1]) if fault else found
        return found

    fired, honest = [], next(own.rewrite for own in steps if own.rewrite.__name__ == name)
    changed = [own._replace(rewrite=rewrite) if own.rewrite is honest else own for own in steps]
    monkeypatch.setattr(sequence, "STEPS", changed)
    return fired


def test_each_rewriting_has_a_model_and_follows_what_it_needs():
    assert {step.rewrite.__name__ for step in sequence.STEPS} == MODELS.keys()
    for k, step in enumerate(sequence.STEPS):
        assert set(step.needs.split()) <= {earlier.gives for earlier in sequence.STEPS[:k]}, step


@pytest.mark.parametrize("name", MODELS)
def test_the_value_the_point_and_the_multipliers_survive(name, monkeypatch):
    cost, *constraints = MODELS[name]()
    problem, fired = cp.Problem(cp.Minimize(cost), constraints), watched(name, monkeypatch)
    clarabel_value(problem)
    expected = [own.value for own in problem.variables()]
    assert_solves(problem)
    assert fired
    for variable, value in zip(problem.variables(), expected, strict=True):
        np.testing.assert_allclose(
            variable.value, value, atol=3 * TOL**0.5 * max(np.abs(value).max(), 1)
        )


@pytest.mark.parametrize("name", MODELS)
def test_a_fault_is_not_certified_even_without_the_audit(name, monkeypatch):
    cost, *constraints = MODELS[name]()
    problem = cp.Problem(cp.Minimize(cost), constraints)
    optimum, refusals = clarabel_value(problem), 0
    for fault in (halved_gauge, dropped_row, moved_constant):
        fired, found = watched(name, monkeypatch, fault), reduction.reduce(problem)
        result = solve_structured(found, Options(max_iters=40), None, time.perf_counter()).result
        assert fired
        assert result.bound is None or result.bound <= optimum + 1e-6 * abs(optimum)
        if result.status in ("optimal", "infeasible", "unbounded"):
            assert result.value == pytest.approx(optimum, rel=2e-4), fault
        refusals += result.status != "optimal"
    assert refusals
