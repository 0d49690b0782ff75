"""Estimating equations on unbalanced data, against peers and against their textbook form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

from skcat import MarginalRegression
from skcat._regression.gee import odds_ratios
from tests.regression.studies import FORMULA, SLOPES, fit, probabilities, study

pytestmark = pytest.mark.filterwarnings("error")


def with_gaps(n_categories):
    rng = np.random.default_rng({2: 0, 3: 3}[n_categories])
    return study(rng, 80, 4, n_categories, "cumulative_logits", "ar1", 0.6, gaps=0.25)


# The last three estimates and their standard errors from geepack (two categories) and multgee,
# with tight tolerances. multgee was given a subject with no gaps first, or it confuses the times.
PEERS = """
2 logits            exchangeable -0.76979  0.22837 -0.38594 0.34393 0.11009 0.14585
2 logits            ar1          -0.71370  0.25760 -0.43556 0.34417 0.11185 0.14786
2 logits            unstructured -0.74521  0.23066 -0.41350 0.34062 0.10747 0.14294
3 cumulative_logits exchangeable  0.31966 -0.26648  0.19843 0.33803 0.09860 0.09911
3 cumulative_logits unstructured  0.34822 -0.28909  0.23206 0.33108 0.09453 0.09703
3 adjacent_logits   exchangeable -0.25671  0.17862 -0.13469 0.21804 0.06394 0.06518
3 logits            exchangeable  0.35902 -0.30108 -0.26460 0.12824 0.16342 0.13330
3 logits            unstructured  0.37788 -0.31395 -0.33239 0.12321 0.17263 0.13778
"""


@pytest.mark.parametrize("line", PEERS.strip().splitlines())
def test_unbalanced_data_agree_with_geepack_and_multgee(line):
    size, measure, association, *figures = line.split()
    results = fit(with_gaps(int(size)), measure=measure, association=association)
    found = [*results.params.iloc[-3:], *results.bse.iloc[-3:]]
    assert found == pytest.approx(list(map(float, figures)), abs=2e-5)


def table_with(odds_ratio, first, second):
    table = odds_ratio ** np.outer(np.arange(len(first)), np.arange(len(first)))
    for _ in range(60):
        table *= (first / table.sum(axis=1))[:, None]
        table *= second / table.sum(axis=0)
    return table


def textbook_parts(rows, params, odds_ratio):
    """D, V and y − μ of each subject, for continuation logits of three categories."""
    for _, own in rows.groupby("id"):

        def means(params, own=own):
            logits = (own[list(SLOPES)].to_numpy() @ params[2:])[:, None] + params[:2]
            return probabilities("continuation_logits", logits)

        fitted = means(params)
        blocks = [
            [
                ((np.diag(a) if s == t else table_with(odds_ratio, a, b)) - np.outer(a, b))[:2, :2]
                for t, b in enumerate(fitted)
            ]
            for s, a in enumerate(fitted)
        ]
        slopes = optimize.approx_fprime(params, lambda at, f=means: f(at)[:, :2].ravel())
        yield slopes, np.block(blocks), (np.eye(3)[own["y"]] - fitted)[:, :2].ravel()


def test_the_equations_and_all_three_covariances_have_their_textbook_form():
    rows = with_gaps(3).query("id < 50")
    fits = {
        name: fit(rows, measure="continuation_logits", cov_type=name)
        for name in ("model", "robust", "bias_reduced")
    }
    params, odds_ratio = fits["robust"].params.to_numpy(), fits["robust"].association.iloc[0, 0]
    parts = [
        (d, np.linalg.solve(v, d).T, r) for d, v, r in textbook_parts(rows, params, odds_ratio)
    ]
    bread = np.linalg.inv(sum(weighted @ d for d, weighted, _ in parts))
    scores = np.array([weighted @ r for _, weighted, r in parts])
    corrected = np.array(
        [w @ np.linalg.solve(np.eye(len(r)) - d @ bread @ w, r) for d, w, r in parts]
    )
    assert scores.sum(axis=0) == pytest.approx(0, abs=1e-4)
    for name, expected in [
        ("model", bread),
        ("robust", bread @ scores.T @ scores @ bread),
        ("bias_reduced", bread @ corrected.T @ corrected @ bread),
    ]:
        assert fits[name].cov_params().to_numpy() == pytest.approx(expected, abs=1e-6)


def test_the_shortcut_for_large_subjects_is_exact_if_their_covariates_are_constant(monkeypatch):
    rows = study(np.random.default_rng(0), 60, 6, 4, "cumulative_logits", gaps=0.2)
    rows["x"] = rows.groupby("id")["x"].transform("first")
    options = {"formula": "y ~ trt + x", "time": None, "measure": "cumulative_logits"}
    paired = fit(rows, **options).summary_frame()
    monkeypatch.setattr(odds_ratios, "_MOST_PAIRED_ANSWERS", 1)
    pd.testing.assert_frame_equal(fit(rows, **options).summary_frame(), paired, rtol=1e-6)


def test_rows_without_subjects_are_a_multinomial_logit():
    rows = with_gaps(3).drop(columns="id")
    theirs = sm.MNLogit.from_formula(FORMULA, rows).fit(disp=False)
    ours = MarginalRegression(FORMULA, method="ml").fit(rows).results_
    assert ours.params.tolist() == pytest.approx(np.ravel(theirs.params), abs=1e-7)
    assert ours.bse.tolist() == pytest.approx(np.ravel(theirs.bse), abs=1e-7)
    assert (ours.llf, ours.aic, ours.bic) == pytest.approx((theirs.llf, theirs.aic, theirs.bic))
    assert ours.association.empty


def test_qic_is_the_deviance_of_independence_and_twice_a_trace():
    rows = with_gaps(2)
    results = fit(rows)
    logit = sm.Logit.from_formula(FORMULA, rows)
    params = results.params.to_numpy()
    trace = np.trace(-logit.hessian(params) @ results.cov_params().to_numpy())
    assert results.qic == pytest.approx(-2 * logit.loglike(params) + 2 * trace)
    assert fit(rows, cov_type="bias_reduced").qic == pytest.approx(results.qic)


OPTIONS = [
    (2, {"association": "exchangeable", "cov_type": "bias_reduced"}),
    (2, {"association": "ar1"}),
    (2, {"association": "unstructured"}),
    (3, {"measure": "cumulative_logits", "association": "unstructured"}),
    (3, {"measure": "logits", "formula": "y ~ scale(x) + trt"}),
    (3, {"measure": "adjacent_logits", "method": "ml", "cov_type": "bias_reduced"}),
    (3, {"measure": "cumulative_logits", "method": "ml", "association": "ar1"}),
]


@pytest.mark.parametrize(("n_categories", "options"), OPTIONS)
def test_a_weight_is_a_frequency_and_neither_order_nor_blank_rows_matter(n_categories, options):
    rows = with_gaps(n_categories).assign(n=lambda rows: (rows["id"] + 1) % 3)
    copies = [rows[rows["n"] > k].assign(id=rows["id"] + 1000 * k) for k in range(2)]
    blank = rows.head(9).assign(y=np.nan, x=100.0, time=[np.nan, *range(8)])
    listed = fit(pd.concat([*copies, blank]).sample(frac=1, random_state=0), **options)
    weighted = fit(rows, sample_weight="n", **options)
    assert (weighted.nobs, weighted.n_subjects) == (listed.nobs, listed.n_subjects)
    pd.testing.assert_frame_equal(weighted.summary_frame(), listed.summary_frame(), atol=1e-4)
    pd.testing.assert_frame_equal(weighted.association, listed.association, atol=1e-4)


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_the_unit_and_origin_of_time_and_covariates_change_only_their_scale(method):
    rows = with_gaps(2).query("id < 50")
    plain = fit(rows, association="ar1", method=method)
    moved = rows.assign(time=0.1 * rows["time"] + 2000, x=1e9 * rows["x"] + 1e13)
    other = fit(moved, association="ar1", method=method)
    assert other.tvalues.iloc[1:].tolist() == pytest.approx(plain.tvalues.iloc[1:].tolist(), 1e-4)
    limits = ["estimate", "lower", "upper"]
    assert other.association[limits].to_numpy() ** 0.1 == pytest.approx(
        plain.association[limits].to_numpy(), 1e-4
    )


def test_a_shift_between_times_does_not_hide_the_association_of_unordered_answers():
    """Months 0 and 12 of the housing study (Hurlbut, Wood and Hough 1996), against multgee."""
    counts = np.array([[24, 52, 71], [5, 44, 68], [3, 12, 24]])
    pairs = np.indices(counts.shape).reshape(2, -1).T.repeat(counts.ravel(), axis=0)
    rows = pd.DataFrame(pairs).reset_index().melt("index", var_name="time", value_name="y")
    results = MarginalRegression("y ~ time", subject="index", time="time").fit(rows).results_
    assert results.association["estimate"].tolist() == pytest.approx(
        [3.244, 1.131, 1.013], abs=1e-3
    )
