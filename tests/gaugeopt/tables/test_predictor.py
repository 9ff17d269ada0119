"""A solved model, served by label."""

import datetime as dt
import decimal
import enum
import json
import subprocess
import sys
import uuid
import zoneinfo
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import gaugeopt
from tests.generators import low_rank

M, N = 70, 90


@pytest.fixture(scope="module")
def solved():
    rng = np.random.default_rng(0)
    full = low_rank(rng, M, N, rank=2) + rng.normal(size=(M, 1)) + rng.normal(size=N) + 50
    wide = pd.DataFrame(np.where(rng.random((M, N)) < 0.4, full, np.nan))
    wide.index, wide.columns = [f"u{i}" for i in range(M)], 100 + np.arange(N)
    train = gaugeopt.observations(wide)
    X, a, b, mean = map(cp.Variable, ((M, N), M, (1, N), ()))
    model = mean + a[:, None] + b + X
    penalty = 2 * cp.sum_squares(a) + cp.sum_squares(b) + 6 * cp.normNuc(X)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(train.residual(model)) + penalty))
    result = gaugeopt.solve(problem, tol=1e-8)
    return wide, train, model, train.predictor(model), (result.low_rank(X), a, b, mean)


def test_it_holds_the_model_s_parts_and_gives_its_entries(solved):
    wide, train, model, predictor, (factors, a, b, mean) = solved
    assert predictor.factors.rank == factors.rank and predictor.constant == mean.value
    assert predictor.row_effects == pytest.approx(a.value)
    assert predictor.column_effects == pytest.approx(b.value[0])
    assert predictor.predict("u3", 105) == pytest.approx(model.value[3, 5])
    assert predictor.predict(wide.index.to_numpy()[:, None], wide.columns) == pytest.approx(
        model.value
    )
    assert train.predict(predictor) == pytest.approx(train.predict(model))


def test_any_real_matrix_is_a_model():
    rng, found = np.random.default_rng(0), gaugeopt.observations(np.ones((5, 4)))
    X, W, c = (cp.Variable(s, value=rng.normal(size=s)) for s in ((5, 4), (2, 4), ()))
    A, at = rng.normal(size=(5, 2)), np.indices((5, 4))
    for model in (
        A @ W - c * X.value,
        cp.pos(X) + 1,
        X[::-1],
        (W.T @ A.T).T + c,
        cp.Constant(A @ W.value),
    ):
        assert found.predictor(model).predict(*at) == pytest.approx(model.value)
    assert found.predictor(X.value).predict(*at) == pytest.approx(X.value)
    for bad, message in [
        (cp.Variable((5, 4)), "Solve"),
        (1j * X, "complex"),
        (np.nan * X.value, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            found.predictor(bad)


def test_a_value_that_was_changed_after_the_solve_counts():
    found, X = gaugeopt.observations(np.ones((70, 70))), cp.Variable((70, 70))
    gaugeopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(found.residual(X)) + cp.normNuc(X))))
    X.value[0, 0] = 9
    assert found.predictor(X).predict(0, 0) == pytest.approx(9)


def test_an_unknown_label_falls_back_only_when_asked(solved):
    whole, predictor = solved[2].value, solved[3]
    with pytest.raises(KeyError, match="row label 'new' is unknown"):
        predictor.predict("new", 105)
    rows, columns = ["new", "u3", "new", "u3"], [105, 7, 7, 105]
    expected = [whole[:, 5].mean(), whole[3].mean(), whole.mean(), whole[3, 5]]
    assert predictor.predict(rows, columns, unknown="effects") == pytest.approx(expected)
    assert predictor.predict(rows, columns, unknown=0)[:3].tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="unknown must be"):
        predictor.predict("u3", 105, unknown="mean")
    with pytest.raises(ValueError, match="4 row labels and 2 column labels"):
        predictor.predict(["u1"] * 4, [100, 101])


def test_an_unknown_column_gives_each_row_its_own_mean_in_a_small_model():
    matrix = np.arange(6.0).reshape(3, 2)
    predictor = gaugeopt.observations(matrix).predictor(matrix)
    assert predictor.predict([0, 1, 2], 9, unknown="effects") == pytest.approx(matrix.mean(axis=1))


