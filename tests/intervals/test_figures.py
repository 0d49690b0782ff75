"""Score and profile limits, against SLSQP with a root finder.

The score limits of the shares, the risk ratios and the paired difference are also those of R's
PropCIs. The mice are from Innes et al. (1969).
"""

from math import inf

import pytest
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalModel, Table, stats
from skcat.measures import Linear

PAIRED_DIFFERENCE = Linear([[0, 1, -1, 0]])
NO_CONTROL_EVENTS = [[5, 97], [0, 98]]
TWO_ARMS = [[12, 28], [4, 34]]
RANKS = [[10, 3, 0], [2, 8, 2], [0, 1, 9]]
MICE = [[[5, 74], [4, 12]], [[3, 84], [2, 14]], [[10, 80], [4, 14]], [[3, 79], [1, 14]]]

# The counts, the measure, its estimate, and its score and profile limits.
FIGURES = [
    ([0, 20], "probabilities", 0, (0, 0.16113), (0, 0.09157)),
    ([3, 27], "probabilities", 0.1, (0.03460, 0.25621), (0.02585, 0.23922)),
    ([[0, 50], [0, 48]], "difference_of_proportions", 0, (-0.0741, 0.07135), (-0.03923, 0.03769)),
    (
        NO_CONTROL_EVENTS,
        "difference_of_proportions",
        0.04902,
        (0.0104, 0.10966),
        (0.01511, 0.10241),
    ),
    (NO_CONTROL_EVENTS, "ratio_of_proportions", inf, (1.27861, inf), (2.08455, inf)),
    (TWO_ARMS, "ratio_of_proportions", 2.85, (1.07806, 7.89112), (1.10131, 9.51587)),
    (TWO_ARMS, "odds_ratios", 3.64286, (1.10115, 11.8949), (1.12911, 14.1816)),
    ([[20, 7], [1, 16]], PAIRED_DIFFERENCE, 0.13636, (0.01312, 0.27666), (0.01928, 0.26935)),
    ([[24, 1], [0, 25]], "kappa", 0.96, (0.79231, 0.99292), (0.83093, 0.99769)),
    ([[25, 0], [0, 25]], "kappa", 1, (0.85730, 1), (0.92463, 1)),
    (RANKS, "gamma", 0.95195, (0.69213, 0.98825), (0.78828, 0.99061)),
]


def assert_first_row(frame, *expected):
    assert_allclose(frame.iloc[0][["estimate", "lower", "upper"]], expected, rtol=4e-6, atol=1e-5)


@pytest.mark.parametrize(("counts", "measure", "estimate", "score", "profile"), FIGURES)
def test_limits_of_observed_measures(counts, measure, estimate, score, profile):
    for interval, limits in {"score": score, "profile": profile}.items():
        frame = stats.estimate(Table(counts), measure, interval=interval)
        assert_first_row(frame, estimate, *limits)


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize("sampling", [{}, {"strata": "x0"}, {"sampling": "poisson"}])
def test_a_saturated_model_gives_the_same_under_any_sampling(sampling):
    results = LoglinearModel("x0*x1", **sampling).fit(Table(NO_CONTROL_EVENTS)).results_
    frame = results.estimate("ratio_of_proportions", [("x0", "x1")], interval="score")
    assert_first_row(frame, inf, 1.27861, inf)


@pytest.mark.parametrize(
    ("interval", "limits"), [("score", (0.30002, 1.61567)), ("profile", (0.26487, 1.62402))]
)
def test_a_common_log_risk_ratio(interval, limits):
    model = MarginalModel(
        measure=Linear([[1, 0]]), link="log", strata=["group", "arm"], formula="group + arm"
    )
    results = model.fit(Table(MICE, ["group", "arm", "tumour"])).results_
    assert_first_row(results.summary_frame(interval=interval).tail(1), 0.97532, *limits)


def test_a_table_with_one_occupied_cell_allows_any_gamma():
    frame = stats.estimate(Table([[20, 0], [0, 0]]), "gamma", interval="score")
    assert frame[["lower", "upper"]].to_numpy().tolist() == [[-1, 1]]
