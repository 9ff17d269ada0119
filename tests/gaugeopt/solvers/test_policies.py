"""Each policy of the schedule, on plain numbers."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt.program.lowering import lower
from gaugeopt.program.program import Point
from gaugeopt.program.scales import Scales
from gaugeopt.solvers.control.continuation import Continuation
from gaugeopt.solvers.control.effort import Effort
from gaugeopt.solvers.control.growth import Growth
from gaugeopt.solvers.control.polish import Polish
from gaugeopt.solvers.control.schedule import Schedule
from gaugeopt.solvers.control.showing import Showing
from gaugeopt.solvers.control.standing import Standing
from gaugeopt.solvers.control.timing import Timing
from gaugeopt.solvers.steps.atoms import is_localised, without_echoes
from reductions.reduction import reduce


def test_continuation_falls_geometrically_to_the_users_price():
    continuation, prices = Continuation(), []
    continuation.begin(Standing(price=1.0, best=1000.0))
    while continuation.is_on:
        prices.append(1 + continuation.extra)
        continuation.advance(Standing(price=prices[-1], size=1.0), 1e-4)
    assert prices == pytest.approx([300, 90, 27, 8.1, 2.43]) and continuation.extra == 0


def test_continuation_starts_low_for_atoms_that_stand_apart():
    for best, price in (1000.0, 27.0), (60.0, 1.0), (2.0, 1.0):
        continuation = Continuation()
        continuation.begin(Standing(price=1.0, best=best), is_apart=True)
        assert 1 + continuation.extra == pytest.approx(price)


def test_continuation_holds_while_atoms_come_in():
    continuation = Continuation(5.0)
    continuation.advance(Standing(price=6.0, is_full=True), 1e-4)
    assert continuation.extra == 5


def test_a_margin_costs_less_than_the_tolerance():
    continuation = Continuation()
    continuation.advance(Standing(size=7.0, magnitude=50.0, needs_margin=True), 1e-4)
    assert 0 < -continuation.extra * 7 < 1e-4 * 50


def test_growth_takes_only_atoms_above_the_noise_and_under_the_cap():
    values, noisy = np.array([9.0, 3.0, 1.2, 0.5]), Standing(rank=2, inside=2.0)
    assert Growth(math.inf).chosen(values, Standing(), 1.0).tolist() == [True, True, True, False]
    assert Growth(math.inf).chosen(values, noisy, 1.0).tolist() == [True, True, False, False]
    assert Growth(3).chosen(values, noisy, 1.0).tolist() == [True, False, False, False]


def test_the_block_grows_with_the_rank_and_shrinks_again():
    growth, rank = Growth(math.inf), 0
    for _ in range(4):
        added = growth.count
        growth.resize(Standing(rank=rank, is_full=True), added)
        rank += added
        assert added < growth.count <= 1.5 * rank
    for _ in range(5):
        growth.resize(Standing(rank=rank), 0)
    assert growth.count == Growth(math.inf).count


def test_the_search_is_quiet_only_near_a_minimum_with_no_atom_in_sight():
    def watched(is_slow=False, **numbers):
        growth = Growth(math.inf)
        growth.watch(Standing(**{"best": 0.5, "error": 1e-3} | numbers), is_slow)
        return growth

    assert watched().is_quiet and watched(best=1.0).steps > watched().steps
    assert not any(g.is_quiet for g in (watched(best=1.0), watched(error=0.5), watched(True)))


def test_multipliers_wait_for_the_rank_and_once_for_the_local_search():
    timing, lagging = Timing(), Standing(inner=1.0, outer=1e-3)
    assert not timing.is_due(Standing(is_full=True), 1e-4)
    assert not timing.is_due(Standing(extra=1.0), 1e-4)
    assert [timing.is_due(lagging, 1e-4) for _ in range(4)] == [False, True, False, True]


def test_effort_aims_below_the_tolerance_and_extends_only_a_spent_budget():
    effort = Effort()
    effort.for_last_problem(1e-2, 1e-4, has_grown=False)
    budget = effort.iterations
    assert 1e-5 < effort.reduction * 1e-2 < 1e-4
    for taken, grows in ((budget - 1, False), (budget, True)):
        effort.extend(taken)
        effort.between_multipliers(lags=True)
        assert (effort.iterations > budget) == grows


def test_polish_ends_at_its_goal_or_after_a_few_iterations():
    polish = Polish(1e-4)
    assert not polish.goes_on(1e-9)
    assert 0 < sum(polish.goes_on(1e-5) for _ in range(100)) < 10 and polish.is_spent


def test_beating_the_price_is_enough_only_in_a_crowd_at_the_last_price():
    values, crowd = np.array([1.2, 1.01, 0.97]), Standing(best=1.2, inside=1.1, rank=40)
    chosen = Growth(math.inf).chosen
    assert chosen(values, crowd, 1.0, is_smooth=True).tolist() == [True, True, False]
    assert (
        chosen(values, crowd, 1.0).sum() == Growth(41).chosen(values, crowd, 1.0, True).sum() == 1
    )
    for change in ({"rank": 5}, {"extra": 0.5}, {"inside": 1.5}):
        assert chosen(values, replace(crowd, **change), 1.0, is_smooth=True).sum() == 1


def test_a_crowd_about_the_price_is_searched_deeply_with_a_block_that_follows_the_rank():
    def next_search(**numbers):
        growth, at = Growth(math.inf, 60), Standing(**{"best": 1.2, "rank": 120} | numbers)
        growth.resize(at, 60)
        growth.watch(at, is_slow=False)
        growth.follow_crowd(at, 60)
        return growth.count, growth.depth

    assert next_search() == next_search(is_full=True, worst=1.01) == (45, 7)
    assert next_search(best=0.5) == (30, 3) and next_search(rank=5) == (30, 4)
    wide = [next_search(is_full=True, worst=worst) for worst in (1.07, 1.1, 1.19, 1.2, 0.5)]
    assert 45 < wide[0][0] < wide[1][0] < 180 and wide[2:] == [(180, 4)] * 3


def test_candidates_below_a_wide_gap_wait():
    above = Growth.above_the_noise
    assert above(np.array([2.8, 2.7, 1.4, 1.3]), Standing()).tolist() == [True, True, False, False]
    assert above(np.array([2.8, 2.2, 1.7, 1.3]), Standing()).all()


def test_a_candidate_on_a_heavily_observed_corner_is_localised():
    rng = np.random.default_rng(0)
    seen = rng.random((200, 200)) < 0.02
    seen[:5, :5] = True
    X, (rows, cols) = cp.Variable(seen.shape), np.nonzero(seen)
    cost = cp.sum_squares(gaugeopt.entries(X, rows, cols) - 1) + cp.normNuc(X)
    program = lower(reduce(cp.Problem(cp.Minimize(cost))).model)
    even, corner = np.full((200, 1), 200**-0.5), (np.arange(200)[:, None] < 5) / 5**0.5
    problem = Schedule(Scales(program), 1e-4, math.inf, None).problem
    evaluation = problem.evaluate(Point(gaugeopt.LowRank(even, np.ones(1), even), np.zeros(0)))
    both = np.hstack([corner, even * rng.choice([-1, 1], (200, 1))])
    assert is_localised(evaluation, gaugeopt.LowRank(both, np.ones(2), both)).tolist() == [
        True,
        False,
    ]
    mixed = np.hstack([even, both, corner, both])
    found = gaugeopt.LowRank(mixed, np.arange(6.0, 0, -1), mixed)
    assert without_echoes(evaluation, found, found.s != 5).nonzero()[0].tolist() == [0, 2]


def test_quick_bounds_are_sought_ever_less_often_once_they_stop_gaining():
    showing, sought = Showing(), []
    for iteration in range(20):
        if showing.is_due(iteration):
            sought.append(iteration)
            showing.note(iteration, 10.0, [0.0, 5.0, 8.0][min(iteration, 2)])
    assert sought == [0, 1, 2, 3, 5, 9, 17]