def test_top_leaves_out_what_was_seen(solved):
    wide, _, model, predictor, _ = solved
    unseen = pd.Series(model.value[3], wide.columns)[wide.loc["u3"].isna()].sort_values(
        ascending=False
    )
    assert [own.label for own in predictor.top("u3", 5)] == unseen.index[:5].tolist()
    assert dict(predictor.top("u3", 1000)) == pytest.approx(unseen.to_dict())
    assert predictor.top("u3", 0) == []
    assert (
        predictor.top("new", 1, unknown="effects")[0].label
        == 100 + model.value.mean(axis=0).argmax()
    )


@pytest.mark.filterwarnings("error")
def test_a_copy_of_an_old_row_gets_its_predictions(solved):
    wide, _, model, predictor, _ = solved
    copies = gaugeopt.observations(wide.iloc[[3, 9]].set_axis(["first", 2]))
    for rows in copies, {"first": wide.loc["u3"].to_dict(), 2: wide.loc["u9"], "silent": {}}:
        larger = predictor.with_rows(rows)
        assert larger.predict("first", wide.columns) == pytest.approx(model.value[3], abs=1e-4)
        assert [own.label for own in larger.top(2)] == [own.label for own in predictor.top("u9")]
        assert larger.predict("u1", 7, unknown="effects") == predictor.predict(
            "u1", 7, unknown="effects"
        )
    assert predictor.shape == (M, N)
    with pytest.raises(ValueError, match="'u3' is known already"):
        predictor.with_rows({"u3": {100: 1.0}})
    with pytest.warns(UserWarning, match="though 'u3' is known"):
        predictor.with_rows({"U3 ": {100: 1.0}})
    with pytest.warns(UserWarning, match="1 of 2 observations are left out"):
        again = predictor.with_rows({"u3": {100: 1.0, 7: 1.0}}, replace=True)
    assert again.shape == (M, N) and len(again.top("u3", N)) == N - 1


def test_top_ranks_many_rows_within_and_without_candidates(solved, monkeypatch):
    wide, _, model, predictor, _ = solved
    monkeypatch.setattr("gaugeopt.tables.ranking._BATCH_NUMBERS", 1)
    unseen = pd.DataFrame(model.value, wide.index, wide.columns).where(wide.isna())[::-1]
    for options, columns in [
        ({}, wide.columns),
        ({"among": [107, 101, 150, 101, 180]}, [101, 107, 150, 180]),
        ({"excluding": range(120)}, wide.columns[20:]),
        ({"among": {101, 102}, "excluding": 102}, [101]),
        ({"among": (101, 102, 103), "excluding": (102, 103)}, [101]),
        (
            {"among": [101, 102], "excluding": predictor.top("new", among=102, unknown="effects")},
            [101],
        ),
        ({"among": []}, []),
    ]:
        found = predictor.top(unseen.index, 3, **options)
        for own, (_, row) in zip(found, unseen[columns].iterrows(), strict=True):
            best = row.dropna().nlargest(3)
            assert list(dict(own)) == list(best.index) and dict(own) == pytest.approx(dict(best))
    assert predictor.top([]) == []
    for pairs in (wide, {"u1": [101]}):
        with pytest.raises(TypeError, match="pairs of a row"):
            predictor.top("u1", excluding=pairs)
    assert list(map(len, predictor.top(["new"], N, unknown="effects"))) == [N]
    with pytest.raises(KeyError, match="column label 7 is unknown"):
        predictor.top("u1", among=[7])
    with pytest.raises(ValueError, match="flat sequence"):
        predictor.top(np.array([["u1"]]))


def test_tied_columns_keep_their_order():
    table = gaugeopt.observations(np.where(np.eye(2, 40), 1.0, np.nan))
    found = table.predictor(np.ones((2, 40))).top([0, 1], 2)
    assert [list(dict(own)) for own in found] == [[1, 2], [0, 2]]


