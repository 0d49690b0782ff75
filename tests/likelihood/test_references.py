"""Fits whose point of comparison is easy to get wrong."""

import numpy as np
import pytest
from pytest import approx

from skcat import LoglinearModel, MarginalHomogeneity, SupplementedMarginsModel, Table


def test_residuals_of_least_squares_by_pattern_square_to_its_test_on_one_df():
    table = Table([[20, 14], [6, 25]]).supplement("x0", [30, 10]).supplement("x1", [12, 25])
    results = SupplementedMarginsModel(MarginalHomogeneity(), method="wls").fit(table).results_
    wald = results.gof.statistic["wald"]
    assert results.resid_adjusted.iloc[1:3].to_numpy() ** 2 == approx(wald)
    assert results.measure().resid_adjusted.to_numpy() ** 2 == approx(wald)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sparse_fit_that_can_reach_the_saturated_likelihood_does():
    rows = (
        ".1. 113 313 .33 333 11. 31. 2.2 1.1 2.2 223 .33 3.3 333 112 12. 333 .2. 332 111 212 222 "
        "3.. 2.3 333 .32 23. 2.1 223"
    )
    records = [[np.nan if code == "." else int(code) for code in row] for row in rows.split()]
    results = SupplementedMarginsModel(LoglinearModel(".**2")).fit(np.array(records)).results_
    assert results.converged
    assert results.deviance == approx(0, abs=1e-6)
