"""Measures, simultaneous and relational models, and the estimators other than ML.

Figures are from Bergsma (1997), Reinfurt (1970) and Ghoreishi and Meshkani (2013), corrected
where docs/validation.md says so.
"""

import numpy as np
import pytest

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    Table,
    datasets,
)
from skcat.measures import Linear
from tests.printed import assert_fit, assert_printed

TURNOVER = [("vote_feb", "vote_mar"), ("pm_feb", "pm_mar")]
SAME_VOTE, SAME_PM = (MarginalHomogeneity(list(pair)) for pair in TURNOVER)
SAME_GAMMA = MarginalHomogeneity(TURNOVER, measure="gamma")
SAME_CHANGE = MarginalModel(
    measure="log_probabilities",
    formula="level*item + level*month",
    covariates={"item": ["vote", "vote", "pm", "pm"], "month": ["feb", "mar", "feb", "mar"]},
)


def on_politics(model):
    return model.fit(datasets.load_politics()).results_


@pytest.mark.parametrize(
    ("measure", "fit", "common", "residuals"),
    [
        (
            "local_log_odds_ratios",
            "30.8622 30.7518 4",
            "5.667 -2.767 -2.455 3.597",
            "2.764 -2.162 -1.985 4.914 -2.319 2.450 1.901 -4.026",
        ),
        (
            "global_log_odds_ratios",
            "71.0151 63.7655 4",
            "4.122 2.705 2.423 3.325",
            "3.267 -0.367 -1.773 3.814 -3.348 -1.149 0.23 -4.131",
        ),
        ("gamma", "1.7346 1.7205 1", "0.8408", "1.297 -1.337"),
        ("concordance", "82.7900 73.2395 2", "0.4873 0.0429", "5.24 -0.82 -5.76 -0.05"),
    ],
)
def test_equal_association(measure, fit, common, residuals):
    results = on_politics(MarginalHomogeneity(TURNOVER, measure=measure))
    assert_fit(results, fit)
    assert_printed(results.params, common)
    assert_printed(results.measure().fitted, f"{common} {common}")
    assert_printed(results.measure().resid_adjusted, residuals)


def test_no_net_change_and_equal_net_change():
    assert_fit(on_politics(SimultaneousModel([SAME_VOTE, SAME_PM])), "16.3638 15.9193 4")
    assert_fit(on_politics(SAME_CHANGE), "1.8177 1.8112 3")


@pytest.mark.parametrize(
    ("other", "fit", "conditional"),
    [
        (SAME_PM, "5.8321 6.0142 3", "4.0975 4.026"),
        (SAME_CHANGE, "4.2860 4.2233 4", "2.5514 2.573"),
    ],
)
def test_with_equal_gamma(other, fit, conditional):
    both, wider = on_politics(SimultaneousModel([other, SAME_GAMMA])), on_politics(SAME_GAMMA)
    assert_fit(both, fit)
    assert_printed(
        [wider.compare_lr_test(both)[0], wider.compare_pearson_test(both)[0]], conditional
    )


@pytest.mark.parametrize(
    ("method", "statistics", "cells"),
    [
        ("ml", "11.9872 12.0266 12.0885 11.9698", "1520.000 252.482"),
        ("mdi", "12.0152 11.9985 12.0037 12.0540", "1521.220 252.304"),
        ("wls", "12.1003 12.0267 11.9757 12.1973", "1522.435 252.212"),
        ("gee", "12.1003 12.0267 11.9757 12.1973", "1522.435 252.212"),
    ],
)
def test_vision_by_each_method(method, statistics, cells):
    results = MarginalHomogeneity(method=method).fit(datasets.load_vision()).results_
    rows = ["likelihood_ratio", "discrimination", "neyman", "pearson"]
    assert_printed(results.gof.statistic[rows], statistics)
    assert_printed(results.gof.statistic["wald"], "11.9757")
    assert_printed(results.fittedvalues[:2], cells)


def test_vision_means_odds_ratios_and_joint_model():
    table = datasets.load_vision()
    means = MarginalHomogeneity(measure="mean", method="wls").fit(table).results_
    assert_printed(means.gof.statistic["wald"], "11.9658")
    common = MarginalModel(measure="global_log_odds_ratios", formula="1").fit(table).results_
    assert_printed([common.deviance, common.df_resid], "560.2020 8")
    assert_printed([common.params, common.bse], "3.42224 0.04346")
    association = LoglinearModel("right + left + linear(right):linear(left)")
    both = SimultaneousModel([MarginalHomogeneity(), association]).fit(table).results_
    assert_printed([both.deviance, both.df_resid], "1831.030 11")


