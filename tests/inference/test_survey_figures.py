"""Survey designs against the values of R's survey package (Lumley 2004)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat import LoglinearModel, MarginalHomogeneity, MarginalModel, Table, stats
from skcat.datasets import load_nhanes, load_schools
from skcat.measures import Kappa
from tests.printed import assert_printed

NHANES, SCHOOLS = load_nhanes(), load_schools()


def survey(design, *names):
    if design == "nhanes":
        observed = NHANES[list(names)].notna().all(axis=1)
        roles = {"stratum": "stratum", "cluster": "psu", "domain": observed}
        return Table.from_survey(NHANES, weights="weight", **roles).margin(*names)
    if design == "schools":
        return Table.from_survey(SCHOOLS, weights="weight", cluster="psu", fpc="fpc").margin(*names)
    deleted = {f"r{k}": SCHOOLS.weight * (SCHOOLS.psu != k) * 15 / 14 for k in SCHOOLS.psu.unique()}
    X = SCHOOLS[[*names, "weight"]].assign(**deleted)
    scale = (1 - 15 / 757) * 14 / 15
    return Table.from_survey(X, weights="weight", replicates=list(deleted), replicate_scale=scale)


TWO_WAY = [
    ("nhanes race age", "8591 16 277.2116 1.4576 4.6730 74.768", 3.771e-36, 1.145e-12),
    ("nhanes race high_chol", "7846 16 16.9728 1.7953 1.9230 30.768", 0.02383, 0.05867),
    ("nhanes race sex", "8591 16 10.1378 0.9130 1.7869 28.591", 0.01118, 0.04163),
    ("schools school_wide type", "183 14 11.9409 1.1496 1.4946 20.925", 0.005553, 0.02175),
    ("jackknife school_wide type", "183 14 11.9409 1.3375 1.4197 19.876", 0.01152, 0.03577),
]


@pytest.mark.parametrize(("names", "printed", "first_order", "second_order"), TWO_WAY)
def test_independence(names, printed, first_order, second_order):
    table = survey(*names.split())
    results = LoglinearModel().fit(table).results_
    row = results.rao_scott().loc["pearson"]
    figures = row[["statistic", "design_effect", "df_num", "df_den"]]
    assert_printed([results.nobs, table.design_df, *figures], printed)
    assert_allclose(row[["pvalue_first_order", "pvalue"]], [first_order, second_order], rtol=5e-4)
    assert results.gof.pvalue["pearson"] == row["pvalue"]
    assert results.deviance_pvalue == results.rao_scott().pvalue["likelihood_ratio"]
    saturated = LoglinearModel("saturated").fit(table).results_
    assert saturated.compare_lr_test(results).pvalue == pytest.approx(results.deviance_pvalue)


PARAMETERS = [
    (
        "nhanes race sex high_chol",
        None,
        "-0.1039 1.3673 -0.4002 -0.0218 1.0345",
        "0.1668 0.1082 0.0705 0.0108 0.0273",
    ),
    (
        "nhanes race sex high_chol",
        ".**2",
        "-0.0885 1.4604 -0.5096 -0.0848 1.1073 0.0632 0.0256 -0.0568 -0.0157 -0.1154 0.1313 0.0580",
        "0.1790 0.1104 0.0934 0.0186 0.0452 0.0198 0.0139 0.0244 0.0555 0.0447 0.0522 0.0192",
    ),
    (
        "schools type comparable meals",
        None,
        "1.3606 -0.9702 -0.4892 -0.2050",
        "0.1959 0.2312 0.0764 0.2017",
    ),
    (
        "schools type comparable meals",
        ".**2",
        "1.2295 -0.9218 -0.2499 0.0213 -0.3645 0.2372 -0.2973 0.2732 0.0446",
        "0.1998 0.2160 0.1155 0.2397 0.1196 0.1690 0.1250 0.1935 0.0699",
    ),
    (
        "jackknife type comparable meals",
        ".**2",
        "1.2295 -0.9218 -0.2499 0.0213 -0.3645 0.2372 -0.2973 0.2732 0.0446",
        "0.2207 0.2225 0.1149 0.2574 0.1236 0.1782 0.1233 0.1901 0.0704",
    ),
]


@pytest.mark.parametrize(("names", "formula", "estimates", "errors"), PARAMETERS)
def test_loglinear_parameters(names, formula, estimates, errors):
    results = LoglinearModel(formula, coding="effect").fit(survey(*names.split())).results_
    assert_printed(results.params[1:], estimates)
    assert_printed(results.bse[1:], errors)
    assert_allclose(np.diag(results.cov_params()), results.bse**2)


@pytest.mark.parametrize(
    ("names", "printed"),
    [
        ("nhanes race sex high_chol", "36.8867 35.6614"),
        ("schools type comparable meals", "14.7318 17.2618"),
    ],
)
def test_nested_models(names, printed):
    narrow, wide = (LoglinearModel(f).fit(survey(*names.split())).results_ for f in (None, ".**2"))
    frame, test = narrow.rao_scott(wide), wide.compare_lr_test(narrow)
    assert_printed(frame["statistic"], printed)
    assert frame["pvalue"].tolist() == [test.pvalue, wide.compare_pearson_test(narrow).pvalue]


@pytest.mark.parametrize(
    ("names", "weights", "printed"),
    [
        ("schools comparable school_wide", None, "0.5532 0.0399"),
        ("schools band99 band00", None, "0.5968 0.0659"),
        ("schools band99 band00", "linear", "0.7028 0.0546"),
        ("schools band99 band00", "quadratic", "0.8052 0.0403"),
        ("jackknife comparable school_wide", None, "0.5532 0.0402"),
        ("jackknife band99 band00", "quadratic", "0.8052 0.0428"),
    ],
)
def test_kappa(names, weights, printed):
    table, kappa = survey(*names.split()), Kappa(weights)
    assert_printed(stats.estimate(table, kappa).iloc[0, :2], printed)
    results = MarginalModel(measure=kappa).fit(table).results_
    assert_printed([*results.params, *results.bse], printed)
    assert_printed(results.measure()[["fitted", "se"]].iloc[0], printed)
    assert_allclose(results.conf_int(), stats.estimate(table, kappa)[["lower", "upper"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("names", "printed", "pvalue"),
    [
        ("schools comparable school_wide", "74.3723 1", 5.653e-07),
        ("schools band99 band00", "22.5733 2", 0.001947),
        ("jackknife comparable school_wide", "75.5677 1", 5.14e-07),
        ("jackknife band99 band00", "21.3182 2", 0.002443),
    ],
)
@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_marginal_homogeneity(names, printed, pvalue):
    wald = MarginalHomogeneity().fit(survey(*names.split())).results_.gof.loc["wald"]
    assert_printed(wald[["statistic", "df"]], printed)
    assert wald["pvalue"] == pytest.approx(pvalue, rel=1e-3)
