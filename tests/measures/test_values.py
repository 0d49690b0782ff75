"""Each measure's value against another library's, or against its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.metrics import cohen_kappa_score
from statsmodels.stats.contingency_tables import Table
from statsmodels.stats.inter_rater import cohens_kappa

from skcat.measures import Entropy, ExpLog, Kappa, Linear, Logits
from skcat.measures._binding import bind
from skcat.measures._functions import Affine, LogContrast
from tests.measures.cases import SCORES, YULE, bound, margin, value

COUNTS = np.array([[9, 3, 1, 2], [2, 8, 4, 1], [1, 2, 10, 6]])
SQUARE = COUNTS[:, :3]
P = COUNTS / COUNTS.sum()
COLUMNS = P.sum(axis=0)
GIVEN_ROW = P / P.sum(axis=1, keepdims=True)


def records(counts):
    return np.repeat(np.indices(counts.shape).reshape(counts.ndim, -1), counts.ravel(), axis=1)


X, Y = records(COUNTS)
SIGNS = np.sign(X[:, None] - X) * np.sign(Y[:, None] - Y)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("probabilities", P),
        ("log_probabilities", np.log(P)),
        ("entropy", stats.entropy(P.ravel())),
        (Entropy(base=2), stats.entropy(P.ravel(), base=2)),
        ("diversity", 1 - (P**2).sum()),
        ("local_log_odds_ratios", Table(COUNTS).local_log_oddsratios[:-1, :-1]),
        ("global_log_odds_ratios", Table(COUNTS).cumulative_log_oddsratios[:-1, :-1]),
        ("concordance", [(SIGNS > 0).mean(), (SIGNS < 0).mean()]),
        ("gamma", SIGNS.sum() / np.abs(SIGNS).sum()),
        ("tau_a", SIGNS.mean()),
        ("tau_b", stats.kendalltau(X, Y).statistic),
        ("tau_c", stats.kendalltau(X, Y, variant="c").statistic),
        ("somers_d", stats.somersd(X, Y).statistic),
        ("covariance", np.cov(SCORES[X], SCORES[Y], ddof=0)[0, 1]),
        ("correlation", stats.pearsonr(SCORES[X], SCORES[Y]).statistic),
        ("conditional_probabilities", GIVEN_ROW),
        ("difference_of_proportions", GIVEN_ROW[:-1] - GIVEN_ROW[-1]),
    ],
)
def test_two_variables(measure, expected):
    assert_allclose(value(measure, COUNTS), np.ravel(expected), rtol=1e-12)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("logits", np.log(COLUMNS[1:] / COLUMNS[0])),
        (Logits("c"), np.log(COLUMNS[[0, 1, 3]] / COLUMNS[2])),
        ("cumulative_logits", special.logit(COLUMNS.cumsum()[:-1])),
        ("adjacent_logits", np.log(COLUMNS[1:] / COLUMNS[:-1])),
        ("continuation_logits", [np.log(COLUMNS[j] / (j < Y).mean()) for j in range(3)]),
        ("mean", SCORES[Y].mean()),
        ("variance", SCORES[Y].var()),
        ("std", SCORES[Y].std()),
        (Linear([1, -1, 0, 0]), COLUMNS[0] - COLUMNS[1]),
        (Linear(pd.DataFrame([[0, 0, -1, 1]], columns=[*"dcba"])), COLUMNS[0] - COLUMNS[1]),
    ],
)
def test_one_variable(measure, expected):
    assert_allclose(value(measure, COLUMNS), np.ravel(expected), rtol=1e-12)


@pytest.mark.parametrize("weights", [None, "linear", "quadratic"])
def test_kappa_on_equal_spacing(weights):
    function = bind(Kappa(weights), margin(3, 3, scores=np.arange(1, 4))).function
    expected = cohen_kappa_score(*records(SQUARE), weights=weights)
    assert_allclose(function.value(SQUARE.reshape(1, -1) / SQUARE.sum()), expected)


def test_kappa_follows_scores_and_matrices():
    expected = cohens_kappa(SQUARE, weights=SCORES[:3], wt="quadratic").kappa
    assert_allclose(value(Kappa("quadratic"), SQUARE), expected)
    weights = np.array([[0, 1, 4], [2, 0, 1], [3, 5, 0]])
    expected = cohens_kappa(SQUARE, weights=weights).kappa
    assert_allclose(value(Kappa(weights), SQUARE), expected)
    frame = pd.DataFrame(weights, index=[*"abc"], columns=[*"abc"])
    assert_allclose(value(Kappa(frame.loc[[*"cab"], [*"cab"]]), SQUARE), expected)
    assert_allclose(value(Kappa(frame.loc[[*"cab"], [*"bca"]]), SQUARE), expected)


def test_cronbach_alpha():
    counts = np.random.default_rng(0).integers(0, 9, (3, 2, 4))
    items = SCORES[records(counts)]
    expected = 3 / 2 * (1 - items.var(axis=1).sum() / items.sum(axis=0).var())
    assert_allclose(value("cronbach_alpha", counts), expected)


def test_variance_keeps_its_digits_far_from_the_origin():
    function = bind("variance", margin(4, scores=1e9 + np.arange(4))).function
    assert_allclose(function.value(COLUMNS[None]), Y.var(), rtol=1e-13)


def test_exp_log_in_each_spelling():
    (a0, c0), (a1, c1) = YULE
    measure = ExpLog(*YULE, final=[1, -1])
    assert_allclose(value(measure, COUNTS[:2, :2]), (72 - 6) / (72 + 6))
    assert measure == ExpLog(list(YULE), final=[1, -1]) == ExpLog(a0, c0, a1, c1, [[1, -1]])
    two_rows = [[1, 0], [1, 1]]
    assert ExpLog(two_rows, two_rows) == ExpLog((two_rows, two_rows)) == ExpLog([[two_rows] * 2])


def test_one_stage_under_the_log_link_has_affine_sums():
    function, p = bound(ExpLog(np.eye(4), [1, -1, -1, 1]), COUNTS[:2, :2], link="log")
    assert isinstance(function, LogContrast)
    assert isinstance(function.sums, Affine)
    assert_allclose(function.value(p), np.log(72 / 6))


@pytest.mark.parametrize(
    ("measure", "table"),
    [
        *[
            (measure, [[0, 0, 0], [3, 7, 1], [0, 0, 0]])
            for measure in ["gamma", "tau_b", "somers_d", "correlation"]
        ],
        ("kappa", [[0, 0], [0, 3]]),
        ("cronbach_alpha", [[0, 3], [7, 0]]),
    ],
)
def test_undefined_measures_are_nan(measure, table):
    function, p = bound(measure, table)
    assert np.isnan(function.value(p * (1 + 1e-15))).all()
    assert np.isnan(function.jacobian(p)).all()


def test_empty_cells_touch_only_their_own_components():
    assert_array_equal(value("logits", [1, 0, 1]), [-np.inf, 0])
    assert_array_equal(value("adjacent_logits", [1, 1, 0, 0]), [0, -np.inf, np.nan])
    assert_array_equal(value("conditional_probabilities", [[0, 0], [0, 2]]), [np.nan, np.nan, 0, 1])
    assert_allclose(value("entropy", [1, 0, 1]), np.log(2))


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize(
    ("measure", "link", "table"),
    [
        ("probabilities", "logit", [7, 0, 0]),
        ("gamma", "log_hyperbolic", [[3, 7, 0], [0, 11, 0], [0, 1, 13]]),
        ("kappa", "logit", np.diag([3, 7, 13])),
        ("tau_b", "log_hyperbolic", np.diag([3, 7, 13])),
        ("correlation", "log_hyperbolic", np.diag([3, 7, 13])),
        ("gamma", "log", np.outer([3, 7, 13], [11, 1, 5])),
        ("variance", "log", [0, 3, 0]),
    ],
)
def test_atoms_vanish_exactly_and_can_be_left_out(measure, link, table, poisson):
    function, p = bound(measure, table, link=link, poisson=poisson)
    vanished = function.sums.value(p) == 0
    assert vanished.any()
    assert np.isinf(function.value(p)).all()
    rest = function.without(vanished)
    logs = np.log(np.where(vanished, 1, function.sums.value(p)))
    assert_allclose(rest.value(p), logs @ function.contrasts.T)
    assert np.isfinite(rest.jacobian(p)).all()
    assert np.isfinite(rest.curvature(p, np.ones((1, rest.size)))).all()
