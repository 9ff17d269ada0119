"""Observations from tables and arrays."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp

import gaugeopt

LINES = {
    "user": ["zoe", "amy", "zoe", "bob", "amy", "cat"],
    "item": [30, 10, 10, 30, 10, 20],
    "stars": [4.0, 0.0, 2.0, None, 5.0, 1.0],
}


def listed(found):
    return sorted(
        zip(
            found.row_labels[found.rows], found.column_labels[found.cols], found.values, strict=True
        )
    )


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        dict,
        lambda d: pd.DataFrame(d).convert_dtypes(),
        lambda d: pd.DataFrame(d).astype({"user": "category"}),
    ],
)
def test_long_tables(make):
    found = gaugeopt.observations(make(LINES), "user", "item", "stars")
    assert listed(found) == [
        ("amy", 10, 0),
        ("amy", 10, 5),
        ("cat", 20, 1),
        ("zoe", 10, 2),
        ("zoe", 30, 4),
    ]
    assert found.shape == (4, 3) and "bob" in found.row_labels
    assert listed(gaugeopt.observations(make(LINES), "user", "item", "stars", repeats="mean"))[
        0
    ] == ("amy", 10, 2.5)
    with pytest.raises(ValueError, match=r"\('amy', 10\) occurs 2 times"):
        gaugeopt.observations(make(LINES), "user", "item", "stars", repeats="error")
    for changes, message in [
        ({"user": ["a", None, "b", "c", "d", "e"]}, "missing label in line 1"),
        ({"item": [1, 2, None, 3, 4, 5]}, "missing label in line 2"),
        ({"stars": [1.5, np.inf, 2.0, 3.0, 4.0, 5.0]}, r"\('amy', 10\) is infinite"),
        ({"stars": list("abcdef")}, "must hold real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            gaugeopt.observations(make(LINES | changes), "user", "item", "stars")
    with pytest.raises(KeyError, match="no column 'film'"):
        gaugeopt.observations(make(LINES), "user", "film", "stars")


def test_matrices_keep_their_explicit_zeros():
    holed = np.array([[0, np.nan, 3], [np.nan, 2, np.nan]])
    forms = [
        holed,
        np.ma.array(np.nan_to_num(holed).astype(int), mask=np.isnan(holed)),
        pd.DataFrame(holed),
    ]
    listing = sp.coo_array(([0.0, 3.0, 2.0], ([0, 0, 1], [0, 2, 1])), shape=(2, 3))
    for form in (*forms, listing, listing.tocsr(), sp.csc_matrix(listing)):
        assert listed(gaugeopt.observations(form)) == [(0, 0, 0), (0, 2, 3), (1, 1, 2)]
    wide = pd.DataFrame(holed, index=["a", "b"], columns=["x", "y", "z"])
    assert listed(gaugeopt.observations(wide))[-1] == ("b", "y", 2)
    for bad, message in [
        (holed * np.nan, "no observed value"),
        (holed[0], "Expected a matrix"),
        (pd.DataFrame(LINES), "without row"),
    ]:
        with pytest.raises(ValueError, match=message):
            gaugeopt.observations(bad)


def test_predictions_come_back_by_label():
    mixed = pd.DataFrame(
        {
            "r": [1, "1", ("a", 2)],
            "c": pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-01"]),
            "v": [1, 2, 3],
        }
    )
    found, matrix = gaugeopt.observations(mixed, "r", "c", "v"), np.arange(6.0).reshape(3, 2)
    assert (
        found.predict(matrix, mixed["r"], mixed["c"]).tolist()
        == found.predict(matrix).tolist()
        == [0, 3, 4]
    )
    assert found.predict(matrix, ("a", 2), pd.Timestamp("2020-01-02")) == 5

    found = gaugeopt.observations(LINES, "user", "item", "stars")
    X, effects = cp.Variable(found.shape), cp.Variable((4, 1))
    model = X + effects + 1
    with pytest.raises(ValueError, match="Solve the problem first"):
        found.predict(model)
    gaugeopt.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(found.residual(model)) + 0.01 * cp.normNuc(X)))
    )
    np.testing.assert_allclose(found.predict(model, "zoe", [30, 10]), [4, 2], atol=0.02)
    np.testing.assert_allclose(
        found.predict(model, ["amy", "dan"], [10, 10], unknown=-1), [2.5, -1], atol=0.02
    )
    with pytest.raises(KeyError, match="column label 99 is unknown"):
        found.predict(model, ["amy"], [99])
    with pytest.raises(ValueError, match="has shape"):
        found.residual(X.T)


def test_a_split_is_a_partition():
    found = gaugeopt.observations(np.arange(100.0).reshape(10, 10))
    train, test = found.split(0.2)
    assert (len(test), test.shape) == (20, (10, 10)) and sorted(
        listed(train) + listed(test)
    ) == listed(found)


def test_column_effects_are_read_without_forming_the_matrix():
    found = gaugeopt.observations(sp.coo_array(([1.0], ([2], [3])), shape=(3000, 3000)))
    rows, columns = (
        cp.Variable(s, value=np.arange(3000.0).reshape(s)) for s in ((3000, 1), (1, 3000))
    )
    tracemalloc.start()
    values, peak = found.predict(rows + 10 * columns), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.tolist() == [32] and peak < 8 * 3000**2 / 10
