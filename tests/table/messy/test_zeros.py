"""Empty cells, empty categories, and figures that are easily reported wrong."""

from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from skcat import LoglinearModel, MarginalHomogeneity, SymmetryFamily, Table, stats
from skcat.exceptions import BoundaryWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_nothing_is_added_to_a_zero():
    counts = np.array([[0.0, 2, 5], [12, 10, 7]])
    counts.setflags(write=False)
    results = LoglinearModel().fit(Table(counts)).results_
    assert results.pearson_chi2 == approx(6.738916, abs=5e-7)
    assert results.observed.tolist() == counts.ravel().tolist()


def test_an_unused_category_adds_no_degrees_of_freedom():
    with pytest.warns(BoundaryWarning):
        results = LoglinearModel().fit(Table([[12, 5], [4, 11], [0, 0]])).results_
    assert results.pearson_chi2 == approx(6.149020, abs=5e-7)
    assert (results.df_resid, results.df_nominal) == (1, 2)


@pytest.mark.parametrize("strata", [None, "s"])
def test_a_stratum_with_an_empty_row(strata):
    table = Table([[[10, 4], [3, 9]], [[6, 5], [0, 0]]], list("sab"))
    with pytest.warns(BoundaryWarning) as caught:
        results = LoglinearModel("s*a + s*b", strata=strata).fit(table).results_
    assert len(caught) == 1
    assert (results.deviance, results.df_resid) == approx((5.796061, 1), abs=5e-7)
    assert results.bse.isna().sum() == 1 and results.bse.max() < 2


def test_homogeneity_fills_an_empty_cell():
    table = Table([[10, 8, 0], [2, 10, 8], [0, 2, 10]])
    results = MarginalHomogeneity().fit(table).results_
    assert results.deviance == approx(7.429706, abs=5e-7)
    assert results.fittedvalues[2, 0] == approx(4 / 3)
    with pytest.warns(BoundaryWarning):
        results = SymmetryFamily().fit(table).results_
    assert (results.pearson_chi2, results.df_resid) == approx((7.2, 2))


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_category_that_nobody_leaves(order):
    counts = np.array([[10, 9, 0], [2, 12, 0], [0, 0, 7]])[np.ix_(order, order)]
    with pytest.warns(BoundaryWarning):
        results = MarginalHomogeneity().fit(Table(counts)).results_
    assert (results.pearson_chi2, results.df_resid) == approx((4.454545, 1), abs=5e-7)


@pytest.mark.parametrize("exact", [False, True])
def test_perfect_agreement(exact):
    assert stats.mcnemar(Table([[14, 0], [0, 9]]), exact=exact).pvalue == 1


def test_a_saturated_fit_gives_no_warning():
    results = LoglinearModel("saturated").fit(Table([[12, 5], [7, 16]])).results_
    assert (results.params.iloc[-1], results.bse.iloc[-1]) == approx((1.702147, 0.699064), abs=5e-7)
    assert "1.702" in str(results.summary())


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
def test_bic_counts_people(sampling):
    independent, saturated = (
        LoglinearModel(formula, sampling=sampling).fit(Table([[60, 40], [44, 56]])).results_.bic
        for formula in (None, "saturated")
    )
    assert independent - saturated == approx(-0.147824, abs=5e-7)


def test_a_tail_probability_keeps_its_digits():
    gof = LoglinearModel().fit(Table([[50, 2], [3, 45]])).results_.gof
    assert gof.pvalue["pearson"] == approx(2.269485e-19, rel=1e-6, abs=0)
