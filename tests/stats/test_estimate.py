import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.inter_rater import cohens_kappa

from skcat import ConstraintFitter, Table
from skcat.datasets import load_ohio, load_vision
from skcat.exceptions import DataWarning
from skcat.measures._binding import _BY_NAME
from skcat.stats import estimate
from tests.printed import assert_printed

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some Wald intervals")


def test_kappa_agrees_with_statsmodels():
    theirs = cohens_kappa(load_vision().to_numpy())
    frame = estimate(load_vision(), "kappa")
    assert list(frame) == ["estimate", "se", "lower", "upper"]
    expected = [theirs.kappa, theirs.std_kappa, theirs.kappa_low, theirs.kappa_upp]
    assert frame.iloc[0].tolist() == pytest.approx(expected)


def test_alpha_sets_the_interval():
    counts = [[12, 5], [7, 16]]
    row = estimate(Table(counts), "local_log_odds_ratios", alpha=0.2).iloc[0]
    assert_printed(row.iloc[:2], "1.702147 0.699064")
    assert tuple(row.iloc[2:]) == pytest.approx(Table2x2(counts).log_oddsratio_confint(0.2))
    with pytest.raises(ValueError, match="alpha"):
        estimate(Table(counts), "kappa", alpha=95)


def test_kappa_aligns_labels():
    crossed = pd.DataFrame([[3, 20], [18, 12]], index=["yes", "no"], columns=["no", "yes"])
    assert_printed(estimate(Table(crossed), "kappa")["estimate"], "0.449064")


def test_gamma_follows_the_declared_order_and_warns_without_one():
    order = {name: ["low", "mid", "high"] for name in "ab"}
    table = Table([[9, 3, 1], [2, 8, 4], [1, 2, 10]], ["a", "b"], order)
    text = table.to_records().astype(str)
    assert_printed(estimate(text, "gamma", categories=order)["estimate"], "0.792079")
    weighted = estimate(table.to_frame(), "gamma", sample_weight="count")
    assert_printed(weighted["estimate"], "0.792079")
    with pytest.warns(DataWarning, match="'high', 'low', 'mid'"):
        estimate(text, "gamma")


def test_forty_waves():
    answers = np.random.default_rng(0).integers(0, 5, (500, 40))
    means = estimate(answers, "mean", scores={0: [0, 2, 4, 6, 8]})
    scored = answers * np.r_[2, np.ones(39)]
    np.testing.assert_allclose(means["estimate"], scored.mean(axis=0))
    np.testing.assert_allclose(means["se"], stats.sem(scored, ddof=0))
    tau = estimate(answers, "tau_b", [(3, 39)])["estimate"].item()
    assert tau == pytest.approx(stats.kendalltau(answers[:, 3], answers[:, 39]).statistic)


def test_an_empty_cell_gives_no_interval_for_an_odds_ratio():
    row = estimate(Table([[12, 0], [7, 16]]), "local_log_odds_ratios").iloc[0]
    assert row["estimate"] == np.inf
    assert row.iloc[1:].isna().all()


def answers(n_rows=240):
    rng = np.random.default_rng(1)
    latent = rng.normal(size=(n_rows, 1)) + rng.normal(size=(n_rows, 3))
    frame = pd.DataFrame(np.digitize(latent, [-0.7, 0.6]), columns=[*"abc"])
    return frame.assign(group=rng.choice(["u", "v"], n_rows))


def with_gaps(frame):
    return frame.mask(np.random.default_rng(2).random(frame.shape) < 0.2)


@pytest.mark.parametrize("scores", [None, dict.fromkeys("abc", "ridit")])
@pytest.mark.parametrize("name", sorted(_BY_NAME))
def test_every_measure_is_that_of_the_saturated_model(name, scores):
    frame = answers().query("not (a == 0 and b == 2)")  # an empty cell
    margins = None if _BY_NAME[name].arity == 1 else "pairs"
    ours = estimate(frame, name, margins, strata="group", scores=scores)
    results = ConstraintFitter(strata="group", scores=scores).fit(frame).results_
    theirs = results.measure(name, margins)
    assert ours.index.equals(theirs.index)
    np.testing.assert_allclose(ours[["estimate", "se"]], theirs[["observed", "se"]], atol=1e-7)


