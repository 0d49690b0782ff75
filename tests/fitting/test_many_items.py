"""Measures of a few moments: against the listed cells, and at sizes that cannot be listed."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.inter_rater import aggregate_raters, fleiss_kappa

from skcat import (
    LatentClassModel,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    OrderRestrictedModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
)
from skcat._cells import distribution
from skcat._cells.margins import Margins
from skcat._cells.moments.cell_search import CellSearch
from skcat._cells.moments.margin import MomentMargin, crossed
from skcat._cells.strata import Strata
from skcat._fitting import choice
from skcat.measures import _margins
from skcat.measures._moments import Moments
from skcat.stats import estimate
from tests.data import read_table

ALPHA, KAPPA = "cronbach_alpha", "fleiss_kappa"
FIRST, SECOND = tuple("abc"), tuple("def")


def answers(size, names, n_categories, seed, loading=1.0):
    rng = np.random.default_rng(seed)
    traits = loading * rng.normal(size=(size, 1)) + rng.normal(size=(size, len(names)))
    cuts = np.linspace(-1.5, 1.5, n_categories + 1)[1:-1]
    return pd.DataFrame(
        np.digitize(traits + rng.normal(0, 0.3, len(names)), cuts), columns=[*names]
    )


def alpha_of(rows, weights=None):
    covariance = np.cov(np.asarray(rows, float).T, aweights=weights, ddof=0)
    return len(covariance) / (len(covariance) - 1) * (1 - np.trace(covariance) / covariance.sum())


def equal(measure=ALPHA, margins=(FIRST, SECOND), **options):
    return MarginalModel(list(margins), measure=measure, **options)


def fixed(value, measure=ALPHA, margin=FIRST + SECOND, **options):
    return MarginalModel([margin], measure=measure, formula="0", offset=value, **options)


def chain(names=FIRST + SECOND):
    return LoglinearModel(list(itertools.pairwise(names)))


def in_groups(X):
    return X.assign(g=np.arange(len(X)) % 2)


def with_gaps(X):
    return X.mask(np.random.default_rng(0).random(X.shape) < 0.05)


def as_survey(X):
    rows = np.arange(len(X))
    return Table.from_survey(X.assign(w=1 + rows % 3, k=rows // 2), weights="w", cluster="k")


def with_zero(X):
    zero = (0, 1, 0, 1, 0, 1)
    return Table.from_records(X[(X.to_numpy() != zero).any(axis=1)], structural_zeros=[zero])


def unchanged(X):
    return X


def four_raters(X):
    return answers(len(X), "abcd", 3, seed=X.to_numpy().sum())


def together(*models):
    return SimultaneousModel(list(models))


FOUR = tuple("abcd")
CASES = {
    "equal alpha": (equal(), unchanged),
    "high alpha": (fixed(0.93), unchanged),
    "low alpha": (fixed(0.1), unchanged),
    "other variables": (fixed(0.1, margin=tuple("abcde")), unchanged),
    "high kappa": (fixed(0.6, KAPPA, FOUR), four_raters),
    "low kappa": (fixed(-0.1, KAPPA, FOUR), four_raters),
    "overlapping": (equal(margins=[FIRST + SECOND, FOUR]), unchanged),
    "scores": (equal(scores={"a": [0.3, 2.1], "e": [1, 0.8]}), unchanged),
    "link": (equal(link="log_hyperbolic", formula="1", offset=[0, 0.9]), unchanged),
    "strata": (equal(formula="1", strata="g"), in_groups),
    "Poisson sampling": (equal(sampling="poisson"), unchanged),
    "wls": (equal(method="wls"), unchanged),
    "mdi": (equal(method="mdi"), unchanged),
    "survey": (equal(), as_survey),
    "structural zero": (fixed(0.3), with_zero),
    "with margins": (together(fixed(0.3), MarginalHomogeneity([*"ad"])), unchanged),
    "kappa with means": (
        together(fixed(0.05, KAPPA, FOUR), MarginalHomogeneity(measure="mean")),
        four_raters,
    ),
    "with pairs": (
        together(equal(), equal("local_log_odds_ratios", [("a", "d"), ("b", "e")])),
        unchanged,
    ),
    "ordered": (
        OrderRestrictedModel([FIRST, FIRST + SECOND], measure=ALPHA, order="decreasing"),
        unchanged,
    ),
    "ordered across strata": (
        OrderRestrictedModel([FIRST, SECOND], measure=ALPHA, across="g", strata="g"),
        in_groups,
    ),
    "with a chain": (together(chain(), equal()), unchanged),
    "with a chain and gaps": (SupplementedMarginsModel(together(chain(), equal())), with_gaps),
    "gaps": (SupplementedMarginsModel(fixed(0.4, margin=FOUR)), lambda X: with_gaps(X[[*FOUR]])),
}


def both_ways(monkeypatch, compute):
    """What `compute` gives when every cell is listed, and when none is that need not be."""
    listed = compute()
    monkeypatch.setattr(_margins, "FEW_CELLS", 0)
    monkeypatch.setattr(distribution, "_FEW_CELLS", 0)
    monkeypatch.setattr(choice, "FEW_CELLS", 0)
    monkeypatch.setattr(choice, "LEAST_SAVING", 0)
    return listed, compute()


@pytest.mark.filterwarnings("ignore::skcat.exceptions.DataWarning")
@pytest.mark.parametrize("case", CASES)
def test_moments_give_what_the_listed_cells_give(monkeypatch, case):
    model, prepare = CASES[case]
    data = prepare(answers(60, "abcdef", 2, seed=[*CASES].index(case)))

    def figures():
        results = model.fit(data).results_
        assert results.converged
        parts = results.gof, results.params, results.bse, results.measure()
        return np.concatenate([[results.llf, results.df_model], *map(np.ravel, parts)])

    listed, unlisted = both_ways(monkeypatch, figures)
    assert_allclose(unlisted, listed, rtol=1e-5, atol=1e-6)


BRANCHING = LoglinearModel([*zip("abbda", "bcdef", strict=True)])


@pytest.mark.parametrize(
    ("model", "prepare"),
    [
        (BRANCHING, unchanged),
        (SupplementedMarginsModel(BRANCHING), with_gaps),
        (LoglinearModel("g*a + a*b + c + g*d + e*f", strata="g"), in_groups),
        (MarginalHomogeneity([*"ab"], strata="g"), in_groups),
        (LatentClassModel(n_init=1, random_state=0), unchanged),
    ],
)
def test_a_fit_is_measured_as_its_listed_cells_are(monkeypatch, model, prepare):
    X = answers(300, "abcdef", 2, seed=0).assign(c=lambda X: X.c + X.c * X.a)
    margins = [tuple("fcad"), tuple("abe")]

    def figures():
        results = model.fit(prepare(X)).results_
        parts = [results.measure(name, margins) for name in (ALPHA, KAPPA)]
        return np.concatenate(
            [*map(np.ravel, parts), np.ravel(results.cov_measure(ALPHA, margins))]
        )

    listed, unlisted = both_ways(monkeypatch, figures)
    assert_allclose(unlisted, listed, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("prepare", [with_gaps, as_survey])
def test_an_estimate_is_that_of_the_listed_cells(monkeypatch, prepare):
    data, options = prepare(in_groups(answers(90, "abcd", 3, 0))), {"missing": "available"}

    def figures():
        return pd.concat([estimate(data, m, [FOUR], strata="g", **options) for m in (ALPHA, KAPPA)])

    assert_allclose(*both_ways(monkeypatch, figures))


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_best_of_all_the_cells(seed):
    rng, shape = np.random.default_rng(seed), (2, 3, 3, 3, 3, 2, 4)
    strata = Strata.possible(shape, (0,), np.zeros((0, 7), int))

    def scale():
        items = tuple(rng.choice(np.arange(1, 7), 4, replace=False).tolist())
        return MomentMargin.of(items, Moments(tuple(rng.random((shape[a], 3)) for a in items), 1))

    panel = MomentMargin.of((1, 2, 3, 4), Moments((np.eye(3),) * 4, 3))
    axes = [(panel, (5, 6)), (panel, (2,), scale()), (scale(), scale(), (6, 1), ())][seed % 3]
    margins = Margins(strata, axes)
    if seed % 2:
        margins = Margins(Strata.none(shape), tuple(crossed((0,), each) for each in axes))
    weights, every = rng.normal(size=margins.size), Margins.whole(strata).cell_codes()
    highest = (margins.incidence(every).T @ weights).reshape(2, -1).max(axis=1)
    for cells in CellSearch(margins, strata).best(weights):
        assert_allclose(margins.incidence(cells).T @ weights, highest)


@pytest.mark.parametrize("value", [-3.0, -1.0])
def test_no_empty_cell_would_raise_the_likelihood(value):
    X = answers(60, "abcdefghijklmn", 2, seed=1)
    results = fixed(value, margin=tuple(X)).fit(X).results_
    cells = np.indices((2,) * 14).reshape(14, -1).T
    fitted, observed = results.fittedvalues.to_numpy(), results.observed.to_numpy()
    assert alpha_of(cells, fitted) == pytest.approx(value) and fitted[observed == 0].sum() > 0.1
    # At the maximum n/m = 1 − λ × (the slope of the constraint), and no cell has less than 0.
    centred = cells - fitted @ cells / 60
    slopes = (centred**2).sum(axis=1) - (1 - value * 13 / 14) * centred.sum(axis=1) ** 2
    ratios, own = observed[fitted > 0] / fitted[fitted > 0], slopes[fitted > 0]
    multiplier = (1 - ratios) @ own / (own @ own)
    assert_allclose(ratios, 1 - multiplier * own, atol=1e-5)
    assert (multiplier * slopes).max() < 1 + 1e-5


def test_two_tests_of_ten_items_are_equally_reliable():
    table = read_table("two_tests")
    results = equal(margins=[table.names[:10], table.names[10:]]).fit(table).results_
    assert (round(results.deviance, 6), results.df_resid) == (9.541019, 1)
    assert_allclose(results.measure()["fitted"], 0.754101, atol=1e-6)
    in_empty_cells = results.nobs - results.occupied["fitted"].sum()
    assert in_empty_cells == pytest.approx(1.659, abs=1e-3)


@pytest.fixture(scope="module")
def long_scale():
    return answers(300, [f"q{item}" for item in range(30)], 5, seed=2, loading=0.5)


def test_thirty_items_are_estimated_and_tested(long_scale):
    X = long_scale
    peers = {ALPHA: alpha_of(X), KAPPA: fleiss_kappa(aggregate_raters(X.to_numpy())[0])}
    for name, value in peers.items():
        row = estimate(X, name).iloc[0]
        assert row["estimate"] == pytest.approx(value)
        model = fixed(value - row["se"], name, tuple(X)).fit(X)
        results = pickle.loads(pickle.dumps(model)).results_
        assert results.gof.statistic["wald"] == pytest.approx(1.0) and results.df_resid == 1
        assert results.deviance == pytest.approx(1.0, abs=0.3) and name in str(results.summary())
    assert not results.bootstrap(3, random_state=0).n_failed


def test_alpha_under_independence_is_zero_with_no_error(long_scale):
    row = LoglinearModel().fit(long_scale).results_.measure(ALPHA).iloc[0]
    assert_allclose(row[["observed", "fitted", "se"]], [alpha_of(long_scale), 0, 0], atol=1e-7)
    # The sum of the covariances is the residual, and has this variance if items are independent.
    variances = long_scale.var(ddof=0).to_numpy()
    spread = np.sqrt(2 * (variances.sum() ** 2 - variances @ variances) / 300)
    expected = alpha_of(long_scale) / (30 / 29 * spread / variances.sum())
    assert row["resid_adjusted"] == pytest.approx(expected)


def test_a_search_that_is_too_large_is_refused_with_a_method_that_works(long_scale):
    X = long_scale
    without_one = [tuple(X.columns.drop(name)) for name in X.columns[:12]]
    with pytest.raises(ValueError, match=r'partial sums.*method="wls"'):
        equal(margins=without_one).fit(X)
    assert equal(margins=without_one, method="wls").fit(X).results_.df_resid == 11
