"""Predicted probabilities, comparisons, pooling, the summary and the plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

from skcat import MarginalRegression
from skcat.plotting import plot_margins
from skcat.stats import pool
from tests.regression.studies import FORMULA, SLOPES, fit, probabilities, study

pytestmark = pytest.mark.filterwarnings("error")

ROWS = study(np.random.default_rng(0), 90, 4, 3, "cumulative_logits")
ML = {"measure": "cumulative_logits", "method": "ml"}


@pytest.mark.parametrize("measure", ["cumulative_logits", "adjacent_logits", "continuation_logits"])
def test_predicted_probabilities_are_weighted_averages_with_delta_method_errors(measure):
    weights = 1 + ROWS["id"] % 2
    results = fit(ROWS, sample_weight=weights, measure=measure)

    def average(params):
        shifts = ROWS.assign(trt=1, time=3)[list(SLOPES)].to_numpy() @ params[2:]
        return np.average(probabilities(measure, shifts[:, None] + params[:2]), 0, weights)

    frame = results.predicted({"trt": [0, 1], "time": 3})
    slopes = optimize.approx_fprime(results.params.to_numpy(), average)
    errors = np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))
    assert frame.index.names == ["trt", "time", "y"]
    assert frame.loc[(1, 3), "estimate"].tolist() == pytest.approx(
        average(results.params.to_numpy())
    )
    assert frame.loc[(1, 3), "se"].tolist() == pytest.approx(errors, rel=1e-5)
    assert (frame["upper"] - frame["lower"]).tolist() == pytest.approx(3.92 * frame["se"], rel=0.02)


def test_with_nothing_set_the_probabilities_are_the_observed_shares():
    frame = fit(ROWS, association="independence").predicted({})
    assert frame["estimate"].to_dict() == pytest.approx(ROWS["y"].value_counts(True).to_dict())


@pytest.mark.parametrize(
    ("at", "cause"),
    [({"age": 1}, "no covariate 'age'"), ({"x": []}, "no values"), ({"x": np.nan}, "missing")],
)
def test_predicted_refuses_what_it_cannot_set(at, cause):
    with pytest.raises(ValueError, match=cause):
        fit(ROWS).predicted(at)


def test_the_likelihood_ratio_takes_only_nested_models_of_the_same_answers():
    wide, narrow = fit(ROWS, "y ~ trt + C(time) + level:x", **ML), fit(ROWS[::-1], **ML)
    statistic = 2 * (wide.llf - narrow.llf)
    assert wide.compare_lr_test(narrow) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 3), 3)
    )
    for larger, smaller, cause in [
        (narrow, wide, "on the larger model"),
        (wide, fit(ROWS, "y ~ level:trt", **ML), "not nested"),
        (wide, fit(ROWS, association="ar1", **ML), "not nested"),
        (wide, fit(ROWS, **ML | {"measure": "adjacent_logits"}), "not nested"),
        (wide, fit(ROWS.iloc[1:], **ML), "different answers"),
        (wide, fit(ROWS), "no likelihood"),
    ]:
        with pytest.raises(ValueError, match=cause):
            larger.compare_lr_test(smaller)


def test_the_test_of_no_association_halves_the_tail():
    test = fit(ROWS, **ML).compare_lr_test(fit(ROWS, association="independence", **ML))
    assert test.df == 1
    assert test.pvalue / stats.chi2.sf(test.statistic, 1) == pytest.approx(0.5)


def test_each_method_has_its_own_criteria():
    gee, ml = fit(ROWS), fit(ROWS, **ML)
    assert [hasattr(gee, name) for name in ("qic", "llf", "aic", "bic")] == [1, 0, 0, 0]
    assert not hasattr(ml, "qic")
    assert ml.bic == pytest.approx(-2 * ml.llf + 6 * np.log(90))


def test_pooling_counts_subjects_less_parameters():
    results = fit(ROWS, measure="cumulative_logits")
    pooled = pool([results, results])
    assert pooled["se"].tolist() == pytest.approx(results.bse.tolist())
    assert pooled["df"].tolist() == pytest.approx([85 * 86 / 88] * 5)


def test_the_summary_says_what_the_parameters_mean():
    binary = ROWS.assign(y=np.where(ROWS["y"] > 0, "ill", "well"))
    for rows, options, words in [
        (binary, {}, ["logit P(y = well)", "working correlation", "robust", "QIC"]),
        (binary, {"measure": "cumulative_logits"}, ["logit P(y = ill)"]),
        (ROWS, ML, ["logit P(Y ≤ j)", "360 answers from 90 subjects", "Log-likelihood"]),
        (ROWS, {"association": "unstructured"}, ["local_odds_ratio[0, 3][0/1, 1/2]"]),
    ]:
        text = " ".join(str(fit(rows, **options).summary()).split())
        assert [word for word in words if word not in text] == []


def test_the_plot_draws_the_predicted_probabilities_with_bands():
    results = MarginalRegression(FORMULA, subject="id").fit(ROWS).results_
    ax = plot_margins(results, x="time", by="trt", panels=None)
    expected = results.predicted({"trt": [0, 1], "time": [0, 1, 2, 3]})["estimate"].unstack("time")
    drawn = [line.get_ydata() for line in ax.lines]
    assert np.array(drawn) == pytest.approx(expected.to_numpy())
    assert (len(ax.collections), ax.get_xlabel()) == (6, "time")
    assert len(plot_margins(results, x="x").lines[0].get_xdata()) == 30
    with pytest.raises(ValueError, match="must be among"):
        plot_margins(results, x="id")
    pyplot.close("all")


def test_the_summary_counts_blank_responses_and_names_the_unit_of_a_date():
    rows = ROWS.assign(y=ROWS["y"].mask(ROWS.index < 37))
    rows["on"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["time"], unit="D")
    text = " ".join(str(fit(rows, "y ~ on").summary()).split())
    assert "left out for lack of a response: 37 rows" in text
    assert "on counts days since" in text
