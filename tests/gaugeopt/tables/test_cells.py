"""What counts as a value in a table, and what is a label or no real number."""

import datetime
import io
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gaugeopt

DAYS = [datetime.date(2020, 5, 1), datetime.date(2020, 5, 2)]
HOUR = datetime.timedelta(hours=1)
NOT_REAL = {
    "times": pd.Series(pd.to_datetime(DAYS)),
    "times with a zone": pd.Series(pd.to_datetime(DAYS, utc=True)),
    "categorical times": pd.Series(pd.to_datetime(DAYS), dtype="category"),
    "periods": pd.Series(pd.period_range("2020", periods=2, freq="M")),
    "Arrow dates": pd.Series(DAYS, dtype="date32[pyarrow]"),
    "NumPy times as objects": pd.Series([np.datetime64(5, "ns"), 1.0], dtype=object),
    "complex": pd.Series([1j, 2]),
    "categorical complex": pd.Series([1j, 2], dtype="category"),
    "complex objects": pd.Series([np.complex64(1j), None], dtype=object),
    "a duration and a number": pd.Series([HOUR, 1], dtype=object),
    "Polars dates": pl.Series(DAYS),
    "Polars times of day": pl.Series([datetime.time(1), datetime.time(2)]),
    "Polars pairs": pl.Series([[1, 2], [3, 4]], dtype=pl.Array(pl.Int64, 2)),
    "PyArrow dates": pa.array(DAYS),
}
REAL = {
    "booleans": pd.Series([True, None], dtype="boolean"),
    "integers": pd.Series([1, None], dtype="Int8"),
    "categorical": pd.Series([1, None], dtype="category"),
    "sparse": pd.Series([1, np.nan], dtype="Sparse[float]"),
    "objects": pd.Series([Decimal(1), pd.NA]),
    "Polars booleans": pl.Series([True, None]),
    "Polars decimals": pl.Series([Decimal(1), None]),
    "PyArrow booleans": pa.array([True, None]),
}


def table_with(column, **others):
    makers = {pd.Series: pd.DataFrame, pl.Series: pl.DataFrame}
    return makers.get(type(column), pa.table)({**others, "v": column})


def long(column):
    return gaugeopt.observations(table_with(column, r=[1, 2], c=[1, 2]), "r", "c", "v")


def wide(column):
    return gaugeopt.observations(table_with(column, a=[0.5, 1.5]))


@pytest.mark.parametrize("read", [long, wide])
@pytest.mark.parametrize("kind", NOT_REAL)
def test_what_is_no_real_number_is_refused_with_its_column(kind, read):
    with pytest.raises(ValueError, match="column 'v' must hold real numbers"):
        read(NOT_REAL[kind])


@pytest.mark.parametrize("kind", REAL)
def test_real_numbers_of_any_type_are_read_with_their_gaps(kind):
    assert long(REAL[kind]).values.tolist() == [1]
    assert wide(REAL[kind]).values.tolist() == [0.5, 1, 1.5]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_wide_table_holds_one_kind_in_one_unit(make):
    for column, kind in ([HOUR, HOUR], "durations"), (["11", "12"], "text"):
        with pytest.raises(ValueError, match=f"{kind} in the column 'v'|'v' must hold real"):
            gaugeopt.observations(make({"v": column, "a": [0.5, 1.5]}))
    units = {"a": np.array([1, "NaT"], "m8[ms]"), "b": np.array([2, 3], "m8[us]")}
    assert gaugeopt.observations(make(units)).values.tolist() == [1000, 2, 3]


def test_new_rows_and_models_take_only_real_numbers():
    table = gaugeopt.observations(np.eye(2))
    for value in np.complex128(1j), np.datetime64("2020"):
        with pytest.raises(ValueError, match="real numbers"):
            table.predictor(np.eye(2)).with_rows({"new": {0: value}})
    with pytest.raises(ValueError, match="real numbers"):
        table.predict(pd.DataFrame(1j * np.eye(2)))


RATINGS = {"a": [1, 5, 3, 3, 2, 4], "b": [4.5, None, 1.0, 2.0, None, 3.0]}


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        (None, [3, 1, 4, 15, 9, 2]),
        ("index", [3, 1, 4, 15, 9, 2]),
        ("userId", [1, 1, 2, 2, 3, 3]),
        ("guest", [1, 2, 4, 7, 8, 9]),
        ("guest", [2, 1, 4, 3, 6, 5]),
        ("day", [20200503, 20200101, 20200707, 20200202, 20200909, 20200404]),
    ],
)
def test_a_column_of_labels_is_not_read_as_values_in_silence(read, name, labels):
    table = pd.DataFrame(RATINGS, pd.Index(labels, name=name))
    is_sure = name in (None, "userId")
    expected = partial(pytest.raises, ValueError) if is_sure else partial(pytest.warns, UserWarning)
    for saved in read(io.StringIO(table.to_csv())), pa.Table.from_pandas(table):
        with expected(match=r"labels.*set_index"):
            gaugeopt.observations(saved)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "columns",
    [
        RATINGS,
        {"dose": [1.0, 2, 3, 4, 5, 6], **RATINGS},
        {"a": [1, 2, 3, 4, 5, 6], "b": [2, 4, 6, 8, 10, 12]},
        {"apple": [0, 2, 0], "index": [1, 0, 0], "user": [0, 0, 3]},
        {"ID-9": [1, 2, 1], "ID-10": [5, 3, 3], "ID-11": [4, 4, 2]},
        {"level_1": [1, 2, 1], "level_2": [5, 3, 3], "level_3": [4, 4, 2]},
    ],
)
@pytest.mark.filterwarnings("error")
def test_values_that_resemble_labels_are_kept(make, columns):
    expected = np.array(list(columns.values()), float).T
    assert gaugeopt.observations(make(columns)).values.tolist() == expected[expected >= 0].tolist()


@pytest.mark.parametrize(
    "labels",
    [(7, "7"), (7.0, "007"), (True, "true"), (b"a", "a"), (pd.Timestamp(DAYS[0]), "2020-05-01")],
)
def test_a_label_beside_its_own_text_is_warned_of(labels):
    with pytest.warns(UserWarning, match="or in type"):
        found = gaugeopt.observations({"r": labels, "c": [1, 1], "v": [1, 2]}, "r", "c", "v")
    assert found.shape == (2, 1)
