"""Incomplete tables from Reinfurt (1970) and Ehlers (2002)."""

import pytest

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SupplementedMarginsModel,
    Table,
    datasets,
)
from tests.printed import assert_printed


def fit(table, model=None, **options):
    results = SupplementedMarginsModel(model, **options).fit(table).results_
    assert results.converged
    return results


def test_six_cities():
    observed, expected = (
        fit(datasets.load_six_cities(), information=kind) for kind in ("observed", "expected")
    )
    assert_printed(
        observed.probabilities,
        "0.47474 0.07006 0.07416 0.03273 0.01195 0.00874 0.20598 0.05585 0.06579",
    )
    assert_printed(expected.probabilities_se[:3], "0.01790 0.01053 0.01081")
    assert_printed(observed.probabilities_se[:3], "0.01736 0.01020 0.01074")
    assert_printed([observed.mcar_test.statistic, observed.mcar_test.df], "36.0006 4")


def test_crime():
    table = datasets.load_crime()
    test = fit(table).mcar_test
    assert_printed([test.statistic, test.df], "0.1125 2")
    assert_printed(fit(table, LoglinearModel()).deviance, "25.3819")
    assert_printed(fit(table, MarginalHomogeneity()).deviance, "3.4965")


@pytest.mark.parametrize(
    ("formula", "printed"),
    [
        ("saturated", "0.4639 25.4410 0.0000"),
        (".**2", "0.4350 25.4680 0.0433"),
        ("care*survival + clinic*survival", "0.8327 36.7015 188.1240"),
    ],
)
def test_infants(formula, printed):
    results = fit(datasets.load_infants(), LoglinearModel(formula))
    assert_printed([*100 * results.probabilities[:2], results.deviance], printed)


@pytest.mark.parametrize(("kind", "se"), [("expected", "0.01553"), ("observed", "0.01574")])
def test_infants_standard_error(kind, se):
    model = LoglinearModel("clinic*survival + clinic*care")
    results = fit(datasets.load_infants(), model, information=kind)
    assert_printed(results.probabilities_se.iloc[1], se)


def test_perinatal():
    table = datasets.load_perinatal()
    results = fit(table, information="expected")
    assert_printed(results.params, "0.18775 0.29599 0.20917 0.30709")
    assert_printed(1000 * results.cov_params().iloc[0], "0.4835 -0.2587 -0.1079 -0.1169")
    independence = fit(table, LoglinearModel(), method="two_stage", information="expected")
    assert_printed(independence.gof.statistic["wald"], "0.0845")


def test_both_margins_supplemented():
    table = Table([[1, 2], [4, 5]]).supplement("x0", [5, 9]).supplement("x1", [4, 6])
    assert_printed(fit(table).params, "0.10102 0.20688 0.30456 0.38753")
    results = fit(table, MarginalHomogeneity(), method="two_stage", information="expected")
    assert_printed(results.gof.statistic["wald"], "0.4746")


def test_drug_pairs():
    table = datasets.load_drug_pairs()
    means = fit(table, MarginalModel(measure="mean", formula="0 + margin"), method="wls")
    assert_printed(means.params, "2.15206 2.28457")
    assert_printed(means.wald_test([1, -1]).statistic, "2.1091")
    equal = fit(table, MarginalHomogeneity(measure="mean"), method="wls")
    assert_printed([equal.gof.statistic["wald"], equal.df_resid], "2.1091 1")
    homogeneity = fit(table, MarginalHomogeneity())
    assert_printed([homogeneity.deviance, homogeneity.df_resid], "2.3150 2")


def test_hand_stops_least_squares_but_not_maximum_likelihood():
    table = datasets.load_hand()
    with pytest.raises(ValueError, match=r'singular.*complete cases.*method="ml"'):
        fit(table, MarginalHomogeneity(), method="wls")
    results = fit(table, MarginalHomogeneity())
    assert_printed([results.deviance, results.df_resid], "1.2088 4")