def test_wls_and_gee_differ_for_nonlinear_constraints():
    def fit(model, table, method):
        return model.set_params(method=method).fit(table).results_

    logits = GeneralizedLoglinear(measure="cumulative_logits", formula="level + margin")
    wls, gee = (fit(logits, datasets.load_vision(), method) for method in ("wls", "gee"))
    assert_printed([wls.params.iloc[-1], wls.gof.statistic["wald"]], "-0.053883 0.39409")
    assert_printed([gee.params.iloc[-1], gee.bse.iloc[-1]], "-0.053887 0.015835")
    assert_printed(gee.gof.statistic["neyman"], "0.39435")
    wls, gee = (fit(LoglinearModel(), Table([[12, 5], [7, 16]]), m) for m in ("wls", "gee"))
    assert_printed([wls.gof.statistic["wald"], gee.gof.statistic["neyman"]], "5.9287 7.2748")


def test_loglinear_model_of_a_margin():
    results = on_politics(LoglinearModel(margin=["vote_feb", "pm_feb"]))
    assert_printed([results.deviance, results.df_resid], "534.0389 4")


def test_three_drugs():
    wls = MarginalHomogeneity(method="wls").fit(datasets.load_drugs()).results_
    assert_printed([wls.gof.statistic["wald"], wls.df_resid], "6.5845 2")
    assert_printed(MarginalHomogeneity().fit(datasets.load_drugs()).results_.deviance, "5.9451")


def test_split_plot_means():
    model = MarginalModel(measure="mean", formula="group + margin", strata=["group"], method="wls")
    results = model.fit(datasets.load_symbolism()).results_
    assert_printed([results.gof.statistic["wald"], results.df_resid], "0.2002 2")
    assert_printed(
        results.wald_test_terms().table.statistic[["group", "margin"]], "11.5721 14.5461"
    )


def test_genetic_linkage():
    model = MarginalModel(measure=Linear([[1, -1, -1, -3], [0, 1, -1, 0]]), formula="0")
    fitted = model.fit(Table([125, 18, 20, 34])).results_.fittedvalues
    assert_printed(fitted, "129.37096 18.37904 18.37904 30.87096")


def three_odds_ratios(**options):
    return MarginalModel(
        [(0, 1), (0, 2), (1, 2)],
        measure="local_log_odds_ratios",
        formula="0",
        offset=np.log([4, 4, 1 / 4]),
        **options,
    )


def test_two_local_maxima():
    table = Table(np.reshape([1, 2, 3, 5, 7, 11, 13, 17], (2, 2, 2)))
    results = three_odds_ratios(n_init=20, random_state=0).fit(table).results_
    assert_printed(results.deviance, "26.2436")
    assert_printed(results.local_optima, "26.2436 39.1535")


def test_a_symmetric_start_does_not_stall_between_two_maxima():
    results = three_odds_ratios().fit(Table(np.ones((2, 2, 2)))).results_
    assert results.converged
    assert_printed(results.deviance, "5.7066")


OCCUPATIONS = [[1, -1, 0, -1, 1, 0, 0], [0, 0, 1, -1, 0, -1, 1]]


@pytest.mark.parametrize(
    ("name", "contrasts", "ratio", "fitted", "statistics"),
    [
        ("calves", [1, -2, 2], 1, "38.0659 38.9943 78.9398", "19.7061 17.7379 17.0318"),
        ("calves", [1, -2, 2], 0.2, "30.2057 62.3879 63.4064", "0.0100 0.0100 0.0100"),
        ("occupations", OCCUPATIONS, 1, "7518.168 1570.832", "6995.830 7303.468 7848.589"),
        ("occupations", OCCUPATIONS, 0.1, "6476.682 2612.318", "417.759 404.168 399.936"),
    ],
)
def test_relational_models(name, contrasts, ratio, fitted, statistics):
    model = RelationalModel(contrasts=contrasts, value=np.log(ratio))
    results = model.fit(getattr(datasets, f"load_{name}")()).results_
    assert_printed(results.fittedvalues[: len(fitted.split())], fitted)
    assert_printed(results.gof.statistic[["pearson", "likelihood_ratio", "symmetric"]], statistics)
    if ratio == 0.1:
        assert_printed(results.resid_log[:3], "-2.264 3.220 8.568")


def test_without_an_overall_effect_the_poisson_fit_differs():
    model = RelationalModel(contrasts=[1, -2, 2], sampling="poisson").fit(datasets.load_calves())
    assert_printed(model.results_.fittedvalues, "12.4236 98.1529 27.8471")
