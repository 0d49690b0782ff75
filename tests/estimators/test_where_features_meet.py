"""What one feature advises or refuses must hold when another is in use."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from skcat import (
    LatentClassModel,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalRegression,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
    TableClassifier,
    stats,
)
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.plotting import plot_margins

ITEMS = list("abcd")
QUICK = {"n_init": 2, "random_state": 0}


def answers(n=300):
    """Four items of two classes, which depend on `x`, and a sampling weight `w`."""
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=n)
    is_high = rng.random(n) < 0.2 + 0.2 * x
    items = {item: rng.binomial(1, np.where(is_high, 0.8, 0.2)) for item in ITEMS}
    return pd.DataFrame({**items, "x": x, "w": rng.uniform(1, 3, n)})


def repeated_answers():
    """Three answers from each subject, and none that is 1 where `group` is 2."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(150), 3)
    group = subject % 3
    y = (rng.normal(size=150)[subject] + rng.normal(size=450) > 0) & (group < 2)
    return pd.DataFrame({"y": y, "group": group, "id": subject, "w": 1.0 + subject % 2})


def test_an_item_as_the_outcome_warns_of_its_bias():
    X = answers()[[*ITEMS, "x"]]
    model = LatentClassModel(covariates="x", **QUICK).fit(X)
    for y in "a", X["a"]:
        with pytest.warns(DataWarning, match="'a' is one of the items"):
            model.outcome(X, y)


@pytest.mark.filterwarnings("error")
def test_a_covariate_as_the_outcome_does_not_warn():
    X = answers()[[*ITEMS, "x"]]
    LatentClassModel(covariates="x", **QUICK).fit(X).outcome(X, "x")


def test_a_classifier_refuses_covariates_when_it_is_fitted():
    X = answers()
    classifier = TableClassifier(LatentClassModel(covariates="x", **QUICK))
    with pytest.raises(ValueError, match="cannot have covariates="):
        classifier.fit(X[["b", "c", "d", "x"]], X["a"])


def test_a_bootstrap_between_covariates_names_a_test_that_works():
    X = answers()
    plain = LatentClassModel(**QUICK).fit(X[ITEMS]).results_
    wider = LatentClassModel(covariates="x", **QUICK).fit(X[[*ITEMS, "x"]]).results_
    with pytest.raises(ValueError, match=r"different covariates.*compare_lr_test"):
        plain.bootstrap(5, against=wider)
    assert wider.compare_lr_test(plain).df == 1


def test_a_survey_is_imputed_from_its_rows():
    X = answers()[["a", "b", "w"]]
    X["b"] = X["b"].mask(X.index % 5 == 0)
    survey = Table.from_survey(X, weights="w")
    model = SupplementedMarginsModel().fit(survey)
    for fill in model.impute, model.transform:
        with pytest.raises(ValueError, match=r"rows that were given to Table\.from_survey"):
            fill(survey)
    assert model.impute(X[["a", "b"]], 1, 0)[0].notna().all(axis=None)


def test_a_summary_says_that_replicate_weights_have_no_bootstrap():
    X = answers()[["a", "b", "w"]]
    replicates = {f"r{k}": X["w"] * (X.index % 10 != k) / 0.9 for k in range(10)}
    design = {"replicates": list(replicates), "replicate_scale": 0.9}
    with_replicates = Table.from_survey(X.assign(**replicates), weights="w", **design)
    for survey in with_replicates, Table.from_survey(X, weights="w"):
        text = " ".join(str(LoglinearModel().fit(survey).summary()).split())
        assert ("The bootstrap needs the clusters" in text) == (survey is with_replicates)


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_separation_names_an_interval_that_the_method_has(method):
    model = MarginalRegression("y ~ C(group)", subject="id", method=method)
    with pytest.warns(BoundaryWarning, match="separated") as caught:
        results = model.fit(repeated_answers()).results_
    advice = " ".join(str(each.message) for each in caught)
    interval = re.search(r"conf_int\(interval='(\w+)'\)", advice)[1]
    lower, upper = results.conf_int(interval=interval).iloc[-1]
    assert lower == -np.inf
    assert -10 < upper < 0


