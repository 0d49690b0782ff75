"""What a fit under an order reports, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skcat import (
    MarginalHomogeneity,
    MarginalModel,
    OrderRestrictedModel,
    SimultaneousModel,
    SymmetryFamily,
    Table,
)
from skcat._ordered import inference as order_tests
from skcat.datasets import load_malformation, load_vision
from skcat.exceptions import DataWarning
from skcat.model_selection import compare

DOSES = Table([[30, 10], [32, 8], [22, 18], [24, 16]], ["dose", "y"])
BY_DOSE = {"across": "dose", "strata": "dose"}
SAME = MarginalModel(measure="mean", formula="1", strata="dose")


def fit(table=DOSES, **arguments):
    return OrderRestrictedModel(**arguments).fit(table).results_


def test_one_inequality_is_a_one_sided_test():
    two_sided = MarginalHomogeneity(measure="mean").fit(load_vision()).results_
    holds, fails = fit(load_vision()), fit(load_vision(), order="decreasing")
    assert_allclose([holds.order_test.pvalue, fails.deviance_pvalue], two_sided.deviance_pvalue / 2)
    assert holds.deviance_pvalue == fails.order_test.pvalue == 1
    assert holds.params.to_dict() == {"left - right": pytest.approx(0.02996, abs=1e-5)}
    assert fails.params.to_dict() == {"right - left": 0}


def test_aic_is_anrakus_and_compare_agrees():
    results = fit(**BY_DOSE)
    # Four equal groups have 1 + 1/2 + 1/3 + 1/4 distinct fitted values on average.
    assert_allclose(results.aic, -2 * results.llf + 2 * (1 + 1 / 2 + 1 / 3 + 1 / 4))
    table = compare([OrderRestrictedModel(**BY_DOSE), SAME], DOSES)
    assert_allclose(table["delta_aic"], table["aic"] - table["aic"].min())
    assert_allclose(np.diff(table["aic_deviance"]), np.diff(table["aic"]))


def test_each_way_to_state_an_order_gives_one_fit():
    expected = fit(**BY_DOSE)
    steps = np.diff(np.eye(4), axis=0)
    reversed_doses = Table(DOSES.to_numpy()[::-1], ["dose", "y"])
    for results in (
        fit(measure="logits", **BY_DOSE),
        fit(measure="cumulative_logits", order="decreasing", **BY_DOSE),
        fit(contrasts=5 * steps, strata="dose"),
        fit(sampling="poisson", **BY_DOSE),
        fit(reversed_doses, order="decreasing", **BY_DOSE),
    ):
        assert_allclose(results.order_test, expected.order_test, rtol=1e-6)
        assert_allclose(results.deviance_pvalue, expected.deviance_pvalue, rtol=1e-6)
    redundant = fit(contrasts=np.vstack([steps, steps.sum(axis=0)]), strata="dose")
    assert_allclose(redundant.order_test, expected.order_test, atol=5e-4)
    assert_allclose(redundant.aic, expected.aic, atol=0.01)


def test_a_bound_on_each_logit_is_not_taken_for_a_logit_model():
    results = fit(measure="logits", order="negative", offset=-0.5, strata="dose")
    observed = np.log([10 / 30, 8 / 32, 18 / 22, 16 / 24])
    assert_allclose(-results.params, np.minimum(observed, -0.5))
    assert results.active.tolist() == [False, False, True, True]
    assert_allclose(results.chi_bar_weights, stats.binom.pmf(range(5), 4, 0.5))


def test_an_empty_stratum_is_stepped_over_and_an_offset_is_the_least_step():
    results = fit(Table([[5, 3], [0, 0], [6, 2], [1, 7]], ["dose", "y"]), offset=0.1, **BY_DOSE)
    assert results.params.index.tolist() == ["dose[2] - dose[0]", "dose[3] - dose[2]"]
    assert results.params.iloc[0] == 0.1


def test_nothing_normal_is_reported():
    results = fit(**BY_DOSE)
    normal = [results.bse, results.cov_params(), results.probabilities_se, results.resid_adjusted]
    normal += [results.measure()[["se", "resid_adjusted"]], results.gof.loc["wald", "pvalue"]]
    assert all(np.isnan(np.asarray(each)).all() for each in normal)
    assert_allclose(results.measure()["fitted"], [0.225, 0.225, 0.425, 0.425])
    with pytest.raises(ValueError, match="not normal"):
        SAME.fit(DOSES).results_.measure(against=results)


def test_nested_tests_are_chi_bar_square_or_refused():
    results = fit(**BY_DOSE)
    assert results.compare_lr_test(SAME.fit(DOSES).results_) == results.order_test
    free = MarginalModel(measure="mean", formula="dose", strata="dose").fit(DOSES).results_
    assert_allclose(free.compare_lr_test(results).pvalue, results.deviance_pvalue)
    line = MarginalModel(measure="mean", formula="linear(dose)", strata="dose").fit(DOSES).results_
    with pytest.raises(ValueError, match="only its equality fit"):
        results.compare_lr_test(line)
    assert 0 < line.bootstrap(3, against=results, random_state=0).pvalue <= 1


def test_inside_a_simultaneous_model():
    order = OrderRestrictedModel(measure="cumulative_logits", order="decreasing")
    quasi = SymmetryFamily("quasi_symmetry")
    results = SimultaneousModel([("quasi", quasi), ("shift", order)]).fit(load_vision()).results_
    # With equal margins, quasi-symmetry is symmetry.
    wide, narrow = (m.fit(load_vision()).results_.deviance for m in (quasi, SymmetryFamily()))
    assert_allclose([results.deviance, results.order_test.statistic], [wide, narrow - wide])
    assert results.active.index[0] == "shift__right[highest] - left[highest]"
    tails = stats.chi2.sf(wide, [6, 5, 4, 3])
    assert_allclose(results.deviance_pvalue, results.chi_bar_weights @ tails)
    assert "against the rest of the model" in str(results.summary())


def test_weights_wait_until_they_are_asked_for(monkeypatch):
    monkeypatch.setattr(order_tests, "chi_bar_weights", None)
    results = pickle.loads(pickle.dumps(fit(**BY_DOSE)))
    assert results.active.tolist() == [True, False, True]
    assert "equality" not in vars(results._tests)


def test_the_bootstrap_tests_at_equality_and_resamples_the_fit():
    results = fit(**BY_DOSE)
    bootstrap = results.bootstrap(150, random_state=0)
    # A chi-bar-square statistic's mean is that of its df.
    assert bootstrap.statistics.mean() == pytest.approx(
        results.chi_bar_weights @ [3, 2, 1, 0], abs=0.4
    )
    assert bootstrap.params.iloc[:, 1].mean() == pytest.approx(results.params.iloc[1], abs=0.06)
    assert bootstrap.params.min(axis=None) > -1e-8


def test_summary():
    text = " ".join(
        str(fit(load_malformation(), across="drinks", strata="drinks").summary()).split()
    )
    assert "Equality, against the order 6.1034 0.0428" in text
    assert "drinks[<1] - drinks[0] 0.0000 yes" in text
    assert "not normal" in text
    assert "too small" in text
    assert "The data contradict" in str(fit(load_vision(), order="decreasing").summary())


def test_opposed_orders_are_equality_and_say_so():
    results = fit(load_vision(), measure="probabilities")
    equal = MarginalHomogeneity().fit(load_vision()).results_
    assert_allclose([results.aic, results.deviance_pvalue], [equal.aic, equal.deviance_pvalue])
    assert "only as equations" in str(results.summary())
    assert "only as equations" not in str(fit(**BY_DOSE).summary())


def test_an_interval_has_no_equality_fit():
    results = fit(load_vision(), contrasts=[[1, -1], [-1, 1]], offset=-0.01)
    assert_allclose(results.params, [-0.01, 0.01])
    with pytest.warns(ConvergenceWarning, match="cannot all hold as equations"):
        assert np.isnan([results.order_test.pvalue, results.deviance_pvalue, results.aic]).all()


def test_a_guessed_order_of_the_groups_warns():
    records = pd.DataFrame({"dose": ["low", "mid", "high"] * 4, "y": [0, 1] * 6})
    with pytest.warns(DataWarning, match="order across 'dose'"):
        fit(records, **BY_DOSE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": "up"}, "increasing"),
        ({"strata": "dose"}, "across='dose'"),
        ({"across": "dose", "margins": ["y"]}, r"strata=\['dose'\]"),
        ({"order": "positive", **BY_DOSE}, "Leave out across"),
        ({"contrasts": [1, -1, 0, 0], **BY_DOSE}, "state the whole order"),
        ({"contrasts": [1, -1], "strata": "dose"}, "each of the 4 values"),
        ({"contrasts": [0, 0, 0, 0], "strata": "dose"}, "all zero"),
        ({"offset": [0, 1], **BY_DOSE}, "each of the 3 inequalities"),
        ({"offset": 0.4, **BY_DOSE}, "contradict"),
        ({"method": "wls", **BY_DOSE}, 'Use method="ml"'),
        (
            {
                "contrasts": [[1, -1, 0, 0], [0, 0, 1, 0], [-1, 1, 0, 0]],
                "offset": 0.1,
                "strata": "dose",
            },
            "whatever the data: c0; c2",
        ),
    ],
)
def test_bad_orders_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


def test_parts_that_contradict_each_other_are_refused():
    with pytest.raises(ValueError, match="contradict"):
        SimultaneousModel([SymmetryFamily(), OrderRestrictedModel(offset=0.1)]).fit(load_vision())


def test_a_survey_is_refused():
    records = DOSES.to_records().assign(w=2.0)
    with pytest.raises(ValueError, match="survey's design"):
        fit(Table.from_survey(records, weights="w"), **BY_DOSE)
