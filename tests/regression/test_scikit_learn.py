"""What scikit-learn's tools assume of a classifier, and do to its y."""

import numpy as np
import pytest
from sklearn.ensemble import VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict, cross_val_score
from sklearn.multiclass import OneVsRestClassifier

from skcat import MarginalRegression
from skcat.exceptions import DataWarning
from tests.regression.studies import study

pytestmark = pytest.mark.filterwarnings("error")

GRADES = ["low", "mid", "high"]
ROWS = study(np.random.default_rng(0), 300, 1, 3, "cumulative_logits").assign(
    grade=lambda rows: np.array(GRADES)[rows["y"]]
)
ORDERED = {"measure": "cumulative_logits", "categories": GRADES}
COVARIATES = ROWS[["trt", "x"]]


def test_numbers_as_text_are_sorted_as_text():
    y = np.where(ROWS["y"] > 0, "10", "5")
    own, theirs = (
        cross_val_score(model, ROWS[["x"]], y, scoring="roc_auc", cv=2)
        for model in (MarginalRegression("x"), LogisticRegression())
    )
    assert own == pytest.approx(theirs)


def test_a_declared_order_survives_the_recoding_of_y():
    options = {"method": "predict_proba", "cv": 2}
    model = MarginalRegression("grade ~ trt + x", **ORDERED)
    expected = cross_val_predict(model, ROWS, ROWS["grade"], **options)
    with pytest.warns(DataWarning, match="stand for 'high', 'low', 'mid'"):
        found = cross_val_predict(
            MarginalRegression("trt + x", **ORDERED), COVARIATES, ROWS["grade"], **options
        )
    by_number = MarginalRegression("trt + x", measure="cumulative_logits")
    in_order = cross_val_predict(by_number, COVARIATES, ROWS["y"], **options)
    assert found == pytest.approx(expected)
    assert found == pytest.approx(in_order[:, [2, 0, 1]])


def test_a_recoded_y_names_the_classes_of_the_formulas_response():
    model = MarginalRegression("grade ~ trt + x", **ORDERED)
    voted = VotingClassifier([("only", model)]).fit(ROWS, ROWS["grade"]).predict(ROWS)
    assert (voted == model.fit(ROWS).predict(ROWS)).all()


def test_a_y_that_is_not_the_formulas_response_warns():
    with pytest.warns(DataWarning, match="y is not the response 'y'.*leave 'y ~' out"):
        OneVsRestClassifier(MarginalRegression("y ~ x")).fit(ROWS, ROWS["y"])
    remedy = OneVsRestClassifier(MarginalRegression("x")).fit(ROWS, ROWS["y"])
    theirs = OneVsRestClassifier(LogisticRegression(C=1e9)).fit(ROWS[["x"]], ROWS["y"])
    assert remedy.predict_proba(ROWS) == pytest.approx(theirs.predict_proba(ROWS[["x"]]), abs=1e-3)


def test_frames_and_arrays_are_matched_by_position():
    from_frame = MarginalRegression("x + trt").fit(COVARIATES, ROWS["y"])
    from_array = MarginalRegression("x1 + x0").fit(COVARIATES.to_numpy(), ROWS["y"])
    expected = from_frame.predict_proba(COVARIATES)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert from_frame.predict_proba(COVARIATES.to_numpy()) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="fitted without feature names"):
        assert from_array.predict_proba(COVARIATES) == pytest.approx(expected)
