"""Each role's reading against the clean file's, every remedy followed, and no false alarm."""

import datetime
import decimal
import io
import re
import warnings
from contextlib import contextmanager

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from statsmodels.discrete.conditional_models import ConditionalLogit

from skcat import (
    GeneralizedLoglinear,
    LatentMarkovModel,
    LoglinearModel,
    MarginalRegression,
    Table,
    stats,
)
from skcat._table.roles.covariates import read_covariates
from skcat.exceptions import DataWarning
from tests.table.messy.test_entry_points import trial, typed

# Older narwhals calls a method that DuckDB has deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:fetch_arrow_table")

ROWS = trial(120).assign(good=lambda rows: (rows["y"] > 1).astype(int))
NUMBER = ROWS["id"].str[1:].astype(int)
DAYS = 3 * NUMBER + 7 * ROWS["week"]
DATES = pd.Timestamp("2023-01-09") + pd.to_timedelta(DAYS, "D")
CALENDARS = {
    "timestamps": DATES,
    "with a time zone": DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"),
    "dates": DATES.dt.date,
    "Arrow dates": DATES.dt.date.astype("date32[pyarrow]"),
    "durations": DATES - DATES[0],
    "periods": DATES.dt.to_period("D"),
    "numbers": DATES.dt.strftime("%Y%m%d").astype(int),
    **{
        layout: DATES.dt.strftime(layout)
        for layout in ("%Y-%m-%d", "%Y-%m-%dT08:30:00", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y")
    },
    "with the weekday": DATES.dt.strftime("%A, %B %d, %Y"),
    "ordinals": DATES.dt.strftime("%dth %b %Y"),
}


def fit(rows, formula="good ~ arm + bmi", sample_weight=None, **options):
    model = MarginalRegression(formula, **{"subject": "id"} | options)
    return model.fit(rows, sample_weight=sample_weight).results_


def assert_same(first, second):
    assert first.params.to_numpy() == approx(second.params.to_numpy(), abs=1e-6)
    assert first.bse.to_numpy() == approx(second.bse.to_numpy(), abs=1e-6)


@contextmanager
def warns(cause):
    """Expect a first warning that names the cause. Others may follow, of what it did to the fit."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        yield
    assert heard[0].category is DataWarning
    assert re.search(cause, str(heard[0].message))


@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_count_in_days_as_a_covariate_and_as_the_time(calendar):
    options = {"formula": "good ~ arm + on", "time": "on", "association": "ar1"}
    rows = ROWS.assign(on=CALENDARS[calendar])
    model = MarginalRegression(subject="id", **options).fit(rows)
    plain = MarginalRegression(subject="id", **options).fit(rows.assign(on=DAYS))
    assert model.results_.params[1:].to_numpy() == approx(plain.results_.params[1:].to_numpy())
    assert model.results_.association.to_numpy() == approx(plain.results_.association.to_numpy())
    # The first date is ambiguous when it stands alone, so its layout must be remembered.
    assert model.predict_proba(rows[:1]) == approx(plain.predict_proba(rows.assign(on=DAYS)[:1]))


def test_dates_are_a_factor_on_request_and_their_unit_is_reported():
    rows = ROWS.assign(on=ROWS["week"].map(lambda week: datetime.date(2023, 3, 1 + week)))
    assert_same(fit(rows, "good ~ C(on)"), fit(rows, "good ~ C(week)"))
    assert "C(on)[T.2023-03-03]" in fit(rows, "good ~ C(on)").params
    assert "days since 1970-01-01" in str(fit(rows, "good ~ on").summary())


@pytest.mark.parametrize("layout", ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y"])
def test_months_keep_their_spacing(layout):
    months = ROWS["week"].map(lambda month: datetime.date(2023, 1 + month, 1).strftime(layout))
    options = {"time": "week", "association": "ar1"}
    assert_same(fit(ROWS.assign(week=months), **options), fit(ROWS, **options))


def test_ambiguous_dates_can_be_converted():
    text = ROWS["week"].map(lambda day: f"{day + 1:02}/03/2023")
    with warns(r"pandas.to_datetime\(X\['week'\], format='%d/%m/%Y'\)"):
        fit(ROWS.assign(week=text), time="week")
    options = {"time": "week", "association": "ar1"}
    converted = ROWS.assign(week=pd.to_datetime(text, format="%d/%m/%Y"))
    assert_same(fit(converted, **options), fit(ROWS, **options))


def panel_at(times):
    labelled = ROWS.assign(week=ROWS["week"].map(dict(zip([0, 2, 4, 10], times, strict=True))))
    return Table.from_long(labelled, subject="id", time="week", response="good")


@pytest.mark.parametrize(
    "times",
    [
        ("Q3 2023", "Q4 2023", "Q1 2024", "Q2 2024"),
        ("11/2023", "12/2023", "1/2024", "3/2024"),
        ("2023W51", "2023W52", "2024W01", "2024W02"),
        ("cycle 1 day 8", "cycle 1 day 15", "cycle 2 day 1", "cycle 2 day 8"),
    ],
)
def test_times_with_two_numbers_are_in_order(times):
    assert panel_at(times).names == times
    markov(panel_at(times))


def test_days_and_months_with_no_year_have_no_known_order():
    with warns("order of the waves"):
        markov(panel_at(["13/01", "06/02", "20/03", "05/06"]))


def test_years_of_two_digits_are_not_guessed():
    with warns("either the day or the year first"):
        fit(ROWS.assign(on=DATES.dt.strftime("%y-%m-%d"))[DATES.dt.day < 29], time="on")
    born = pd.Timestamp("1950-01-13") + pd.to_timedelta(100 * NUMBER, "D")
    with warns("leave the century open.*four digits"):
        fit(ROWS.assign(born=born.dt.strftime("%d/%m/%y")), "good ~ born")
    in_full = fit(ROWS.assign(born=born.dt.strftime("%d/%m/%Y")), "good ~ born")
    assert_same(in_full, fit(ROWS.assign(born=born), "good ~ born"))


@pytest.mark.parametrize("placeholder", ["1900-01-01", "9999-12-31"])
@pytest.mark.parametrize("options", [{"formula": "good ~ on"}, {"time": "on"}])
def test_a_placeholder_for_no_date(placeholder, options):
    rows = ROWS.assign(on=DATES.dt.strftime("%Y-%m-%d").mask(ROWS.index == 3, placeholder))
    # Before version 3, pandas cannot hold the year 9999, so the column stays text.
    is_unread = placeholder == "9999-12-31" and pd.__version__.startswith("2.")
    with warns("holds dates as text" if is_unread else f"date {placeholder}.*na_values="):
        fit(rows, **options)
    mended = pd.read_csv(io.StringIO(rows.to_csv(index=False)), na_values=placeholder)
    assert_same(fit(mended.dropna(), **options), fit(rows.drop(index=3), **options))


def test_durations_as_text_can_be_converted():
    rows = ROWS.assign(slept=NUMBER.map(lambda number: f"{number % 24}:30:00"))
    with warns(r"pandas.to_timedelta\(X\['slept'\]\)"):
        fit(rows, "good ~ slept")
    converted = fit(rows.assign(slept=pd.to_timedelta(rows["slept"])), "good ~ slept")
    assert_same(converted, fit(rows.assign(slept=(NUMBER % 24 + 0.5) / 24), "good ~ slept"))


@pytest.mark.parametrize("term", ["linear(week)", "linear(margin)"])
def test_a_slope_in_a_tables_uneven_times(term):
    def slope(times, formula, **options):
        model = GeneralizedLoglinear(formula=formula, **options)
        return model.fit(panel_at(times)).results_.params.iloc[1]

    dates = pd.to_datetime(["2023-01-09", "2023-01-23", "2023-02-06", "2023-03-20"])
    by_day = slope([0, 14, 28, 70], "week")
    for times in (dates, dates.strftime("%d/%m/%Y"), ["Day 0", "Day 14", "Day 28", "Day 70"]):
        with warns(r"covariates={'time': \[0, 14, 28, 70\]}"):
            slope(times, term)
        assert slope(times, "time", covariates={"time": [0, 14, 28, 70]}) == approx(by_day)
    assert slope(dates.strftime("%Y%m%d").astype(int), "week") == approx(by_day)
    monthly = pd.date_range("2023-01-01", periods=4, freq="MS")
    assert slope(monthly, term) == approx(slope([1, 2, 3, 4], term))


def test_numbered_labels_that_are_not_evenly_spaced():
    rows = ROWS.assign(week=ROWS["week"].map("Week {}".format))
    options = {"time": "week", "association": "ar1"}
    with warns("taken as evenly spaced"):
        even = fit(rows, **options)
    numbers = rows["week"].str.extract(r"(\d+)")[0].astype(int)
    assert_same(fit(rows.assign(week=numbers), **options), fit(ROWS, **options))
    assert_same(fit(rows, categories={"week": rows["week"][:4].tolist()}, **options), even)


def test_decimals_are_numbers():
    exact = ROWS.assign(bmi=[decimal.Decimal(str(bmi)) for bmi in ROWS["bmi"]])
    relation = duckdb.from_df(ROWS).select("id, good, arm, bmi::DECIMAL(4, 1) AS bmi")
    for rows in (exact, pl.from_pandas(exact), relation):
        assert_same(fit(rows), fit(ROWS))


def test_long_ids_stay_apart():
    rows = ROWS.assign(id=[decimal.Decimal(2**60 + number) for number in NUMBER])
    assert fit(rows).n_subjects == 120
    file = rows.to_csv(index=False) + ",,,,,,,\n"
    with warns("dtype={'id': str}"), pytest.raises(ValueError, match="more than one row"):
        fit(pd.read_csv(io.StringIO(file)), time="week")
    assert fit(pd.read_csv(io.StringIO(file), dtype={"id": str})).n_subjects == 120


def test_text_among_numbers_can_be_made_missing_or_called_a_factor():
    rows = typed("week", "1O", [3])(ROWS)
    with warns(r"but for '1O'.*errors='coerce'.*C\(week\)"):
        fit(rows, "good ~ week")
    assert (
        len(fit(typed("week", "1O", [0, 3, 7, 9])(ROWS), "good ~ C(week)", cov_type="model").params)
        == 5
    )
    with warns("1 of 480 rows lack a covariate"):
        mended = fit(rows.assign(week=pd.to_numeric(rows["week"], errors="coerce")), "good ~ week")
    assert_same(mended, fit(ROWS.drop(index=3), "good ~ week"))


def test_numbers_as_text_can_be_converted():
    rows = ROWS.assign(bmi=ROWS["bmi"].round().astype(int))
    with warns("pandas.to_numeric"):
        fit(rows.astype({"bmi": str}))
    assert_same(fit(rows.assign(bmi=pd.to_numeric(rows["bmi"].astype(str)))), fit(rows))
    file = ROWS.to_csv(index=False, sep=";", decimal=",")
    assert_same(fit(pd.read_csv(io.StringIO(file), sep=";", decimal=",")), fit(ROWS))


def test_a_missing_code_can_be_masked():
    rows = typed("bmi", 999)(ROWS)
    with warns(r"X.mask\(X.isin\(\[999\]\)\)"):
        fit(rows)
    with warns("24 of 480 rows lack"):
        masked = fit(rows.assign(bmi=rows["bmi"].mask(rows["bmi"].isin([999]))))
    assert_same(masked, fit(ROWS[24:]))


@pytest.mark.parametrize("group", ["centre", "block"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda X: X.sample(frac=1)])
def test_ids_that_restart_in_each_group(group, convert):
    sex = np.random.default_rng(0).integers(2, size=120)[NUMBER]
    rows = convert(
        ROWS.assign(**{group: NUMBER // 60}, id=NUMBER % 60, sex=sex).drop(columns="psu")
    )
    with warns(rf"subject=\['{group}', 'id'\]"):
        fit(rows)
    assert_same(fit(rows, subject=[group, "id"]), fit(ROWS))


def test_a_forgotten_subject():
    for rows in (ROWS, ROWS.set_index("id"), pl.from_pandas(ROWS).lazy()):
        with warns("120 values in 480 rows.*subject='id'"):
            fit(rows, subject=None)
    assert fit(ROWS.drop(columns="id"), subject=None).n_subjects == 480
    with warns("cluster='id'"):
        Table.from_survey(ROWS[["id", "y", "n"]], weights="n")
    assert Table.from_survey(ROWS[["id", "y", "n"]], weights="n", cluster="id").design_df == 119


def test_a_dot_leaves_out_the_index():
    rows = ROWS.rename_axis("row")
    model = MarginalRegression(".").fit(rows[["bmi"]], rows["good"])
    assert model.results_.params.index.tolist() == ["Intercept", "bmi"]
    assert model.feature_names_in_.tolist() == ["bmi"]


def test_propensity_weights_are_not_taken_as_frequencies_in_silence():
    rows = ROWS[::4].assign(iptw=np.where(ROWS["arm"][::4] == "drug", 1.7, 2.4))
    for weights in ("iptw", rows["iptw"].to_numpy()):
        with warns("propensity weights"):
            estimates = fit(rows, "good ~ arm", weights).params
    with warns("propensity weights"):
        Table.from_records(rows[["good", "arm", "iptw"]], "iptw")
    survey = Table.from_survey(rows[["good", "arm", "iptw"]], weights="iptw")
    results = GeneralizedLoglinear(formula="arm", strata="arm").fit(survey).results_
    assert results.params.to_numpy() == approx(estimates.to_numpy())


def test_a_series_in_another_order_than_the_rows():
    shuffled = ROWS.sample(frac=1, random_state=0)[["good", "arm"]]
    with warns(r"sample_weight.loc\[X.index\]"):
        Table.from_records(shuffled, ROWS["n"])
    aligned = Table.from_records(shuffled, ROWS["n"].loc[shuffled.index])
    assert aligned.to_numpy() == approx(
        Table.from_records(ROWS[["good", "arm"]], ROWS["n"]).to_numpy()
    )
    with warns(r"y.to_numpy\(\)"):
        MarginalRegression("arm").fit(shuffled, ROWS["good"])
    MarginalRegression("arm").fit(shuffled, ROWS["good"].to_numpy())


def test_the_advice_for_each_kind_of_table():
    rows = ROWS[["good", "week"]]
    table, model = Table.from_records(rows), MarginalRegression("good ~ week")
    with pytest.raises(TypeError, match=r"to_frame\(\) with sample_weight='count'.*linear"):
        model.fit(table)
    with warns(r"C\(week\).*linear"):
        factor = fit(table.to_frame(), "good ~ week", "count", subject=None)
    assert_same(fit(table.to_frame(), "good ~ C(week)", "count", subject=None), factor)
    slope = fit(table.to_frame(), "good ~ linear(week)", "count", subject=None)
    assert_same(slope, model.fit(rows).results_)
    with pytest.raises(TypeError, match="subject='id' and time='week'"):
        model.fit(Table.from_long(ROWS, subject="id", time="week", response="good"))
    with pytest.raises(TypeError, match="survey's design"):
        model.fit(Table.from_survey(ROWS[["good", "week", "n"]], weights="n"))


@pytest.mark.parametrize(
    "words", [["Disagree", "Neutral", "Agree"], ["5-9", "10-14", "15+"], ["low", "medium", "high"]]
)
def test_an_ordered_categorical_whose_order_is_the_alphabets(words):
    answers = np.array(words)[ROWS["y"] - 1]
    options = {"formula": "y ~ arm", "measure": "cumulative_logits"}
    with warns("Categorical that lists them"):
        fit(ROWS.assign(y=pd.Categorical(answers, ordered=True)), **options)
    listed = ROWS.assign(y=pd.Categorical(answers, words, ordered=True))
    assert_same(fit(listed, **options), fit(ROWS, **options))


def test_ticks_can_be_made_answers():
    ticks = pd.DataFrame({"radio": [1, None, None, 1, None], "web": [None, 1, 1, 1, None]})
    with warns(r"X\['(radio|web)'\].notna\(\)"):
        Table.from_records(ticks)
    assert stats.estimate(pd.concat([ticks.notna()] * 20), "mean", ["radio", "web"])[
        "estimate"
    ].tolist() == approx([0.4, 0.6])
    assert Table.from_records(ticks, categories={"radio": [1], "web": [1]}).total == 5


def test_a_repeated_header_in_long_data():
    file = ROWS.to_csv(index=False)
    rows = pd.read_csv(io.StringIO(file + file.partition("\n")[0]))
    with warns("'week' has the labels 'week'"):
        Table.from_long(rows, subject="id", time="week", response="y")


def markov(X):
    return LatentMarkovModel(1, n_init=1, random_state=0).fit(X)


def test_waves_whose_order_is_a_guess():
    labels = ["Baseline", "Week 2", "Week 4", "End"]
    rows = ROWS.assign(week=ROWS["week"].map(dict(zip([0, 2, 4, 10], labels, strict=True))))
    roles = {"subject": "id", "time": "week", "response": "good"}
    with warns("order of the waves.*categories={'week'"):
        markov(Table.from_long(rows, **roles))
    markov(Table.from_long(rows, **roles, categories={"week": labels}))
    wide = ROWS.assign(week="w" + ROWS["week"].astype(str)).pivot(
        index="id", columns="week", values="good"
    )
    with warns(r"X\[\['w0', 'w2', 'w4', 'w10'\]\]"):
        markov(wide)
    markov(wide[["w0", "w2", "w4", "w10"]])
    markov(wide.set_axis(["2020-11", "2020-12", "2021-11", "2021-12"], axis=1))


def test_two_items_a_wave_are_not_twice_the_waves():
    wide = ROWS.assign(best=ROWS["y"] // 3).pivot(
        index="id", columns="week", values=["good", "best"]
    )
    for X in (wide, wide.set_axis([f"{item}_{week}" for item, week in wide], axis=1)):
        with warns("items 'good', 'best' at several waves"):
            markov(X)
    markov(wide["good"])


def test_clean_covariates_give_no_warning():
    rng = np.random.default_rng(0)
    for n_rows in [60, 200, 2000] * 3:
        covariates = {
            "income": rng.lognormal(4, 1.5, n_rows).round(),
            "visits": rng.negative_binomial(1, 0.1, n_rows),
            "age": rng.integers(18, 100, n_rows),
            "change": rng.integers(-9, 10, n_rows),
            "dose": rng.choice([0, 1, 2, 8], n_rows),
            "week": rng.choice([0, 1, 2, 3, 96], n_rows, p=[0.3, 0.25, 0.2, 0.2, 0.05]),
            "children": rng.choice(["0", "1", "2", "3+"], n_rows, p=[0.4, 0.3, 0.29, 0.01]),
            "arm": rng.choice(["1", "2", "3"], n_rows),
            "site": rng.integers(100, 130, n_rows).astype(str),
            "season": rng.choice(["2010-11", "2011-12"], n_rows),
            "built": rng.choice(["1960-64", "1965-69", "1970-79"], n_rows),
            "born": rng.choice(["2000-04", "2005-09"], n_rows),
        }
        _, reader = read_covariates({name: np.asarray(own) for name, own in covariates.items()})
        assert reader.factors == {"children", "arm", "site", "season", "built", "born"}


@pytest.mark.parametrize("twin", ["ab-0012", "AB_0012", "AB-012", "AB0012", "AB-0012.0"])
def test_one_odd_spelling_among_ids_of_one_format(twin):
    ids = [f"AB-{number:04d}" for number in range(50)]
    X = pd.DataFrame({"id": [*ids, twin], "week": [1] * 50 + [2], "y": np.arange(51) % 2})
    with pytest.warns(DataWarning, match=f"differ only.*{twin}"):
        Table.from_long(X, subject="id", time="week", response="y")


def test_clean_panels_give_no_warning():
    period = ROWS["week"] > 2
    crossover = ROWS.assign(period=period, arm=period ^ (NUMBER % 2 == 0))
    fit(crossover)
    fit(crossover[["id", "period", "arm", "good"]], "good ~ arm")
    fit(ROWS.assign(centre=NUMBER // 60).sort_values("week"), sample_weight="n")
    fit(ROWS.assign(hospital=(NUMBER + period) % 5))
    fit(ROWS[::4], subject=None)
    fit(ROWS.assign(id=NUMBER + 880, week=ROWS["week"].replace({0: -7, 10: 99})), time="week")
    fit(ROWS.drop(columns="id").assign(region_id=NUMBER % 12), subject=None)
    fit(ROWS.assign(id=ROWS["id"].replace({"P001": "p000"})), time="week")
    fit(ROWS.assign(id=(NUMBER // 11).astype(str) + "-" + (NUMBER % 11).astype(str)))


def test_a_spreadsheets_layout_can_be_undone():
    roles = {"subject": "id", "time": "week", "response": "good"}
    clean = Table.from_long(ROWS, **roles).to_numpy()
    once = ROWS.assign(id=ROWS["id"].mask(ROWS["id"].duplicated()))
    with pytest.raises(ValueError, match="ffill"):
        Table.from_long(once, **roles)
    assert Table.from_long(once.ffill(), **roles).to_numpy() == approx(clean)

    spaced = ROWS.add_prefix(" ")
    with pytest.raises(ValueError, match=r"X.columns.str.strip\(\)"):
        fit(spaced)
    assert_same(fit(spaced.set_axis(spaced.columns.str.strip(), axis=1)), fit(ROWS))

    file = ROWS[["arm", "good"]].to_csv(index=False) + "Total,\n"
    with warns("skipfooter=1"):
        Table.from_records(pd.read_csv(io.StringIO(file)))
    without_footer = pd.read_csv(io.StringIO(file), skipfooter=1, engine="python")
    assert Table.from_records(without_footer).total == len(ROWS)


def test_matched_sets_can_be_fitted_by_the_model_that_is_named():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(200, 3))
    is_case = np.arange(3) == (x + rng.gumbel(size=x.shape)).argmax(axis=1)[:, None]
    rows = pd.DataFrame({"id": np.arange(200).repeat(3), "x": x.ravel(), "y": is_case.ravel() * 1})
    with pytest.warns(DataWarning, match="statsmodels' ConditionalLogit"):
        fit(rows, "y ~ x")
    conditional = ConditionalLogit(rows["y"], rows[["x"]], groups=rows["id"]).fit()
    assert conditional.params["x"] == approx(1, abs=0.25)


def test_cbind_in_a_tables_formula_names_trials():
    counts = ROWS.groupby("arm", as_index=False).agg(events=("good", "sum"), n=("good", "size"))
    with pytest.raises(ValueError, match="MarginalRegression with trials="):
        LoglinearModel("cbind(events, n) ~ arm").fit(counts)
    by_trials = fit(counts, "events ~ arm", subject=None, trials="n")
    assert_same(by_trials, fit(ROWS[["good", "arm"]], "good ~ arm", subject=None))
