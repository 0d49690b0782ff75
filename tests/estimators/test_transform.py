"""The likeliest completion, in the user's own kind of frame."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from skcat import LoglinearModel, SupplementedMarginsModel, Table

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

# The likeliest cell is (0, 0), though each variable's likeliest label is 1.
COUNTS = np.array([[10, 0, 1], [0, 8, 7], [1, 6, 2]])


def fitted(labels=(0, 1, 2), counts=COUNTS, **options):
    table = Table(counts, ["a", "b"], {"a": list(labels), "b": list(labels)})
    return SupplementedMarginsModel(**options).fit(table)


def test_the_completion_is_joint():
    X = pd.DataFrame({"a": [None, 1, None, 2], "b": [None, None, 2, 0]})
    assert fitted().transform(X).to_numpy().tolist() == [[0, 0], [1, 1], [1, 2], [2, 0]]


def test_against_a_search_of_every_completion():
    rng = np.random.default_rng(0)
    model = SupplementedMarginsModel(LoglinearModel(".**2")).fit(Table(rng.gamma(2, 9, (2, 3, 4))))
    cells = np.array(list(np.ndindex(2, 3, 4)))
    X = np.where(rng.random((72, 3)) < 0.5, np.nan, np.tile(cells, (3, 1)))
    fits = (np.isnan(X[:, None]) | (X[:, None] == cells)).all(axis=2)
    best = np.where(fits, model.score_samples(cells), -np.inf).argmax(axis=1)
    assert np.array_equal(model.transform(X), cells[best])


@pytest.mark.parametrize("smoothing", [0, 1])
def test_never_a_structural_zero(smoothing):
    counts = np.array([[0, 0, 0], [3, 8, 7], [1, 6, 2]])
    model = fitted(counts=counts, structural_zeros=[(0, 0), (0, 1)], smoothing=smoothing)
    assert model.transform(pd.DataFrame({"a": [0], "b": [None]})).b.tolist() == [2]
    model = fitted(counts=counts, structural_zeros=[(0, 0), (0, 1), (0, 2)], smoothing=smoothing)
    with pytest.raises(ValueError, match=r"Row 1 \(a=0, b=NaN\) fits only structural zeros"):
        model.transform(pd.DataFrame({"a": [1, 0], "b": [None, None]}))


def test_an_unknown_label_stays_and_is_summed_out():
    X = pd.DataFrame({"a": [9, 0], "b": [None, 9]})
    assert fitted().transform(X).to_numpy().tolist() == [[9, 1], [0, 9]]


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ((0, 1, 2), "float64"),
        ((0.1, 0.2, 0.3), "float32"),
        ((0, 1, 2), "Int8"),
        ((0, 1, 2), "int64[pyarrow]"),
        ("xyz", object),
        ("xyz", "string"),
        ("xyz", pd.CategoricalDtype(list("zyx"), ordered=True)),
        (tuple(pd.date_range("2020", periods=3)), "datetime64[ns]"),
    ],
)
def test_pandas_keeps_its_index_and_dtypes(labels, dtype):
    x, y, z = labels
    X = pd.DataFrame({"a": [x, y, None], "b": [None, z, y]}, index=[5, 5, 2]).astype(dtype)
    before = X.copy()
    expected = pd.DataFrame({"a": [x, y, y], "b": [x, z, y]}, index=[5, 5, 2]).astype(dtype)
    assert_frame_equal(fitted(labels).transform(X), expected)
    assert_frame_equal(X, before)


def test_a_dtype_widens_if_it_must():
    model = fitted(["007", "yes", "no"])
    X = pd.DataFrame({"a": pd.Categorical(["007", None]), "b": [np.nan, np.nan]})
    assert model.transform(X).to_numpy().tolist() == [["007", "007"]] * 2
    X = pd.DataFrame({"a": pd.Categorical(["007", None]), "b": ["no", "no"]})
    assert model.transform(X).a.cat.categories.tolist() == ["007", "yes"]
    with pytest.warns(UserWarning, match="feature names"):
        assert model.transform(np.array([["no", ""]])).tolist() == [["no", "yes"]]


def test_labels_are_spelled_as_the_column_has_them():
    X = pd.DataFrame({"a": ["1", "1"], "b": ["1", " "]})
    assert fitted().transform(X).b.tolist() == ["1", "1"]


def test_an_array_gives_an_array():
    X = np.array([[0, 0], [1, 1], [1, np.nan]], dtype=np.float32)
    filled = SupplementedMarginsModel().fit_transform(X)
    assert filled.dtype == X.dtype and filled[2, 1] == 1 and np.isnan(X[2, 1])
    masked = SupplementedMarginsModel().fit_transform(np.ma.masked_invalid(X))
    assert masked.tolist() == filled.tolist()


@pytest.mark.parametrize(
    ("labels", "make"),
    [
        ((0, 1, 2), lambda d: pl.DataFrame(d).cast(pl.Int8)),
        ((0, 1, 2), lambda d: pl.DataFrame(d).cast(pl.Float64)),
        ("xyz", pl.DataFrame),
        ("xyz", lambda d: pl.DataFrame(d).cast(pl.Categorical)),
        ("xyz", lambda d: pl.DataFrame(d).cast(pl.Enum(list("zyx")))),
        ((0, 1, 2), pa.table),
        ("xyz", pa.table),
    ],
)
def test_other_frames_keep_their_kind(labels, make):
    x, y, z = labels
    filled = fitted(labels).transform(make({"b": [None, z, y], "a": [x, y, None]}))
    expected = make({"a": [x, y, y], "b": [x, z, y]})
    assert filled.equals(expected) and filled.schema == expected.schema


def test_a_column_of_nulls_takes_the_labels_type():
    for make in (pl.DataFrame, pa.table):
        filled = fitted("xyz").transform(make({"a": ["x"], "b": [None]}))
        assert filled.equals(make({"a": ["x"], "b": ["x"]}))


@pytest.mark.parametrize("by_formula", [False, True])
def test_a_count_column_passes_through(by_formula):
    X = pd.DataFrame({"a": list("xxyyx"), "n": [1, 9, 4, 4, 2], "b": [*"uvuv", None]})
    model = SupplementedMarginsModel(LoglinearModel("n ~ a*b") if by_formula else None)
    filled = model.fit_transform(X, sample_weight=None if by_formula else "n")
    assert_frame_equal(filled, X.fillna("v"))
    assert model.get_feature_names_out().tolist() == ["a", "n", "b"]
    assert_frame_equal(model.transform(X[["a", "b"]]), filled[["a", "b"]])


def test_set_output_and_names():
    X = pd.DataFrame({"b": [None, 2], "a": [2, 1]}, index=["p", "q"])
    model = fitted().set_output(transform="pandas")
    assert model.transform(X).to_dict() == {"a": {"p": 2, "q": 1}, "b": {"p": 1, "q": 2}}
    assert model.set_output(transform="polars").transform(X).rows() == [(2, 1), (1, 2)]
    with pytest.raises(ValueError, match="input_features is not equal"):
        model.get_feature_names_out(["b", "a"])
    model = SupplementedMarginsModel().set_output(transform="pandas")
    assert model.fit_transform(np.array([[0, 1], [0, np.nan]])).columns.tolist() == ["x0", "x1"]
    assert model.get_feature_names_out(["p", "q"]).tolist() == ["p", "q"]


def test_a_table_too_large_to_list():
    chain = (np.random.default_rng(0).random((300, 60)) < 0.1).cumsum(axis=1) % 2
    model = SupplementedMarginsModel(LoglinearModel([(j, j + 1) for j in range(59)])).fit(chain)
    row = np.ones((1, 60))
    row[0, [20, 21, 50]] = np.nan
    assert (model.transform(row) == 1).all()
    row[0, 1:] = np.nan
    assert (model.transform(row)[0, :3] == 1).all()
    with pytest.raises(ValueError, match="past the limit"):
        SupplementedMarginsModel().fit(chain).transform(row)
