"""The ways to give incomplete data, and the rows that cannot be used."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalHomogeneity, SupplementedMarginsModel, Table

TABLE = (
    Table(np.arange(3, 11).reshape(2, 2, 2), list("abc"))
    .supplement(["c", "a"], [[5, 1], [9, 4]])
    .supplement("b", [6, 2])
)
ROWS = pd.DataFrame(
    [*np.ndindex(2, 2, 2), *((a, None, c) for c, a in np.ndindex(2, 2))]
    + [(None, b, None) for b in (0, 1)],
    columns=list("abc"),
    dtype="Int64",
)
WEIGHTS = [*range(3, 11), 5, 1, 9, 4, 6, 2]
RECORDS = ROWS.loc[ROWS.index.repeat(WEIGHTS)].sample(frac=1, random_state=0)


def figures(X, model, sample_weight=None, **options):
    wrapper = SupplementedMarginsModel(model, **options)
    results = wrapper.fit(X, sample_weight=sample_weight).results_
    return [*results.params, *results.bse, *results.mcar_test, results.deviance, results.nobs]


@pytest.mark.parametrize("model", [None, LoglinearModel("a*b + c"), MarginalHomogeneity()])
@pytest.mark.parametrize("method", ["ml", "two_stage", "wls"])
def test_records_weighted_rows_and_supplements_agree(model, method):
    expected = figures(TABLE, model, method=method)
    assert_allclose(figures(ROWS, model, WEIGHTS, method=method), expected, atol=1e-9)
    assert_allclose(figures(RECORDS, model, method=method), expected, atol=1e-9)


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
def test_blank_rows_change_nothing_and_are_counted(sampling):
    padded = RECORDS.reset_index(drop=True).reindex(range(len(RECORDS) + 37))
    model = LoglinearModel(sampling=sampling)
    assert_allclose(figures(padded, model), figures(RECORDS, model))
    summary = str(SupplementedMarginsModel(model).fit(padded).summary())
    assert "37 more individuals, with no response observed" in summary


def test_a_gap_in_a_stratum_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"'a' has missing values.*fixed each stratum's total"):
        SupplementedMarginsModel(strata=["a"]).fit(TABLE)


def test_a_partial_count_needs_a_possible_cell():
    model = SupplementedMarginsModel(structural_zeros=[(1, 0), (1, 1)])
    with pytest.raises(ValueError, match="only structural zeros"):
        model.fit([[0, 0], [0, 1], [1, None]])
