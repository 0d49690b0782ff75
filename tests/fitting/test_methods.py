"""What the methods other than maximum likelihood may claim."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat import MarginalHomogeneity, MarginalModel, SupplementedMarginsModel, SymmetryFamily
from skcat.datasets import load_crime, load_vision


@pytest.mark.parametrize("method", ["wls", "gee", "mdi"])
@pytest.mark.parametrize("measure", ["probabilities", "cumulative_logits", "mean"])
def test_a_cell_that_the_model_does_not_touch_has_no_residual(method, measure):
    results, by_likelihood = (
        MarginalHomogeneity(measure=measure, method=each).fit(load_vision()).results_
        for each in (method, "ml")
    )
    assert np.diag(results.resid_adjusted.unstack()).tolist() == [0, 0, 0, 0]
    assert_allclose(results.resid_adjusted, by_likelihood.resid_adjusted, rtol=0.1, atol=1e-6)
    agreement = results.measure(np.trace, [("right", "left")])
    assert agreement["resid_adjusted"].item() == 0


def by_pattern(model):
    return SupplementedMarginsModel(model, method="wls").fit(load_crime()).results_


def test_least_squares_on_the_patterns_measures_has_only_its_own_test():
    results = by_pattern(MarginalModel(measure="kappa", formula="0", offset=0.2))
    assert results.gof["pvalue"].dropna().index.tolist() == ["wald"]
    assert np.isnan(results.deviance_pvalue)
    assert np.isnan(by_pattern(None).compare_lr_test(results).pvalue)


def test_least_squares_on_whole_patterns_has_every_test():
    assert_allclose(by_pattern(SymmetryFamily()).gof["pvalue"], 0.062, atol=0.01)
