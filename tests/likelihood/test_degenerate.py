"""Estimates on the boundary, and patterns that leave part of the table unknown."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcat import LoglinearModel, MarginalHomogeneity, SupplementedMarginsModel, SymmetryFamily
from skcat.exceptions import BoundaryWarning, DataWarning
from tests.likelihood.families import FAMILIES

APART = {(0, None): 9, (1, None): 14, (None, 0): 8, (None, 1): 20}
A_BY_B, B_BY_C = np.array([[20, 10], [12, 30]]), np.array([[15, 9], [11, 25]])
CHAIN = {
    **{(*cell, None): count for cell, count in np.ndenumerate(A_BY_B)},
    **{(None, *cell): count for cell, count in np.ndenumerate(B_BY_C)},
}
# The only person to begin in the last category dropped out.
LONE_DROPOUT = {**dict(np.ndenumerate([[50, 40, 5], [10, 50, 5]])), (2, None): 1}
quietly = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)


def fit(counts, model=None, **options):
    rows = pd.DataFrame(list(counts), dtype="Int64").rename(columns=dict(enumerate("abc")))
    wrapper = SupplementedMarginsModel(model, **options)
    return wrapper.fit(rows, sample_weight=list(counts.values())).results_


def independence(counts):
    return stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood").statistic


def test_an_association_that_is_never_observed():
    with pytest.warns(DataWarning, match=r"a\[T.1\]:b\[T.1\]. Never observed together: a and b"):
        results = fit(APART, LoglinearModel("a*b"))
    assert results.deviance == pytest.approx(0, abs=1e-9)
    assert results.df_resid == 0
    assert results.params.isna().all()
    assert results.bse.isna().all()
    assert results.probabilities_se.isna().all()
    margins = results.measure()
    assert_allclose(margins.fitted, [9 / 23, 14 / 23, 8 / 28, 20 / 28])
    assert_allclose(margins.se.iloc[::2] ** 2, [9 * 14 / 23**3, 8 * 20 / 28**3])


def test_margins_from_separate_samples_are_compared_as_such():
    results = fit(APART, MarginalHomogeneity())
    assert results.deviance == pytest.approx(independence([[9, 14], [8, 20]]))
    assert results.df_resid == 1
    assert_allclose(results.bse, np.sqrt(17 * 34 / 51**3))


def test_identified_parameters_keep_their_standard_errors():
    with pytest.warns(DataWarning, match="Never observed together: a and c"):
        results = fit(CHAIN, LoglinearModel("a*c + b"))
    assert results.bse.dropna().to_dict() == pytest.approx({"b[T.1]": np.sqrt(1 / 56 + 1 / 76)})
    assert results.deviance == pytest.approx(independence(A_BY_B) + independence(B_BY_C))
    assert (results.df_resid, results.df_nominal) == (2, 3)


def test_a_model_can_bridge_variables_that_are_never_seen_together():
    wide, narrow = (fit(CHAIN, LoglinearModel(each)) for each in ("a*b + b*c", "a + b*c"))
    assert wide.df_resid == 0
    assert wide.bse["a[T.1]:b[T.1]"] == pytest.approx(np.sqrt((1 / A_BY_B).sum()))
    test = wide.compare_lr_test(narrow)
    assert (test.statistic, test.df) == pytest.approx((independence(A_BY_B), 1))
    b_by_pattern = [A_BY_B.sum(axis=0), B_BY_C.sum(axis=1)]
    assert wide.mcar_test[::2] == pytest.approx((independence(b_by_pattern), 1))


def test_a_category_seen_only_with_gaps_leaves_its_own_cells_unknown():
    with pytest.warns(DataWarning, match="2:0; 2:1; 2:2"):
        results = fit(LONE_DROPOUT)
    known = np.array([50, 40, 5, 10, 50, 5]) / 161
    assert_allclose(results.params, [*known, *[np.nan] * 3])
    assert_allclose(results.bse, [*np.sqrt(known * (1 - known) / 161), *[np.nan] * 3])


def test_partial_counts_can_fill_a_cell_with_no_complete_case():
    counts = {(0, 0): 1, (1, 1): 1, (0, None): 20, (None, 1): 20}
    with pytest.warns(BoundaryWarning, match=r"cell \(a=1, b=0\)"):
        results = fit(counts, LoglinearModel("a*b"))
    assert_allclose(results.fittedvalues, [2, 38, 0, 2], rtol=1e-6)
    assert results.boundary.tolist() == [False, False, True, False]
    assert results.bse.isna().tolist() == [False, True, False, True]


@quietly
@pytest.mark.parametrize("name", ["homogeneity", "cumulative logits", "no three-way term"])
def test_sparse_samples_reach_the_maximum(name):
    family = FAMILIES[name]
    sample = family.draw(seed=1, size=25, missing=0.4, spread=1.2)
    cells, oracle = sample.fit(family.model).results_.fittedvalues, family.oracle(sample)
    best = oracle.maximise(sample.em(100) + 0.5)
    assert sample.kernel(cells.to_numpy()) == pytest.approx(sample.kernel(best), abs=1e-5)


@quietly
@pytest.mark.parametrize(
    ("counts", "model"),
    [
        (LONE_DROPOUT, MarginalHomogeneity()),
        (APART, SymmetryFamily()),
        (CHAIN, LoglinearModel("a*c + b")),
    ],
    ids=["lone dropout", "symmetry", "loglinear"],
)
def test_unknown_cells_do_not_absorb_the_wald_statistic(counts, model):
    results = fit(counts, model)
    wald = results.gof.statistic["wald"]
    assert np.isnan(wald) or wald == pytest.approx(results.deviance, rel=0.5)


@quietly
def test_two_stage_refuses_constraints_on_cells_that_it_cannot_estimate():
    with pytest.raises(ValueError, match='method="ml"'):
        fit(LONE_DROPOUT, MarginalHomogeneity(), method="two_stage")


@quietly
def test_a_measure_that_is_not_identified_has_no_value():
    assert fit(APART, LoglinearModel("a*b")).measure("kappa").iloc[0].isna().all()


@quietly
def test_gross_misfit_on_the_boundary_is_not_accepted():
    # Through b alone, a cannot move c further than it moves b.
    counts = {(a, b, None): 55 if a == b else 45 for a, b in np.ndindex(2, 2)}
    counts |= {(a, None, c): 90 if a == c else 10 for a, c in np.ndindex(2, 2)}
    results = fit(counts, LoglinearModel("a*b + b*c"))
    assert results.deviance > 50
    assert not results.gof.pvalue["likelihood_ratio"] > 0.05
