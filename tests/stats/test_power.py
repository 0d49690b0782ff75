"""Power and sample size, against closed forms for the noncentrality."""

import numpy as np
import pytest
from scipy.special import rel_entr
from scipy.stats import chi2, ncx2

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    OrderRestrictedModel,
    RelationalModel,
    SupplementedMarginsModel,
    Table,
    stats,
)

pytestmark = pytest.mark.filterwarnings("error")

RISKS = Table([[6, 14], [9, 11]], ["arm", "event"])
SQUARE = np.array([[0.30, 0.10, 0.03], [0.05, 0.20, 0.07], [0.01, 0.04, 0.20]])


def power_of(noncentrality, df, alpha=0.05):
    return ncx2.sf(chi2.isf(alpha, df), df, noncentrality)


@pytest.mark.parametrize("options", [{}, {"strata": "arm"}, {"sampling": "poisson"}])
def test_two_risks(options):
    model = LoglinearModel(**options)
    assert stats.power(model, RISKS, n=200) == pytest.approx(0.59351, abs=1e-5)
    assert stats.power(model, RISKS, power=0.8) == 326
    assert not hasattr(model, "results_")


@pytest.mark.parametrize("total", [1, 100, 3e9])
def test_marginal_homogeneity_from_shares_or_counts(total):
    model, expected = MarginalHomogeneity(), total * SQUARE
    assert stats.power(model, expected, n=300) == pytest.approx(0.83922, abs=1e-5)
    assert stats.power(model, expected, power=0.9) == 358
    assert stats.power(model, expected, n=357) < 0.9 <= stats.power(model, expected, n=358)


def test_a_test_within_a_wider_model():
    """Of mutual independence within a*b + c, which is the test of independence in a and b."""
    shares = np.random.default_rng(0).dirichlet(np.ones(12)).reshape(2, 3, 2)
    pair = shares.sum(axis=2)
    divergence = rel_entr(pair, np.outer(pair.sum(axis=1), pair.sum(axis=0))).sum()
    table, wider = Table(1000 * shares, list("abc")), LoglinearModel("a*b + c")
    found = stats.power(LoglinearModel(), table, n=80, against=wider, alpha=0.01)
    assert found == pytest.approx(power_of(2 * 80 * divergence, 2, 0.01))


def test_those_who_lack_the_outcome_add_no_power():
    with_dropout = Table(0.8 * RISKS.to_numpy(), ["arm", "event"]).supplement("arm", [4, 4])
    for model in LoglinearModel(), LoglinearModel(strata="arm"):
        found = stats.power(SupplementedMarginsModel(model), with_dropout, n=250)
        assert found == pytest.approx(0.59351, abs=1e-5)


def test_a_true_model_has_the_power_alpha_at_any_size():
    table = np.outer([0.4, 0.6], [0.3, 0.7])
    assert stats.power(LoglinearModel(), table, n=1e9) == pytest.approx(0.05)
    with pytest.raises(ValueError, match="meets the model"):
        stats.power(LoglinearModel(), table, power=0.8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": None}, "either n"),
        ({"power": 0.8}, "either n"),
        ({"n": -1}, "positive number"),
        ({"n": None, "power": 80}, "between alpha"),
        ({"expected": RISKS.to_frame()}, "must be a Table"),
        ({"model": LoglinearModel}, "skcat model"),
        ({"model": LoglinearModel("arm*event")}, "no degrees of freedom"),
        ({"model": LoglinearModel(method="wls")}, 'method="ml"'),
        ({"model": OrderRestrictedModel(across="arm", strata="arm")}, "order"),
        (
            {
                "model": RelationalModel([[2, 0], [1, 1], [0, 1]], sampling="poisson"),
                "expected": [0.5, 0.2, 0.3],
            },
            "constrains the counts",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stats.power(**{"model": LoglinearModel(), "expected": RISKS, "n": 100} | changes)