def test_available_cases_agree_with_pandas():
    frame = with_gaps(answers())
    items, upper = frame[[*"abc"]], np.triu_indices(3, 1)
    tau = estimate(items, "tau_b", "pairs", missing="available")
    np.testing.assert_allclose(tau["estimate"], items.corr("kendall").to_numpy()[upper])
    assert tau.loc[["a:c"]].equals(estimate(items[["a", "c"]].dropna(), "tau_b"))
    ridits = dict.fromkeys("abc", "ridit")
    rho = estimate(items, "correlation", "pairs", missing="available", scores=ridits)
    np.testing.assert_allclose(rho["estimate"], items.corr("spearman").to_numpy()[upper])
    means = estimate(frame, "mean", strata="group", missing="available")
    groups = frame.groupby("group")
    np.testing.assert_allclose(means["estimate"], groups.mean().stack())
    np.testing.assert_allclose(means["se"], groups.sem(ddof=0).stack())


def test_shared_ridits_of_available_cases_have_the_jackknifes_error():
    frame = with_gaps(answers(600))[["a", "b"]]
    cells = frame.value_counts(dropna=False).reset_index()

    def means(weights):
        options = {"scores": dict.fromkeys("ab", "ridit"), "missing": "available"}
        return estimate(cells[["a", "b"]], "mean", sample_weight=weights, **options)

    counts = cells["count"].to_numpy()
    whole = means(counts)
    moves = [means(counts - one)["estimate"] - whole["estimate"] for one in np.eye(len(counts))]
    np.testing.assert_allclose(whole["se"], np.sqrt(counts @ np.square(moves)), rtol=0.01)


def test_only_gaps_in_the_columns_asked_about_are_refused():
    frame = answers().assign(c=with_gaps(answers())["c"])
    assert estimate(frame, "kappa", ["a", "b"]).equals(estimate(frame[["a", "b"]], "kappa"))
    for options in ({"margins": ["a", "c"]}, {"margins": ["a"], "strata": "c"}):
        with pytest.raises(ValueError, match=r"in 'c'.*missing=\"available\""):
            estimate(frame, "mean", **options)
    with pytest.raises(ValueError, match="missing must be"):
        estimate(frame, "mean", ["a"], missing="drop")
    with pytest.raises(ValueError, match="stratum variable"):
        estimate(frame, "mean", ["a"], strata="a")


@pytest.mark.parametrize("name", ["probabilities", "frequencies", "mean"])
def test_a_margin_that_a_stratum_never_shows_is_nan(name):
    frame = answers()
    frame["a"] = frame["a"].where(frame["group"] == "u")
    found = estimate(frame, name, ["a", "b"], strata="group", missing="available")
    assert found.isna().all(axis=1).tolist() == [key[:2] == ("v", "a") for key in found.index]


def test_columns_that_were_not_asked_about_may_hold_anything():
    frame = answers()
    size = len(frame)
    others = {
        "Unnamed: 0": range(size),
        "height": np.linspace(150, 200, size),
        "ratio": np.inf,
        "notes": [[]] * size,
        "code": np.resize([1, 2, 3, 99], size),
        "spelling": np.resize(["Yes", "yes"], size),
    }
    expected = estimate(frame, "kappa", ["a", "b"], strata="group")
    assert estimate(frame.assign(**others), "kappa", ["a", "b"], strata="group").equals(expected)
    with pytest.warns(DataWarning, match="many values of 'height'"):
        estimate(frame.assign(**others), "mean", ["a", "height"])


def test_columns_that_were_not_asked_about_still_show_what_a_row_is():
    with pytest.warns(DataWarning, match="from_long"):
        estimate(load_ohio(), "mean", ["resp"])
    with pytest.warns(DataWarning, match="looks like counts"):
        estimate(load_vision().to_frame(), "mean", ["right"])
