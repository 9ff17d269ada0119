"""Plots, and how results read in a terminal and a notebook."""

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import gaugeopt
from tests.generators import completion

matplotlib.use("agg")
from gaugeopt import plots

NAME = "<script>$x^$\x1b[2J"


def test_users_names_stay_text():
    X = cp.Variable((60, 60), name=NAME)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - np.eye(60)[0]) + cp.normNuc(X)))
    for shown in (gaugeopt.solve(problem), gaugeopt.explain(problem)):
        assert "&lt;script&gt;" in shown._repr_html_() and "<script>" not in shown._repr_html_()
        assert "<script>$x^$" in str(shown) and "\x1b" not in str(shown)


def test_plots_show_the_results_numbers():
    problem, X, seen, data = completion(80, 70)
    result = gaugeopt.solve(problem)
    figure = plots.convergence(result, title="$x^$")
    assert figure.axes[0].lines[0].get_ydata().tolist() == [
        record.value for record in result.history
    ]
    figure.canvas.draw()
    np.testing.assert_array_equal(
        plots.spectrum(result).axes[0].lines[0].get_ydata(), result.low_rank(X).s
    )
    weight = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X[seen] - data[seen]) + weight * cp.normNuc(X)))
    found = gaugeopt.path(
        problem, weight, [30, 300, 10], score=cp.sum_squares(X[~seen] - data[~seen])
    )
    top, bottom = plots.path(found).axes
    assert top.lines[0].get_ydata().tolist() == [
        found[2].low_rank().s[0],
        found[0].low_rank().s[0],
        0,
    ]
    assert bottom.lines[0].get_ydata().tolist() == found.scores[[2, 0, 1]].tolist()
    with pytest.raises(ValueError, match="no iterates"):
        plots.convergence(gaugeopt.solve(completion(8, 8)[0], algorithm="scs"))
    plots.pyplot.close("all")
