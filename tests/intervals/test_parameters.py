"""Score and profile intervals of a table's parameters."""

from math import inf

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import chi2

from skcat import (
    LatentClassModel,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    MarginalModel,
    OrderRestrictedModel,
    Table,
    stats,
)
from skcat.measures import Linear

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

COUNTS = np.array([[[7, 2], [3, 6]], [[4, 0], [5, 9]]])


@pytest.mark.parametrize("interval", ["score", "profile"])
@pytest.mark.parametrize("coding", ["dummy", "effect"])
def test_limits_are_where_a_glm_with_an_offset_is_rejected(coding, interval):
    results = LoglinearModel(".**2", coding=coding).fit(Table(COUNTS)).results_
    a, b, c = np.indices(COUNTS.shape).reshape(3, -1)
    if coding == "effect":
        a, b, c = 1 - 2 * a, 1 - 2 * b, 1 - 2 * c
    others = np.column_stack([np.ones(8), a, b, c, a * b, a * c])

    def fit(design, offset=None):
        return sm.GLM(COUNTS.ravel(), design, sm.families.Poisson(), offset).fit(tol=1e-12)

    def statistic(value):
        wide, narrow = fit(np.column_stack([others, b * c])), fit(others, value * b * c)
        pearson = ((wide.mu - narrow.mu) ** 2 / narrow.mu).sum()
        return pearson if interval == "score" else narrow.deviance - wide.deviance

    row = results.summary_frame(0.1, interval=interval).iloc[-1]
    assert_allclose([statistic(row["lower"]), statistic(row["upper"])], chi2.ppf(0.9, 1), 1e-5)
    assert row["statistic"] == pytest.approx(np.sqrt(statistic(0.0)))
    assert row["pvalue"] == pytest.approx(chi2.sf(statistic(0.0), 1))


def test_an_infinite_odds_ratio_keeps_its_finite_limit_in_the_summary():
    table = Table([[5, 97], [0, 98]])
    model = LoglinearModel("x0*x1").fit(table)
    row = model.results_.summary_frame(exp=True, interval="profile").iloc[-1]
    lower = stats.estimate(table, "odds_ratios", interval="profile")["lower"].item()
    assert_allclose(row[["lower", "upper"]], [lower, inf], rtol=1e-5)
    assert row["statistic"] == pytest.approx(np.sqrt(LoglinearModel().fit(table).results_.deviance))
    text = str(model.summary(exp=True, interval="profile"))
    assert "with profile likelihood intervals" in text
    assert f"{lower:.4f} inf" in " ".join(text.split())


def test_a_stratum_with_no_events_does_not_reject_a_common_difference_of_zero():
    counts = [[[0, 20], [0, 20]], [[2, 18], [9, 11]], [[3, 17], [10, 10]]]
    model = MarginalModel(measure=Linear([[1, 0]]), strata=["x0", "x1"], formula="x0 + x1")
    results = model.fit(Table(counts)).results_
    score, profile = (results.summary_frame(interval=i).iloc[-1] for i in ("score", "profile"))
    assert score["estimate"] > 0
    assert score["statistic"] == pytest.approx(profile["statistic"], rel=0.3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (MarginalHomogeneity(method="wls"), 'method="ml"'),
        (MarginalHomogeneity(max_iter=1), "not converged"),
        (OrderRestrictedModel(measure="mean", order="increasing"), "not chi-square"),
        (LogMultiplicativeModel(n_init=1), "nonlinear predictor"),
        (LatentClassModel(2, n_init=1, random_state=0), "several maxima"),
    ],
)
def test_what_is_not_calibrated_is_refused(model, reason):
    results = model.fit(Table([[30, 12, 3], [9, 25, 11], [2, 14, 28]])).results_
    with pytest.raises(ValueError, match=reason):
        results.conf_int(interval="profile")
    with pytest.raises(ValueError, match="interval"):
        results.conf_int(interval="wilson")


def test_a_risk_that_is_fitted_at_zero_has_zero_for_its_lower_limit():
    counts = [[[0, 20], [1, 19]], [[5, 15], [7, 13]]]
    model = MarginalModel(measure=Linear([[1, 0]]), strata=["x0", "x1"], formula="x0 + x1")
    lower, upper = model.fit(Table(counts)).results_.conf_int(interval="score").loc["Intercept"]
    assert lower == pytest.approx(0, abs=1e-9)
    # The other arm's one event holds it below Wilson's limit for 0 of 20.
    assert 0.05 < upper < 0.16113


def test_a_model_with_no_parameters_has_an_empty_frame():
    model = MarginalModel(measure="kappa", formula="0", offset=0.3).fit(Table([[9, 4], [5, 8]]))
    assert model.results_.summary_frame(interval="score").shape == (0, 6)


def test_a_log_risk_of_zero_at_the_edge_is_inside_its_interval():
    model = MarginalModel(measure=Linear([[1, 0]]), link="log", strata="x0", formula="x0")
    row = model.fit(Table([[30, 0], [46, 54]])).results_.summary_frame(interval="profile").iloc[0]
    assert_allclose(row[["lower", "upper"]], [-chi2.isf(0.05, 1) / 60, 0], rtol=1e-5)
    assert row["pvalue"] > 0.99


def test_a_diverging_parameter_keeps_its_infinite_limit_at_any_level():
    model = MarginalModel(measure=Linear([[1, 0]]), link="logit", strata="x0", formula="x0")
    results = model.fit(Table([[5, 0], [19, 1]])).results_
    assert results.conf_int(0.001, interval="score").iloc[-1, 0] == -inf


def test_cumulative_logits_cannot_meet_and_their_shift_has_its_likelihood_ratio_test():
    table = Table([[30, 20, 3], [9, 25, 18], [2, 8, 28]])
    model = MarginalModel(measure="cumulative_logits", formula="level + margin")
    results = model.fit(table).results_
    statistics = results.summary_frame(interval="profile")["statistic"]
    assert statistics.iloc[1] == inf
    shift = MarginalHomogeneity().fit(table).results_.deviance - results.deviance
    assert statistics.iloc[2] ** 2 == pytest.approx(shift)


def test_an_interval_that_reaches_the_edge_at_zero_holds_zero_as_its_test_does():
    counts = [[[0, 3], [2, 38]], [[0, 3], [0, 40]], [[1, 39], [1, 39]]]
    model = MarginalModel(measure=Linear([[1, 0]]), strata=["x0", "x1"], formula="x0 + x1")
    row = model.fit(Table(counts)).results_.summary_frame(interval="profile").loc["Intercept"]
    assert row["pvalue"] > 0.05
    assert row["lower"] == 0


def test_the_mean_log_count_can_rise_only_to_that_of_an_even_table():
    """Trials beyond that have no solution, and must end before their multipliers overflow."""
    results = LoglinearModel("x0*x1", coding="effect").fit(Table([[80, 70], [72, 78]])).results_
    assert_allclose(results.conf_int(interval="score").loc["Intercept", 1], np.log(75), atol=1e-5)