def test_a_survey_without_qic_is_not_sent_to_aic():
    model = MarginalRegression("y ~ group", subject="id", method="ml", survey={"weights": "w"})
    with pytest.raises(AttributeError, match="Use wald_test"):
        _ = model.fit(repeated_answers()).results_.qic


def test_a_regression_is_told_that_it_is_no_model_of_a_table():
    X = answers()[ITEMS]
    regression = MarginalRegression("a ~ b")
    with pytest.raises(TypeError, match="model of a table"):
        SupplementedMarginsModel(regression).fit(X)
    with pytest.raises(TypeError, match="model of a table"):
        LoglinearModel().fit(X).results_.compare_lr_test(regression.fit(X).results_)


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_pooling_matches_classes_whose_covariate_patterns_differ():
    """Imputed covariates give each fit its own patterns, and here the larger class changes."""
    X = answers(600)[[*ITEMS, "x"]]
    subsets = X[X["x"] < 3], X[X["x"] > 0], X[X["x"] > 1]
    fits = [LatentClassModel(covariates="x", **QUICK).fit(rows).results_ for rows in subsets]
    slopes = np.array([fit.params["class[1]:x"] for fit in fits])
    assert slopes[0] > 0 > slopes[1]
    pooled = stats.pool(fits)["estimate"]
    assert pooled["class[1]:x"] == pytest.approx(np.abs(slopes).mean())


def test_class_shares_are_drawn_along_a_date():
    X = answers()[ITEMS]
    days = X.index % 20
    curves = []
    for when in days, pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"):
        results = LatentClassModel(covariates="when", **QUICK).fit(X.assign(when=when)).results_
        ax = plot_margins(results, ax=Figure().subplots())
        curves.append(ax.lines[0].get_ydata())
    assert curves[1] == pytest.approx(curves[0], abs=1e-6)
    assert ax.get_xticklabels()[0].get_text() == "2020-01-01"


def test_the_stratum_of_a_survey_can_be_a_covariate():
    X = answers()
    model = LatentClassModel(covariates="C(x)", **QUICK)
    found = model.fit(Table.from_survey(X, weights="w", stratum="x")).results_.membership
    with_copy = Table.from_survey(X.assign(copy=X["x"]), weights="w", stratum="copy")
    pd.testing.assert_frame_equal(found, model.fit(with_copy).results_.membership, atol=1e-6)


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_corrected_shares_may_all_be_out_of_range():
    X = answers()[ITEMS]
    model = LatentClassModel(**QUICK).fit(X)
    with pytest.warns(DataWarning, match="outside 0 and 1"):
        shares = model.outcome(X, model.predict(X) == 1)
    assert not shares["estimate"].between(0, 1).any()


def test_separation_under_a_log_link_with_no_intercept_is_named():
    X = repeated_answers()
    X["y"] &= X["id"] % 10 > 0
    X["is_tenth"] = X["id"] % 10 == 0
    model = MarginalRegression("y ~ 0 + C(group) + is_tenth", subject="id", link="log")
    with pytest.warns(BoundaryWarning, match=r"separated by C\(group\)"):
        results = model.set_params(association="independence").fit(X).results_
    share = X.query("group == 0 and not is_tenth")["y"].mean()
    assert results.params.iloc[0] == pytest.approx(np.log(share), abs=1e-5)


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_a_cell_with_no_information_has_no_deviance_residual():
    """The last category is unused, so the saturated fit is free to put dropouts there."""
    columns = {"a": "10000101000011", "b": "011-01010-1011", "c": "-11-01010-00-1"}
    X = pd.DataFrame(
        {
            name: pd.Categorical.from_codes(["-01".index(each) - 1 for each in codes], [0, 1, 2])
            for name, codes in columns.items()
        }
    )
    X["g"] = list("11111001010101")
    parts = [
        MarginalHomogeneity(list(columns), measure="mean"),
        LoglinearModel("a + b + linear(a):linear(b) + c + g"),
    ]
    results = SupplementedMarginsModel(SimultaneousModel(parts), strata="g").fit(X).results_
    assert results.resid_deviance.isna().equals(results.resid_pearson.isna())
