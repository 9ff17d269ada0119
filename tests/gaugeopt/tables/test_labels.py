"""Labels are matched by what they are, and never silently confused."""

import datetime as dt
import io
import pathlib
import zoneinfo

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gaugeopt

pytestmark = pytest.mark.filterwarnings("error::gaugeopt.tables.labels.LabelWarning")
TABLE = pd.DataFrame({"shop": list("aabbcc"), "item": list("xyxyxy"), "sold": np.arange(1.0, 7)})
NAMES = "shop", "item", "sold"


def read(table):
    return gaugeopt.observations(table, *NAMES)


@pytest.fixture
def fitted():
    train, X, a = read(TABLE), cp.Variable((3, 2)), cp.Variable(3)
    fit = cp.sum_squares(train.residual(X + a[:, None] + 1))
    result = gaugeopt.solve(cp.Problem(cp.Minimize(fit + 1e-4 * cp.normNuc(X))), algorithm="gcg")
    return train, X, a, result


@pytest.mark.parametrize("lines", [[5, 4, 3, 2, 1, 0], [5, 2], [3]])
def test_a_second_table_is_matched_by_label(fitted, lines):
    (train, X, a, result), test = fitted, read(TABLE.iloc[lines])
    model = X + a[:, None] + 1
    assert test.predict(model) == pytest.approx(test.values, abs=0.01)
    assert test.known_to(model).residual(model).value == pytest.approx(0, abs=0.01)
    assert test.predict(model, "a", "y") == pytest.approx(2, abs=0.01)
    for form in (
        X,
        X.value,
        X.value.copy(),
        result.low_rank(X),
        2 * X.T.T / 2,
        cp.real(X[:, :]),
        pd.DataFrame(X.value, list("abc"), list("xy")),
        pd.DataFrame(X.value),
    ):
        assert test.predict(form) == pytest.approx(train.predict(X)[lines])
    assert train.predict(model) == pytest.approx(train.values, abs=0.01)


def test_an_effect_carries_its_labels_into_another_expression(fitted):
    a = fitted[2]
    effects = cp.reshape(a, (3, 1), order="F") + np.zeros((1, 2))
    assert read(TABLE[::-1]).predict(effects).tolist() == np.repeat(a.value, 2)[::-1].tolist()


def test_an_array_in_an_unknown_order_is_warned_of(fitted):
    X = fitted[1]
    for model in X.value + 1e-6, cp.hstack([X[:, :1], X[:, 1:]]):
        with pytest.warns(UserWarning, match="labels of this model are not known"):
            read(TABLE[::-1]).predict(model)


def test_the_value_of_a_transposed_model_is_warned_of():
    X = cp.Variable((2, 3), value=np.eye(2, 3))
    read(TABLE).residual(X.T)
    with pytest.warns(UserWarning, match="labels of this model are not known"):
        read(TABLE[::-1]).predict(X.value.T + 0.5)


def test_a_residual_in_another_order_is_matched_and_says_so(fitted):
    _, X, a, _ = fitted
    with pytest.warns(UserWarning, match="keeps the order"):
        assert read(TABLE[::-1]).residual(X + a[:, None] + 1).value == pytest.approx(0, abs=0.01)


def test_the_factors_on_a_path_keep_their_labels():
    X, weight, test = cp.Variable((3, 2)), cp.Parameter(nonneg=True), read(TABLE[::-1])
    cost = cp.sum_squares(read(TABLE).residual(X)) + weight * cp.normNuc(X)
    (result,) = gaugeopt.path(cp.Problem(cp.Minimize(cost)), weight, [1e-3])
    assert test.predict(result.low_rank(X)) == pytest.approx(test.values, abs=0.01)


def test_only_a_default_count_matches_other_labels_by_position():
    train, X = read(TABLE.assign(shop=[0, 0, 1, 1, 2, 2])), cp.Variable((3, 2), value=np.eye(3, 2))
    train.residual(X)
    with pytest.raises(KeyError, match="'a' is unknown"):
        read(TABLE).predict(X)
    assert gaugeopt.observations(pd.DataFrame(X.value)).predict(X).tolist() == [1, 0, 0, 1, 0, 0]