@pytest.mark.filterwarnings("error")
def test_a_copy_of_an_old_column_gets_its_predictions(solved, tmp_path):
    wide, _, model, predictor, _ = solved
    gaugeopt.save(predictor, tmp_path / "model")
    for columns in gaugeopt.observations(wide[[105]].set_axis([7], axis=1)), {7: wide[105]}:
        larger = gaugeopt.load(tmp_path / "model").with_columns(columns)
        assert larger.predict(wide.index, 7) == pytest.approx(model.value[:, 5], abs=1e-4)
        assert [bool(own) for own in larger.top(wide.index, among=7)] == list(wide[105].isna())
    assert larger.with_columns({7: {"u1": 1.0}}, replace=True).shape == (M, N + 1)
    with pytest.raises(ValueError, match="column 105 is known already"):
        predictor.with_columns({105: {"u1": 1.0}})
    with pytest.raises(TypeError, match=r"{column: {row: value}}"):
        predictor.with_columns([7])


def test_without_seen_it_predicts_the_same_and_can_be_told_the_pairs(solved, tmp_path):
    wide, train, _, predictor, _ = solved
    gaugeopt.save(predictor.without_seen(), tmp_path / "model")
    loaded, rows = gaugeopt.load(tmp_path / "model"), [*wide.index, "new"]
    for column in 105, 7:
        expected = predictor.predict(rows, column, unknown="effects")
        assert loaded.predict(rows, column, unknown="effects") == pytest.approx(expected)
    assert len(loaded.top("u3", N)) == N
    told = loaded.top(rows, excluding=train, unknown="effects")
    for own, expected in zip(told, predictor.top(rows, unknown="effects"), strict=True):
        assert dict(own) == pytest.approx(dict(expected))


def test_a_file_without_seen_does_not_depend_on_the_pairs(tmp_path):
    """One model is read through two tables, which meet their labels in different orders."""
    matrix, files = pd.DataFrame(np.add.outer([1.0, 2], [0, 0]), list("ab"), list("xy")), []
    for rows, columns in ("ab", "xy"), ("ba", "xy"):
        table = gaugeopt.observations({"r": list(rows), "c": list(columns), "v": [1, 1]}, *"rcv")
        predictor = table.predictor(matrix.loc[list(rows)].to_numpy())
        gaugeopt.save(predictor.without_seen(), tmp_path / "model")
        with np.load(tmp_path / "model") as archive:
            header = json.loads(archive["header"].tobytes())
            files.append({k: own.tolist() for k, own in archive.items() if k != "header"})
            files[-1] |= {key: own for key, own in header.items() if key != "ridges"}
    assert files[0] == files[1] and files[0]["seen_columns"] == []


def test_new_rows_under_another_loss_are_warned_of(solved):
    train, X = solved[1], cp.Variable((M, N))
    fit = cp.sum(cp.huber(train.residual(X + 50), 0.05))
    gaugeopt.solve(cp.Problem(cp.Minimize(fit + cp.normNuc(X))))
    with pytest.warns(UserWarning, match="only approximates"):
        train.predictor(X + 50).with_rows({"new": {100: 1.0}})


def test_new_rows_beside_fixed_row_means_are_warned_of(solved):
    wide, train, X = *solved[:2], cp.Variable((M, N))
    model = wide.mean(axis=1).to_numpy()[:, None] + X
    gaugeopt.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(train.residual(model)) + 6 * cp.normNuc(X)))
    )
    with pytest.warns(UserWarning, match="only approximates"):
        train.predictor(model).with_rows({"new": {100: 1.0}})


SERVER = """
import sys, gaugeopt
served = gaugeopt.load(sys.argv[1])
larger = served.with_rows({0: {100: 1}})
print(repr([float(served.predict("u3", 105)), served.top("u9", 3), larger.top(0)]))
"""


def test_another_process_gives_identical_predictions(solved, tmp_path):
    served = solved[3]
    gaugeopt.save(served, path := tmp_path / "model")
    expected = [
        float(served.predict("u3", 105)),
        served.top("u9", 3),
        served.with_rows({0: {100: 1}}).top(0),
    ]
    command = [sys.executable, "-c", SERVER, path]
    found = subprocess.check_output(command, cwd=Path(__file__).parents[3], text=True)
    assert found.strip() == repr(expected)


