"""What a forest plot draws, and on which scale."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalModel, MarginalRegression, Table, stats
from skcat.datasets import load_koch
from skcat.plotting import plot_params
from tests.plotting.test_points import texts

COUNTS = Table([[18, 7], [9, 16]], ["a", "b"])
WIDE, NARROW = (LoglinearModel(formula).fit(COUNTS).results_ for formula in ("a*b", "a + b"))


def limits(ax, fit=0):
    return np.array([segment[:, 0] for segment in ax.collections[fit].get_segments()])


def test_the_odds_ratio_has_woolfs_interval_on_a_log_axis():
    ax = plot_params(WIDE, exp=True, alpha=0.1)
    reach = 1.6448536 * np.sqrt(1 / 18 + 1 / 7 + 1 / 9 + 1 / 16)
    assert_allclose(limits(ax)[-1], 18 * 16 / 63 * np.exp([-reach, reach]))
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "ratio, with 90% interval")
    assert_allclose(ax.lines[0].get_xdata(), 1)


def test_fits_share_the_rows_of_their_common_parameters():
    ax = plot_params({"narrow": NARROW, "wide": WIDE})
    assert texts(ax.get_yticklabels()) == list(WIDE.params.index[1:])
    assert texts(ax.get_legend().get_texts()) == ["narrow", "wide"]
    for line, results in zip(ax.lines[1:], (NARROW, WIDE), strict=True):
        assert_allclose(line.get_xdata(), results.params[1:])
        assert line.get_ydata().round().tolist() == list(range(len(results.params) - 1))


@pytest.mark.parametrize("rows", [slice(None), slice(-1, None)])
@pytest.mark.parametrize("exp", [False, True])
def test_a_frame_of_ratios_is_known_and_not_exponentiated_again(rows, exp):
    frame = WIDE.summary_frame(exp=True).iloc[rows]
    ax = plot_params(frame, exp=exp)
    assert ax.get_xscale() == "log"
    assert_allclose(limits(ax), frame[["lower", "upper"]])
    assert plot_params(WIDE.summary_frame().iloc[rows]).get_xscale() == "linear"


@pytest.mark.filterwarnings("error")
def test_infinite_and_missing_values_are_said_and_stay_inside_the_figure():
    rows = {
        "$x$ " + "long " * 20: (np.inf, 0.5, np.inf),
        "_b": (np.nan, np.nan, np.nan),
        "c": (1.0, 0.0, 2.0),
    }
    ax = plot_params(pd.DataFrame(rows, index=["estimate", "lower", "upper"]).T)
    assert texts(ax.texts) == ["∞ (0.50, ∞)", "no estimate", "1.00 (0.00, 2.00)"]
    ax.figure.draw_without_rendering()
    drawn = ax.get_tightbbox()
    assert ax.figure.bbox.contains(*drawn.min) and ax.figure.bbox.contains(*drawn.max)


@pytest.mark.parametrize(
    ("fits", "error", "words"),
    [
        (LoglinearModel(), TypeError, "Fit it first"),
        ([], ValueError, "empty"),
        (WIDE.gof, ValueError, "lacks"),
        ([WIDE, WIDE.summary_frame(exp=True)], ValueError, "exp=True"),
    ],
)
def test_refusals(fits, error, words):
    with pytest.raises(error, match=words):
        plot_params(fits)


def test_ratios_with_score_or_profile_limits_are_not_exponentiated_again():
    profiled = WIDE.summary_frame(exp=True, interval="profile").tail(1)
    for frame in profiled, stats.estimate(COUNTS, "odds_ratios", interval="score"):
        ax = plot_params(frame, exp=True)
        assert ax.get_xscale() == "log"
        assert_allclose(limits(ax), frame[["lower", "upper"]])


def test_what_all_rows_share_is_written_once():
    index = pd.MultiIndex.from_product([[1, 2], ["A vs P"]], names=["visit", "comparison"])
    ax = plot_params(pd.DataFrame({"estimate": 1.0, "lower": 0.0, "upper": 2.0}, index))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["visit = 1", "visit = 2"]
    assert ax.get_xlabel().startswith("A vs P")


def test_intercepts_and_thresholds_are_drawn_only_if_alone_or_in_a_frame():
    def rows(fit):
        return texts(plot_params(fit).get_yticklabels())

    koch = load_koch()[["y", "trt"]]
    options = {"measure": "cumulative_logits"}
    regression = MarginalRegression("y ~ trt", **options).fit(koch).results_
    assert rows(regression) == ["trt"]
    assert rows(regression.summary_frame()) == ["Intercept[1]", "Intercept[2]", "trt"]
    assert len(rows(MarginalRegression("y ~ 1", **options).fit(koch))) == 2
    marginal = MarginalModel(["y"], formula="level + trt", strata="trt", **options)
    assert rows(marginal.fit(koch)) == ["trt[T.1]"]