def test_a_symmetric_variable_has_one_order_for_both_sides():
    pairs = pd.DataFrame({"shop": list("abab"), "item": list("baab"), "sold": [1.0, 1, 2, 3]})
    found, K = read(pairs), cp.Variable((2, 2), PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(found.residual(K)))).solve("CLARABEL")
    assert found.predict(K) == pytest.approx(found.values, abs=1e-3)
    assert found.residual(K).value == pytest.approx(0, abs=1e-3)
    with pytest.raises(ValueError, match="same labels on both sides"):
        read(pairs.assign(item=list("bccb"))).residual(cp.Variable((2, 2), symmetric=True))


def test_labels_that_differ_stay_apart():
    paris = zoneinfo.ZoneInfo("Europe/Paris")
    twice = [dt.datetime(2020, 10, 25, 2, 30, fold=fold, tzinfo=paris) for fold in (0, 1)]
    close = pl.Series([1, 2]).cast(pl.Datetime("ns", "UTC"))
    for labels in twice, close, pl.Series([2**60, 2**60 + 1]):
        found = read({"shop": labels, "item": [0, 0], "sold": [1.0, 2.0]})
        assert found.predict(np.array([[1.0], [2.0]]), labels, 0).tolist() == [1, 2]
    for make in pl.Series, pa.array, lambda ids: pd.Series(ids, dtype="Int64"):
        assert found.predict(
            np.array([[1], [2]]), make([2**60 + 1, None]), 0, unknown=0
        ).tolist() == [2, 0]


def test_nulls_in_encoded_and_listed_columns_are_missing():
    lines = {"shop": ["a", "b", "c"], "item": [1, 2, 3]}
    encoded = pa.table(lines | {"sold": pa.array([1.0, None, 3.0]).dictionary_encode()})
    for table in encoded, lines | {"sold": [HOUR, np.timedelta64("NaT"), 3 * HOUR]}:
        assert read(table).rows.tolist() == [0, 2]
    with pytest.raises(ValueError, match="missing label in line 1"):
        gaugeopt.observations(encoded, "shop", "sold", "item")


def test_labels_that_the_model_lacks_are_not_guessed(fitted):
    X, test = fitted[1], read(TABLE.assign(shop=list("ddccaa")))
    with pytest.raises(KeyError, match="row label 'd' is unknown"):
        test.predict(X)
    assert test.predict(X, unknown=-9)[:2].tolist() == [-9, -9]
    known = test.known_to(X)
    assert known.rows.tolist() == [2, 2, 0, 0] and known.values.tolist() == [3, 4, 5, 6]
    with pytest.raises(KeyError, match="known_to"):
        read(TABLE.assign(shop=list("ddddaa"))).residual(X)


def test_a_variable_can_be_used_again_for_other_labels(fitted):
    (train, X, _, _), other = fitted, read(TABLE.assign(shop=list("ddccaa")))
    with pytest.warns(UserWarning, match="now takes these by position"):
        other.residual(X)
    assert other.predict(X).tolist() == train.predict(X).tolist() == X.value.ravel().tolist()
    with pytest.raises(ValueError, match="several sets of row labels"):
        read(TABLE[::-1]).predict(X)


def test_arrays_and_rows_from_features_go_by_position(fitted):
    X = fitted[1]
    assert gaugeopt.observations(np.ones((3, 2))).predict(X).tolist() == X.value.ravel().tolist()
    W = cp.Variable((1, 2), value=np.array([[10.0, 20.0]]))
    read(TABLE).residual(np.ones((3, 1)) @ W)
    test = read(pd.DataFrame({"shop": ["new", "new"], "item": ["y", "x"], "sold": [0.0, 0.0]}))
    assert test.predict(np.full((1, 1), 2.0) @ W).tolist() == [40, 20]


