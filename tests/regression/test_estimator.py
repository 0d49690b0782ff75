"""scikit-learn's contract, and every kind of frame."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcat import MarginalRegression
from tests.regression.studies import study

pytestmark = pytest.mark.filterwarnings("error")

GRADES = ["none", "mild", "severe"]
ROWS = study(np.random.default_rng(0), 150, 3, 3, "cumulative_logits", gaps=0.1).assign(
    y=lambda rows: np.array(GRADES)[rows["y"]],
    id=lambda rows: "p" + rows["id"].astype(str),
    trt=lambda rows: np.array(["placebo", "drug"])[rows["trt"]],
    date=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * rows["time"], unit="D"),
)
MODEL = MarginalRegression(
    "y ~ trt + time + x", subject="id", time="date", measure="cumulative_logits", categories=GRADES
)


@pytest.fixture(scope="module")
def fitted():
    return clone(MODEL).fit(ROWS)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda rows: pl.from_pandas(rows).lazy(),
        pa.Table.from_pandas,
        lambda rows: rows.convert_dtypes(),
        lambda rows: rows.convert_dtypes(dtype_backend="pyarrow"),
        lambda rows: rows.set_index(["id", "date"]),
        lambda rows: rows.astype(object),
    ],
)
def test_every_kind_of_frame_gives_the_same_fit(convert, fitted):
    blank = ROWS.head(2).assign(y=None, x=np.nan)
    model = clone(MODEL).fit(convert(pd.concat([ROWS, blank], ignore_index=True)))
    pd.testing.assert_frame_equal(model.results_.summary_frame(), fitted.results_.summary_frame())
    assert model.predict_proba(convert(ROWS)) == pytest.approx(fitted.predict_proba(ROWS))
    assert model.score(convert(ROWS)) == pytest.approx(fitted.score(ROWS))


@pytest.mark.parametrize("convert", [pd.Series, np.asarray, list, pl.Series, pa.array])
def test_the_response_may_come_as_y(convert, fitted):
    X, y = ROWS.drop(columns="y"), convert(ROWS["y"].tolist())
    model = clone(MODEL).set_params(formula="trt + time + x").fit(X, y)
    pd.testing.assert_series_equal(model.results_.params, fitted.results_.params)
    assert model.score(X, y) == pytest.approx(fitted.score(ROWS))


def test_an_array_has_its_columns_by_position(fitted):
    X = ROWS[["id", "date", "trt", "time", "x"]].to_numpy()
    model = clone(MODEL).set_params(formula="x2 + x3 + x4", subject=0, time=1).fit(X, ROWS["y"])
    assert model.predict_proba(X) == pytest.approx(fitted.predict_proba(ROWS))
    with pytest.raises(ValueError, match="5 features"):
        model.predict(X[:, 1:])


def test_classes_are_sorted_so_that_the_score_is_scikit_learns_log_loss(fitted):
    chances, weights = fitted.predict_proba(ROWS), np.arange(len(ROWS)) % 3
    assert fitted.classes_.tolist() == sorted(GRADES)
    assert (fitted.predict(ROWS) == fitted.classes_[chances.argmax(axis=1)]).all()
    assert fitted.score(ROWS, sample_weight=weights) == pytest.approx(
        -log_loss(ROWS["y"], chances, sample_weight=weights)
    )


def test_dates_count_in_days():
    by_day, by_week = (
        clone(MODEL).set_params(time=time, method="ml", association="ar1").fit(ROWS).results_
        for time in ("date", "time")
    )
    assert by_day.association.iloc[0, 0] ** 7 == pytest.approx(by_week.association.iloc[0, 0])


def test_a_pickle_predicts_and_reports_and_the_data_are_left_alone():
    rows = ROWS.copy()
    model = clone(MODEL).set_params(formula="y ~ trt + bs(x, df=4) + sqrt(time)").fit(rows)
    pd.testing.assert_frame_equal(rows, ROWS)
    before = model.results_.predicted({"time": 1})
    rows.loc[:, "x"] = 0.0
    copy = pickle.loads(pickle.dumps(model))
    assert copy.predict_proba(ROWS) == pytest.approx(model.predict_proba(ROWS))
    assert str(copy.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(copy.results_.predicted({"time": 1}), before)


def test_a_failed_fit_leaves_no_stale_results():
    model = clone(MODEL).fit(ROWS)
    with pytest.raises(ValueError, match="one category"):
        model.fit(ROWS.assign(y="mild"))
    with pytest.raises(NotFittedError):
        model.predict(ROWS)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (ROWS.assign(trt="other"), "'other', which the fitted rows did not have"),
        (ROWS.assign(x=np.nan), "missing values.*'x'"),
        (ROWS.assign(x="high"), "needs numbers in column 'x'"),
        (ROWS.drop(columns="x"), "lacks 'x'"),
    ],
)
def test_rows_that_cannot_be_predicted_are_refused(rows, cause, fitted):
    with pytest.raises(ValueError, match=cause):
        fitted.predict_proba(rows)


def test_in_a_pipeline_with_routed_weights(fitted):
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scaler, clone(MODEL)).fit(ROWS.drop(columns="y"), ROWS["y"])
    assert pipeline.predict_proba(ROWS.drop(columns="y")) == pytest.approx(
        fitted.predict_proba(ROWS)
    )
    with config_context(enable_metadata_routing=True):
        doubled = make_pipeline(clone(MODEL)).fit(ROWS, sample_weight=np.full(len(ROWS), 2))
    assert doubled[-1].results_.nobs == 2 * len(ROWS)


def test_cross_validation_by_subject_finds_the_true_formula():
    folds, groups = GroupKFold(3), ROWS["id"]
    own = cross_val_score(MODEL, ROWS, groups=groups, cv=folds)
    theirs = cross_val_score(
        MODEL, ROWS, ROWS["y"], groups=groups, cv=folds, scoring="neg_log_loss"
    )
    assert own == pytest.approx(theirs)
    grid = {"formula": ["y ~ 1", MODEL.formula, "y ~ trt * C(time) + bs(x, df=6)"]}
    search = GridSearchCV(MODEL, grid, cv=folds).fit(ROWS, groups=groups)
    assert search.best_params_ == {"formula": MODEL.formula}


@pytest.mark.parametrize(("header", "remedy"), [("y;x", "sep=';'"), ("y ,x ", "str.strip")])
def test_a_misread_header_gets_its_remedy(header, remedy):
    with pytest.raises(ValueError, match=remedy):
        MarginalRegression("y ~ x").fit(pd.DataFrame(0, range(4), header.split(",")))