PARIS = zoneinfo.ZoneInfo("Europe/Paris")
LABELS = [
    *("1", "a\0", "\ud800", 1, 2**70, 2.5, np.inf, b"1", False, ("a", (1, None)), frozenset({1})),
    *(dt.date(2020, 1, 1), dt.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=PARIS), dt.time(1, 2)),
    *(
        dt.datetime(2021, 1, 1, 1),
        dt.timedelta(-1, 2, 3),
        decimal.Decimal("1.10"),
        uuid.UUID(int=5),
    ),
    *(np.int16(7), np.float32(0.1), np.datetime64("2019-01"), np.timedelta64(5, "ns")),
    *(pd.Timestamp("2022-07-01 00:00:00.000000001", tz=PARIS), pd.Timedelta(7)),
    *(pd.Period("2020Q3"), pd.Interval(0.5, 2.0)),
]


@pytest.mark.parametrize(
    "columns", [np.array([1, 2], "M8[ns]"), np.array(["x", "y"]), np.float32([1, 2])]
)
def test_a_file_keeps_the_types_of_its_labels(columns, tmp_path):
    lines = {"r": LABELS, "c": np.resize(columns, len(LABELS)), "v": np.ones(len(LABELS))}
    matrix = np.random.default_rng(0).normal(size=(len(LABELS), 2))
    gaugeopt.save(gaugeopt.observations(lines, *lines).predictor(matrix), tmp_path / "model")
    loaded = gaugeopt.load(tmp_path / "model")
    assert list(map(repr, loaded.row_labels)) == list(map(repr, LABELS))
    assert loaded.column_labels.dtype == columns.dtype
    assert [loaded.predict(label, columns[1]) for label in LABELS] == pytest.approx(matrix[:, 1])
    assert loaded.top("1")[0].label == columns[1]


def test_a_version_1_file_opens():
    """The file is kept as it was written, and every later version must open it."""
    loaded, day = gaugeopt.load(Path(__file__).parent / "predictor_1.npz"), dt.date(2020, 1, 1)
    assert loaded.predict(["ann", 7, ("a", day)], day) == pytest.approx([111, 122, 133])
    assert loaded.top("ann") == [(dt.date(2020, 1, 2), pytest.approx(109))]
    assert loaded.predict("new", day, unknown="effects") == pytest.approx(122)
    with pytest.warns(UserWarning, match="own columns.*only approximates"):
        assert loaded.with_columns({"new": {"ann": 100.0}}).shape == (3, 3)


def test_a_label_that_needs_pickle_is_named_and_the_old_file_kept(tmp_path):
    lines = {"r": [enum.Enum("Colour", "red").red], "c": [0], "v": [1.0]}
    (path := tmp_path / "model").write_text("old")
    with pytest.raises(TypeError, match="its type is Colour"):
        gaugeopt.save(gaugeopt.observations(lines, *lines).predictor(np.ones((1, 1))), path)
    assert path.read_text() == "old"


def test_damaged_and_newer_files_are_refused(solved, tmp_path):
    gaugeopt.save(solved[3], path := tmp_path / "model.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    for changed_header, changed_arrays, message in [
        ({"version": 3}, {}, "newer gaugeopt"),
        ({"row_labels": ["a"]}, {}, "damaged"),
        ({"row_labels": [["eval", "1"]] * M}, {}, "damaged"),
        ({}, {"seen_columns": arrays["seen_columns"] + N}, "damaged"),
        ({}, {"row_effects": np.zeros(3)}, "damaged"),
        ({}, {"column_average": np.zeros(1)}, "damaged"),
    ]:
        text = np.frombuffer(json.dumps(header | changed_header).encode(), np.uint8)
        np.savez(path, **arrays | changed_arrays | {"header": text})
        with pytest.raises(ValueError, match=message):
            gaugeopt.load(path)
