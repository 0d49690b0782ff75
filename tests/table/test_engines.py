"""Every library's frame gives the table that pandas' gives, whatever it does not promise."""

import sys

import numpy as np
import pandas as pd
import pytest

from skcat import SupplementedMarginsModel, Table, TableClassifier, stats
from tests.table.test_records import ENGINES, convert

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
duckdb, dd = pytest.importorskip("duckdb"), pytest.importorskip("dask.dataframe")

pytestmark = pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")

LEVELS = ["low", "mid", "high"]


@pytest.mark.parametrize("n_partitions", [1, 3])
def test_dasks_unknown_categories_have_no_order(n_partitions):
    b = np.repeat([1, 2, 1, 2, 1, 2], [25, 5, 5, 25, 15, 15])
    frame = pd.DataFrame({"a": np.repeat([3, 1, 2], 30), "b": b})
    X = dd.from_pandas(frame, n_partitions).astype({"a": "category"})
    test = stats.mantel_haenszel(X, kind="correlation")
    assert test.statistic == pytest.approx(89 * frame.a.corr(frame.b) ** 2)
    classifier = TableClassifier().fit(X[["a"]], b)
    assert classifier.results_.observed.index.unique("a").tolist() == [1, 2, 3]
    known = dd.from_pandas(frame.astype({"a": pd.CategoricalDtype([2, 3, 1])}), n_partitions)
    assert Table.from_records(known).categories["a"] == [2, 3, 1]


@pytest.mark.parametrize("engine", ENGINES)
def test_any_column_name(engine):
    names = ["Sat.level", 'say "a"', "^a.*$", "*", "total", "key0", "n.rows"]
    frame = pd.DataFrame([[0, 1, 0, 1, 0, 1, 2], [1, 1, 0, 0, 1, 0, 3]], columns=names)
    X = duckdb.from_arrow(pa.table(frame)) if engine == "duckdb" else convert(frame, engine)
    expected = Table.from_records(frame, "n.rows").to_frame(occupied=True)
    pd.testing.assert_frame_equal(Table.from_records(X, "n.rows").to_frame(occupied=True), expected)
    assert Table.from_long(X, subject="Sat.level", time="^a.*$", response="*").shape == (2,)


def test_dasks_integer_column_names():
    X = dd.from_pandas(pd.DataFrame([[0, 1, 2], [1, 1, 3]], columns=[2, 0, 1]), 1)
    assert Table.from_records(X, 1).to_numpy().tolist() == [[2], [3]]
    assert SupplementedMarginsModel().fit_transform(X, sample_weight=1).columns.tolist() == [
        2,
        0,
        1,
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_blank_line_does_not_erase_its_group(engine):
    frame = pd.DataFrame({"a": [1, None, None, 2], "n": [1, None, 5, 2]})
    assert Table.from_records(convert(frame, engine), "n").total == 8


def test_nor_does_a_count_that_is_nan_and_not_null():
    frame = pl.DataFrame({"a": [1, None, None, 2], "n": [1.0, np.nan, 5, 2]})
    for X in (frame.lazy(), duckdb.from_arrow(frame.to_arrow())):
        assert Table.from_records(X, "n").total == 8


@pytest.mark.parametrize("n_copies", [1, 15_000])
def test_arrow_chunks_with_different_dictionaries(n_copies):
    parts = [pa.array(x * n_copies).dictionary_encode() for x in (["u", "v"], ["w", "u"])]
    table = Table.from_records(pa.table({"a": pa.chunked_array(parts)}))
    assert table.to_frame().set_index("a")["count"].div(n_copies).tolist() == [2, 1, 1]
    ordered = pa.array(pd.Categorical(LEVELS * 2 * n_copies, LEVELS, ordered=True))
    assert Table.from_records(pa.record_batch({"a": ordered})).categories == {"a": LEVELS}


@pytest.mark.parametrize("has_arrow", [True, False])
def test_duckdbs_enum_keeps_its_order(has_arrow, monkeypatch):
    if not has_arrow:
        monkeypatch.setattr(
            sys.modules["skcat._table.reading.engines"], "find_spec", lambda name: None
        )
    rows = "(values ('high', 1), ('low', 2), ('mid', null), (null, 1)) t(a, b)"
    X = duckdb.sql(f"select a::enum('low', 'mid', 'high') a, b from {rows}")
    expected = {"a": LEVELS, "b": [1, 2]}
    assert Table.from_records(X).categories == expected
    assert Table.from_records(SupplementedMarginsModel().fit_transform(X)).categories == expected
    classifier = TableClassifier().fit(X.limit(3).select("a"), [0, 1, 0])
    assert classifier.results_.observed.index.unique("a").tolist() == LEVELS


@pytest.mark.parametrize(
    "y",
    [
        pl.Series(LEVELS * 4, dtype=pl.Enum(LEVELS)),
        pa.chunked_array([pa.array(pd.Categorical(LEVELS * 4, LEVELS, ordered=True))]),
        pa.array(pd.Categorical(LEVELS * 4, LEVELS, ordered=True)),
        pd.Categorical(LEVELS * 4, LEVELS, ordered=True),
    ],
    ids=type,
)
def test_a_target_keeps_its_order(y):
    model = TableClassifier().fit(pl.DataFrame({"x": [0, 1] * 6}), y)
    assert model.results_.observed.index.unique("y").tolist() == LEVELS