DAY, HOUR = dt.date(2020, 1, 2), dt.timedelta(hours=1)
NOON = dt.datetime(2020, 1, 2, 12, tzinfo=dt.timezone(-5 * HOUR))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, dict])
@pytest.mark.parametrize(
    ("label", "step", "spellings", "others"),
    [
        (
            DAY,
            24 * HOUR,
            [pd.Timestamp(DAY), np.datetime64(DAY, "ns"), dt.datetime(2020, 1, 2)],
            [18263],
        ),
        (HOUR, HOUR, [pd.Timedelta("60min"), np.timedelta64(3600, "s")], [1, 3600 * 10**6]),
        (NOON, HOUR, [NOON.astimezone(dt.UTC), pd.Timestamp(NOON)], [NOON.replace(tzinfo=None)]),
    ],
)
def test_a_time_is_the_same_label_in_every_library(make, label, step, spellings, others):
    lines = {"shop": ["a", "a"], "item": [label, label + step], "sold": [1.0, 2.0]}
    found, matrix = read(make(lines)), np.array([[7.0, 8.0]])
    assert found.predict(matrix, "a", [label, *spellings]).tolist() == [7] * (1 + len(spellings))
    assert found.predict(matrix, "a", others, unknown=-1).tolist() == [-1] * len(others)
    for labels in found.column_labels, pl.Series(lines["item"]), pd.Series(lines["item"]):
        assert found.predict(matrix, "a", labels).tolist() == [7, 8]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_missing_duration_is_missing(make):
    lines = {"shop": ["a", "b", "c"], "item": [1, 2, 3], "sold": [HOUR, None, 2 * HOUR]}
    found = read(make(lines))
    assert found.rows.tolist() == [0, 2] and found.values[1] == 2 * found.values[0] > 0
    with pytest.raises(ValueError, match="missing label in line 1"):
        gaugeopt.observations(make(lines), "shop", "sold", "item")


@pytest.mark.parametrize("twin", ["CAFÉ 1", "café 1 ", "café\u00a01", "cafe\u0301 1"])
def test_lookalikes_are_warned_of(twin):
    with pytest.warns(UserWarning, match="differ only in case, spacing or Unicode form"):
        assert read(TABLE.assign(shop=["café 1", twin] * 3)).shape == (2, 2)
    found = read(TABLE.assign(shop=["café 1", "2"] * 3))
    for label in twin, 2:
        with pytest.raises(KeyError, match="is unknown, though"):
            found.predict(np.ones((2, 2)), label, "x")
        with pytest.warns(UserWarning, match="is unknown, though"):
            assert found.predict(np.ones((2, 2)), label, "x", unknown=0) == 0


def test_files_and_indexes_get_advice():
    indexed = TABLE.set_index(["shop", "item"])
    for data, names, advice in [
        ("sales.csv", NAMES, "read_csv"),
        (pathlib.Path("sales.csv"), (), "read_csv"),
        (io.StringIO(), (), "read_csv"),
        (indexed, NAMES, "reset_index"),
        (indexed, (), "reset_index"),
        (indexed["sold"], (), "reset_index"),
        (pd.concat([TABLE, TABLE["sold"]], axis=1), NAMES, "several columns named 'sold'"),
    ]:
        with pytest.raises((ValueError, KeyError), match=advice):
            gaugeopt.observations(data, *names)
    with pytest.warns(UserWarning, match="read as tuples"):
        assert gaugeopt.observations(indexed.assign(more=1.0)).row_labels[1] == ("a", "y")


def test_labels_keep_the_order_that_saved_results_rely_on():
    lines = {"shop": ["b", "a", "b"], "item": [3, 1, 2], "sold": [1.0, 2.0, 3.0]}
    for make in pd.DataFrame, pl.DataFrame:
        found = read(make(lines))
        assert (found.row_labels.tolist(), found.column_labels.tolist()) == (["b", "a"], [1, 2, 3])
    lines["item"] = [NOON + k * HOUR for k in (3, 1, 2)]
    assert read(pl.DataFrame(lines)).cols.tolist() == [2, 0, 1]
    assert read(pd.DataFrame(lines)).cols.tolist() == [0, 1, 2]
