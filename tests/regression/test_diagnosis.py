"""What a fit tells the user, in a warning and in its summary, and what it refuses."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from skcat import MarginalRegression
from skcat.exceptions import BoundaryWarning, DataWarning
from tests.regression.studies import fit, study

pytestmark = pytest.mark.filterwarnings("error")

BINARY = study(np.random.default_rng(0), 100)
ORDINAL = study(np.random.default_rng(0), 100, 4, 3, "cumulative_logits")
CUMULATIVE = {"measure": "cumulative_logits"}


def warned(category, pattern, rows, *formula, **options):
    with pytest.warns(category, match=pattern):
        results = fit(rows, *formula, **options)
    assert re.search(pattern, " ".join(str(results.summary()).split()))
    return results


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_a_fit_that_is_cut_short_says_so(method):
    results = warned(ConvergenceWarning, "did not converge", BINARY, method=method, max_iter=1)
    assert not results.converged


def test_dropout_that_depends_only_on_covariates_raises_no_alarm():
    rows = study(np.random.default_rng(0), 2000)
    leaves = np.random.default_rng(1).random(len(rows)) < 0.05 + 0.4 * (rows["x"] > 0) * rows["trt"]
    has_left = leaves.groupby(rows["id"]).cumsum() > leaves
    assert fit(rows[~has_left]).converged


def test_missing_the_next_visit_by_the_last_answer_is_seen_too():
    rows = study(np.random.default_rng(0), 200)
    skips = (rows["time"] == 1) & (rows["y"].shift() == 1)
    warned(DataWarning, "Dropout depends on the last answer", rows[~skips])


def test_few_subjects_are_pointed_to_a_correction_that_widens_the_intervals():
    few = BINARY.query("id < 16")
    plain = warned(DataWarning, "too few subjects.*16 subjects.*bias_reduced", few)
    assert (fit(few, cov_type="bias_reduced").bse > plain.bse).all()


def test_a_small_arm_among_many_subjects_is_few_subjects():
    rows = BINARY.assign(arm=(BINARY["id"] < 5).astype(int))
    warned(DataWarning, "arm rests in effect on [56] of the 100", rows, "y ~ arm + x")


def test_model_errors_that_ignore_the_subjects_warn():
    options = {"association": "independence", "cov_type": "model"}
    warned(DataWarning, "take a subject's answers as independent", BINARY, **options)


def test_a_collinear_column_is_named_and_left_out():
    rows = BINARY.assign(sum=2 * BINARY["x"] + BINARY["trt"])
    results = warned(DataWarning, "sum is a combination of trt, x", rows, "y ~ trt + x + sum")
    without = fit(rows, "y ~ trt + x").summary_frame()
    pd.testing.assert_frame_equal(results.summary_frame().drop("sum"), without)
    assert results.summary_frame().loc["sum"].isna().all()


def test_an_empty_cell_of_an_interaction_has_no_predicted_probability():
    rows = BINARY.assign(late=BINARY["time"] > 1).query("not (late and trt)")
    results = warned(DataWarning, "is all zero", rows, "y ~ trt * late", time=None)
    estimates = results.predicted({"trt": [0, 1], "late": [False, True]})["estimate"]
    assert estimates.isna().tolist() == [False] * 6 + [True] * 2


@pytest.mark.parametrize("options", [{"association": "independence"}, {"method": "ml"}])
def test_a_covariate_that_separates_some_answers_leaves_the_rest_estimated(options):
    rows = ORDINAL.assign(flag=((ORDINAL["y"] == 2) & (ORDINAL["id"] % 9 == 0)).astype(int))
    options = CUMULATIVE | options
    results = warned(BoundaryWarning, "separated by flag:", rows, "y ~ x + flag", **options)
    rest = fit(rows.query("flag == 0"), "y ~ x", time=None, **options).summary_frame()
    pd.testing.assert_frame_equal(results.summary_frame().drop("flag"), rest, atol=1e-4)
    assert results.summary_frame().loc["flag"].isna().all()


def test_complete_separation_names_its_cause_and_still_predicts():
    rows = BINARY.assign(marker=BINARY["y"] + 0.1 * BINARY["x"])
    model = MarginalRegression("y ~ trt + marker + time", subject="id")
    with pytest.warns(BoundaryWarning, match="separated by marker:"):
        model.fit(rows)
    assert model.results_.params.isna().all()
    assert (model.predict(rows) == rows["y"]).all()


@pytest.mark.parametrize("options", [{}, {"association": "independence"}, {"method": "ml"}])
def test_cumulative_probabilities_that_cross_warn_and_are_predicted_in_order(options):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1.6, 600)
    cuts = np.sort(np.column_stack([x - 1, 1 - x]) * (x < 1)[:, None], axis=1)
    rows = pd.DataFrame({"x": x, "y": (rng.logistic(size=(600, 1)) > cuts).sum(axis=1)})
    rows.loc[0, "x"], rows["id"] = 2.5, np.arange(600) // 3
    model = MarginalRegression("y ~ level:x", subject="id", **CUMULATIVE, **options)
    with pytest.warns(BoundaryWarning, match="cumulative probabilities cross"):
        model.fit(rows)
    assert model.converged_
    assert model.results_.bse.between(0.03, 0.3).all()
    with pytest.warns(BoundaryWarning, match="cross in 1 of 2 rows"):
        chances = model.predict_proba({"x": [0, 5]})
    assert chances.min() > 0
    assert chances.sum(axis=1) == pytest.approx(1)


def test_answers_that_never_change_put_the_correlation_at_its_bound():
    rows = ORDINAL.assign(y=ORDINAL.groupby("id")["y"].transform("first")).query("id < 40")
    warned(BoundaryWarning, "upper bound", rows, "y ~ trt", method="ml", **CUMULATIVE)


def test_rows_that_lack_a_covariate_are_counted_and_dropped():
    with pytest.warns(DataWarning, match="4 of 400 rows lack a covariate.*'x' in 4"):
        results = fit(BINARY.assign(x=BINARY["x"].mask(BINARY["id"] == 3), unused=np.nan))
    assert results.params.tolist() == pytest.approx(fit(BINARY.query("id != 3")).params.tolist())


def test_text_answers_need_their_order_and_a_declared_one_may_be_absent():
    rows = ORDINAL.assign(y=np.array(["none", "mild", "severe"])[ORDINAL["y"]])
    with pytest.warns(DataWarning, match="order of the categories matters"):
        fit(rows, **CUMULATIVE)
    order = {"y": ["none", "mild", "severe", "fatal"]}
    results = warned(
        DataWarning, "No answer to 'y' is 'fatal'", rows, categories=order, **CUMULATIVE
    )
    assert results.params.tolist() == pytest.approx(fit(ORDINAL, **CUMULATIVE).params.tolist())


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (pd.concat([BINARY, BINARY.iloc[[6]]]), {}, "id=1 has more than one row at time=2"),
        (BINARY.assign(y=1), {}, "only one category"),
        (BINARY.assign(y=np.nan), {}, "only missing values"),
        (BINARY.assign(y=BINARY["x"]), {}, "continuous response"),
        (BINARY.assign(x=np.nan), {}, "Every row with an answer lacks a covariate"),
        (BINARY.assign(x=np.inf), {}, "'x' is infinite"),
        (BINARY.assign(id=BINARY["id"].mask(BINARY["id"] == 1)), {}, "Row 4 has a missing value"),
        (BINARY.head(0), {}, "no rows"),
        (BINARY.drop(columns="y"), {}, "lacks the response 'y'"),
        (BINARY, {"subject": "patient"}, "Unknown variable 'patient'"),
        (BINARY, {"sample_weight": BINARY["time"]}, "constant within a subject"),
        (BINARY, {"sample_weight": -BINARY["trt"]}, "negative"),
        (BINARY, {"categories": [0, 2]}, "not among its categories"),
        (BINARY, {"association": "ar1", "time": None}, "needs time="),
        (BINARY.assign(time=BINARY["x"]), {"association": "unstructured"}, "distinct times"),
        (BINARY, {"association": "unstructured", "method": "ml"}, "has no association="),
        (ORDINAL, {"association": "ar1"} | CUMULATIVE, "is for two categories"),
        (ORDINAL, {"method": "ml"}, "as unordered"),
        (BINARY, {"measure": "mean"}, "measure must be one of"),
        (BINARY, {"method": "wls"}, "method must be one of"),
        (BINARY, {"cov_type": "HC1"}, "cov_type must be one of"),
        (BINARY, {"tol": -1}, "tol must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(rows, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(rows, **options)


def test_a_group_that_was_observed_is_predicted_despite_collinearity():
    rows = BINARY.assign(g=np.array(list("abc"))[BINARY["id"] % 3])
    rows["region"] = rows["g"].map({"a": "N", "b": "N", "c": "S"})
    results = warned(DataWarning, "collinear", rows, "y ~ x + g + region")
    found = results.predicted({"g": "a", "region": ["N", "S"]})["estimate"]
    expected = fit(rows, "y ~ x + g").predicted({"g": "a"})["estimate"]
    assert found.tolist() == pytest.approx([*expected, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("method", ["ml", "gee"])
def test_model_errors_far_below_the_sandwich_warn(method):
    rng = np.random.default_rng(0)
    who, day = np.indices((150, 8)).reshape(2, -1)
    logits = rng.normal(0, 2, 150)[who] + rng.normal(0, 1.2, 150)[who] * day
    rows = pd.DataFrame({"id": who, "time": day, "y": rng.logistic(logits) > 0})
    options = {"formula": "y ~ time", "method": method}
    with pytest.warns(DataWarning, match="error of time is 1.* times the model's.*'robust'"):
        own = fit(rows, cov_type="model", **options)
    assert fit(rows, cov_type="robust", **options).bse["time"] > 1.2 * own.bse["time"]


def matched_sets(n_sets, n_cases, n_controls):
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(n_sets, n_cases + n_controls))
    is_case = (x + rng.gumbel(size=x.shape)).argsort().argsort() >= n_controls
    sets = np.indices(x.shape)[0]
    return pd.DataFrame({"id": sets.ravel(), "x": x.ravel(), "y": is_case.ravel()})


@pytest.mark.parametrize(("n_cases", "n_controls"), [(1, 1), (1, 4), (2, 3)])
def test_matched_sets_are_sent_to_conditional_logistic_regression(n_cases, n_controls):
    rows = matched_sets(60, n_cases, n_controls)
    warned(DataWarning, "matched sets.*ConditionalLogit", rows, "y ~ x", time=None)
    with pytest.warns(UserWarning) as caught:
        MarginalRegression("y ~ x + C(id)", method="ml").fit(rows)
    assert re.search("C.id. has a parameter for every.*ConditionalLogit", str(caught[-1].message))


def test_first_events_and_a_change_in_nearly_all_are_not_matched_sets():
    rng = np.random.default_rng(0)
    who, time = np.indices((200, 30)).reshape(2, -1)
    ends = rng.geometric(0.3, 200)[who] - 1
    rows = pd.DataFrame({"id": who, "time": time, "y": time == ends})[time <= ends]
    with pytest.warns(DataWarning, match="Dropout"):
        assert fit(rows, "y ~ time", association="independence").converged
    pairs = pd.DataFrame({"id": np.arange(600) // 2, "time": np.arange(600) % 2})
    pairs["y"] = pairs["time"] ^ (rng.random(600) < 0.03)
    assert fit(pairs, "y ~ time", time=None).converged
