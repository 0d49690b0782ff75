"""Empty strata, and individuals who show only their stratum, are data where sizes matter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalModel, SupplementedMarginsModel, Table

DOSES = Table([[0, 0], [1, 2], [5, 3], [9, 12], [7, 8]], ["dose", "y"])
RATES = {"measure": "frequencies", "link": "log", "strata": "dose", "sampling": "poisson"}
SILENT = pd.DataFrame(
    {"g": list("AABBB"), "y": ["n", "y", "n", "y", None], "n": [60, 40, 10, 40, 50]}
)


def test_a_poisson_stratum_of_zeros_is_fitted_like_any_other():
    results = MarginalModel(["y"], formula="level + linear(dose)", **RATES).fit(DOSES).results_
    cells = DOSES.to_frame().astype(float)
    glm = sm.GLM(cells["count"], sm.add_constant(cells[["y", "dose"]]), sm.families.Poisson()).fit()
    assert_allclose(results.params, glm.params, rtol=1e-6)
    assert_allclose(results.bse, glm.bse, rtol=1e-5)
    assert_allclose(
        [results.deviance, results.df_resid, results.aic], [glm.deviance, glm.df_resid, glm.aic]
    )
    assert results.bootstrap(5, random_state=0).n_failed == 0
    assert "linear(dose)" in str(results.summary())


def test_a_design_for_just_the_occupied_strata_models_only_those():
    dose = np.repeat([1, 2, 3, 4], 2)
    design = np.column_stack([np.ones(8), dose])
    results = MarginalModel(["y"], design=design, **RATES).fit(DOSES).results_
    glm = sm.GLM(DOSES.to_numpy()[1:].ravel(), design, sm.families.Poisson()).fit()
    assert_allclose(results.params, glm.params, rtol=1e-6)


def test_a_stratum_of_structural_zeros_is_no_data():
    model = MarginalModel(
        ["y"], formula="level + linear(dose)", structural_zeros=[(0, 0), (0, 1)], **RATES
    )
    assert model.fit(DOSES).results_.df_resid == 5


def test_poisson_totals_count_those_with_no_response():
    X = SILENT.assign(n=[60, 40, 30, 20, 50])
    equal_rates = MarginalModel(["y"], measure="frequencies", formula="level")
    model = SupplementedMarginsModel(equal_rates, sampling="poisson", strata="g")
    results = model.fit(X, sample_weight="n").results_
    assert_allclose([results.deviance, *results.fittedvalues], [0, 60, 40, 60, 40], atol=1e-5)


def test_a_margin_over_the_strata_weighs_each_by_its_full_size():
    results = SupplementedMarginsModel(strata="g").fit(SILENT, sample_weight="n").results_
    assert results.nobs == 150
    assert_allclose(results.measure("probabilities", ["g", "y"])["fitted"], [0.5, 0.5, 0.4, 0.6])


def test_a_model_of_a_margin_over_the_strata_does_so_too():
    X = SILENT.assign(n=[80, 20, 10, 40, 50])
    even = SupplementedMarginsModel(LoglinearModel("uniform(y)", margin=["y"]), strata="g")
    narrow = even.fit(X, sample_weight="n").results_
    assert narrow.deviance == pytest.approx(0, abs=1e-6)
    wide = SupplementedMarginsModel(strata="g").fit(X, sample_weight="n").results_
    assert wide.compare_pearson_test(narrow)[::2] == pytest.approx((0, 1), abs=1e-6)
