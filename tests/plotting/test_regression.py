"""The plot of a regression: its measures, and the shares observed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import MarginalRegression
from skcat.datasets import load_koch
from skcat.plotting import plot_margins
from tests.plotting.test_points import hollow, texts

KOCH = load_koch().assign(x=lambda rows: np.sin(rows["id"]), n=lambda rows: 1 + rows["id"] % 3)
MODEL = MarginalRegression("y ~ trt + C(day) + x", subject="id", measure="cumulative_logits")
RESULTS = MODEL.fit(KOCH).results_


def test_means_are_drawn_with_those_observed():
    ax = plot_margins(RESULTS, "mean", x="day", by="trt")
    assert_allclose(hollow(ax), KOCH.pivot_table("y", "trt", "day"))
    fitted = RESULTS.predicted({"trt": [0, 1], "day": [3, 7, 10, 14]}, measure="mean")
    assert_allclose(np.ravel([line.get_ydata() for line in ax.lines[1::2]]), fitted["estimate"])
    assert ax.get_ylabel() == "mean of y"


def test_cumulative_shares_count_the_frequencies():
    results = MODEL.fit(KOCH, sample_weight="n").results_
    ax = plot_margins(results, "cumulative", x="day")
    shares = pd.crosstab(KOCH["y"], KOCH["day"], KOCH["n"], aggfunc="sum", normalize="columns")
    assert_allclose(hollow(ax), shares.cumsum()[:-1])
    assert texts(ax.get_legend().get_texts())[:2] == ["up to 1", "up to 2"]


def test_a_continuous_covariate_has_no_observed_shares_and_can_make_panels():
    ax = plot_margins(RESULTS, x="day", panels="x")
    assert len(ax.figure.axes) == 3
    assert "observed" not in texts(ax.figure.legends[0].get_texts())


def test_dates_are_shown_as_dates():
    X = KOCH.assign(date=pd.Timestamp("2024-03-01") + pd.to_timedelta(KOCH["day"], unit="D"))
    results = MarginalRegression("y ~ date", subject="id").fit(X).results_
    ticks = texts(plot_margins(results).get_xticklabels())
    assert ticks == ["2024-03-04", "2024-03-08", "2024-03-11", "2024-03-15"]


@pytest.mark.parametrize(
    ("options", "words"), [({"measure": "gamma"}, "cumulative"), ({"margins": ["y"]}, "no margins")]
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        plot_margins(RESULTS, **options)


def test_bands_that_differ_in_two_ways_get_panels():
    figure = plot_margins(RESULTS, x="x", by="trt").figure
    assert [ax.get_title() for ax in figure.axes] == ["y = 1", "y = 2", "y = 3"]
    assert len(plot_margins(RESULTS, x="x").figure.axes) == 1


def test_a_slope_in_time_is_drawn_with_the_shares_observed():
    results = MarginalRegression("y ~ trt + day", subject="id", time="day").fit(KOCH).results_
    assert_allclose(hollow(plot_margins(results, "mean")), [KOCH.groupby("day")["y"].mean()])


def test_the_codes_of_a_factor_are_not_joined():
    visits = KOCH.assign(site=KOCH["id"] % 4)
    results = MarginalRegression("y ~ C(site)", subject="id").fit(visits).results_
    assert {line.get_linestyle() for line in plot_margins(results, x="site").lines} == {"None"}


def test_two_groups_coded_as_numbers_are_not_joined():
    assert {line.get_linestyle() for line in plot_margins(RESULTS, x="trt").lines} == {"None"}
