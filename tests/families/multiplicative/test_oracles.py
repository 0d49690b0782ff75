"""Log-multiplicative fits against a general optimiser, and in use with other options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning

from skcat import (
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
    stats,
)
from skcat.datasets import load_mental_health, load_politics, load_yaish
from skcat.plotting import plot_scores
from tests.benchmarks.association_optima import random_case

MU, NU = np.array([-1.3, -0.2, 0.3, 1.2]), np.array([-1.1, 0.6, -0.5, 1.3])
PAIR = np.exp(0.6 * np.outer(MU, NU))
START = np.concatenate([np.zeros(8), 0.6 * MU, NU])


def sample(size, seed, shares=PAIR):
    counts = np.random.default_rng(seed).multinomial(size, shares.ravel() / shares.sum())
    return counts.reshape(shares.shape)


def row_column(point, possible=True):
    rows, columns, mu, nu = point.reshape(4, 4)
    logs = np.where(possible, rows[:, None] + columns + np.outer(mu, nu), -np.inf)
    return special.softmax(logs)


def highest(log_likelihood, start):
    return -optimize.minimize(lambda point: -log_likelihood(point), start, tol=1e-9).fun


@pytest.mark.parametrize("has_zero", [False, True])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_gaps_and_structural_zeros(has_gaps, has_zero):
    possible = np.arange(16).reshape(4, 4) != (6 if has_zero else -1)
    counts, only_rows = sample(900, 0, PAIR * possible), np.array([60, 10, 30, 5]) * has_gaps
    table = Table(counts, ["a", "b"], structural_zeros=~possible)

    def log_likelihood(point):
        p = row_column(point, possible)
        return special.xlogy(counts, p).sum() + only_rows @ np.log(p.sum(axis=1))

    model = SupplementedMarginsModel(LogMultiplicativeModel(n_init=2))
    results = model.fit(table.supplement("a", only_rows) if has_gaps else table).results_
    assert results.llf == pytest.approx(highest(log_likelihood, START), abs=1e-5)
    assert results.df_resid == 4 - has_zero
    assert (results.scores["se"] > 0).all()


def test_standard_errors_are_the_delta_method_of_the_normalised_scores():
    means = 1_000 * PAIR / PAIR.sum()

    def estimates(counts):
        results = LogMultiplicativeModel(n_init=1, tol=1e-12).fit(Table(counts)).results_
        return pd.concat([results.scores, results.strengths], ignore_index=True)

    steps = 1e-3 * np.eye(16).reshape(16, 4, 4)
    slopes = [(estimates(means + s) - estimates(means - s))["estimate"] / 2e-3 for s in steps]
    assert_allclose(estimates(means)["se"], np.sqrt(means.ravel() @ np.square(slopes)), rtol=1e-4)


def test_scores_are_the_same_from_any_start():
    model = LogMultiplicativeModel("rc(ses, health, 2)", n_init=3)
    first, *others = (
        model.set_params(random_state=seed).fit(load_mental_health()).results_.scores
        for seed in range(3)
    )
    for scores in others:
        assert_allclose(scores, first, atol=1e-5)


def test_signs_agree_across_resamples_and_imputations_when_the_first_score_is_zero():
    shares, model = (
        np.exp(0.8 * np.outer([0, -1, 1, 0], [-1, 0, 1])),
        LogMultiplicativeModel(n_init=1),
    )
    fits = [model.fit(Table(sample(1_000, seed, shares))).results_ for seed in range(12)]
    scores = fits[0].params.filter(like="rc(").index
    assert np.ptp([fit.params[scores[-1]] for fit in fits]) > 2
    assert stats.pool(fits)["se"][scores].max() < 0.5
    assert fits[0].bootstrap(30, random_state=0).params[scores].std().max() < 0.5


def test_two_terms_that_share_a_variable_add_up():
    counts = sample(3_000, 1, PAIR[:, :, None] * PAIR[None])
    table = Table(counts, ["a", "b", "c"])
    results = LogMultiplicativeModel("rc(a, b) + rc(b, c)", n_init=1).fit(table).results_
    chain = LoglinearModel("a*b + b*c").fit(table).results_
    apart = [LogMultiplicativeModel(n_init=1).fit(table.margin(*p)).results_ for p in ("ab", "bc")]
    assert results.deviance == pytest.approx(chain.deviance + sum(r.deviance for r in apart))
    assert results.df_resid == chain.df_resid + 8
    assert_allclose(results.strengths, pd.concat([r.strengths for r in apart]), rtol=1e-4)


def test_one_association_in_two_margins():
    """Bergsma's example. Its constraints are equal odds ratios, and a determinant of zero."""
    table, margins = load_politics(), [("vote_feb", "pm_feb"), ("vote_mar", "pm_mar")]
    results = LogMultiplicativeModel(margin=margins, n_init=2).fit(table).results_
    counts = table.margin(*margins[0], *margins[1]).to_numpy().ravel()

    def constraints(roots):
        p = (roots**2).reshape(3, 3, 3, 3)
        first, second = (np.diff(np.diff(np.log(p.sum(a))), axis=0) for a in [(2, 3), (0, 1)])
        return [*(first - second).ravel(), np.linalg.det(first), p.sum() - 1]

    found = optimize.minimize(
        lambda roots: -special.xlogy(counts, roots**2).sum() / counts.sum(),
        np.sqrt((counts + 0.1) / counts.sum()),
        method="SLSQP",
        constraints={"type": "eq", "fun": constraints},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert results.llf == pytest.approx(-counts.sum() * found.fun, abs=1e-4)
    assert results.df_resid == 5


def test_a_margin_joins_other_models():
    table = Table(sample(3_000, 2, PAIR[:, :, None] * PAIR[None]), ["a", "b", "c"])
    association = LogMultiplicativeModel(margin=["a", "b"], n_init=1)
    both = SimultaneousModel([association, MarginalHomogeneity(["b", "c"])]).fit(table).results_
    fitted = both.fittedvalues.to_numpy().reshape(4, 4, 4)
    assert_allclose(fitted.sum(axis=(0, 2)), fitted.sum(axis=(0, 1)), rtol=1e-6)
    assert np.linalg.matrix_rank(np.diff(np.diff(np.log(fitted.sum(axis=2))), axis=0), 1e-6) == 1
    assert both.df_resid == 4 + 3 and len(both.scores) == 8


def test_a_fit_that_diverges_says_so():
    counts = [[30, 0, 0], [10, 20, 5], [0, 8, 25]]
    with pytest.warns(ConvergenceWarning, match="infinity"):
        results = LogMultiplicativeModel(random_state=0).fit(Table(counts)).results_
    assert not results.converged and "infinity" in str(results.summary())


def test_a_maximum_with_extreme_scores_is_not_taken_for_divergence():
    counts = [
        [11818, 32, 14, 4, 2, 2, 0, 0],
        [79, 36, 7, 22, 18, 13, 17, 5],
        [9, 23, 20, 11, 13, 21, 9, 17],
        [4, 9, 7, 13, 9, 14, 16, 16],
        [2, 6, 9, 11, 8, 9, 11, 20],
        [1, 6, 9, 19, 18, 30, 29, 45],
        [0, 2, 4, 10, 8, 17, 38, 29],
        [0, 4, 9, 16, 25, 34, 76, 42],
    ]
    model = LogMultiplicativeModel("rc(a, b, 2)", random_state=0)
    results = model.fit(Table(counts, ["a", "b"])).results_
    # From R's gnm.
    assert results.converged and results.deviance == pytest.approx(17.159306)


def test_the_summary_explains_a_diagonal_that_overlaps_unidiff():
    counts = np.random.default_rng(0).poisson(50 + 40 * np.tri(4)[:, :, None] * [1, 3])
    model = LogMultiplicativeModel("unidiff(a, b, c) + diag(a, b):c", n_init=1)
    results = model.fit(Table(counts, ["a", "b", "c"])).results_
    text = " ".join(str(results.summary()).split())
    assert results.strengths.notna().all(axis=None)
    assert "do not depend on the parameters that are NaN" in text and "P>|z|" not in text


def test_a_dimension_that_the_table_cannot_hold():
    with pytest.raises(ValueError, match="dimension"):
        LogMultiplicativeModel("rc(ses, health, 4)").fit(load_mental_health())


@pytest.mark.parametrize(
    ("formula", "load", "member"),
    [
        ("rc(ses, health)", load_mental_health, "scores"),
        ("unidiff(origin, destination, education)", load_yaish, "strengths"),
    ],
)
def test_the_plot_has_every_estimate(formula, load, member):
    from matplotlib.figure import Figure

    results = LogMultiplicativeModel(formula, n_init=1).fit(load()).results_
    axes = plot_scores(results, ax=Figure().add_subplot())
    drawn = np.concatenate([np.ravel(line.get_xydata()) for line in axes.lines])
    assert np.isclose(getattr(results, member)[["estimate"]], drawn).any(axis=1).all()


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_a_cell_that_is_empty_in_every_layer_leaves_the_nominal_df():
    counts = random_case(142)["count"].to_numpy().reshape(5, 5, 3)
    model = LogMultiplicativeModel("unidiff(a, b, c)", random_state=0)
    results = model.fit(Table(counts, [*"abc"])).results_
    assert (results.df_nominal, results.df_resid) == (2 * 16 - 2, 2 * 15 - 2)
