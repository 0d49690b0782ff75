"""Every public entry point reads each role alike: the messy inputs, crossed with a list of them.

A new estimator joins `ENTRY_POINTS`, and then has every case for the roles that it reads.
"""

import inspect
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import skcat
from skcat import Table, model_selection, stats
from skcat.exceptions import DataWarning

WEEKS = [0, 2, 4, 10]


def trial(n=60, seed=0):
    """A clean long file, with a column for each role."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "id": [f"P{number:03}" for number in range(n)],
            "arm": rng.choice(["drug", "placebo"], n),
            "bmi": rng.normal(26, 4, n).round(1),
            "n": rng.integers(1, 4, n),
            "psu": np.arange(n) % 12 + 1,
            "frailty": rng.normal(size=n),
        }
    )
    rows = people.merge(pd.DataFrame({"week": WEEKS}), how="cross")
    rows["y"] = np.digitize(rows.pop("frailty") + rng.normal(size=len(rows)), [-0.6, 0.6]) + 1
    return rows


def paired(rows):
    """Records of each answer beside the clean answer of the row before."""
    return pd.DataFrame({"y": rows["y"], "other": np.roll(CLEAN["y"], 1)})


def binary(rows):
    return paired(rows).replace({3: 2, "3": "2", " 3": " 2"})


def as_table(rows):
    return Table.from_long(rows, subject="id", time="week", response="y", weights="n")


def as_survey(rows):
    columns = rows[["y", "arm", "n", "psu"]]
    return Table.from_survey(columns, weights="n", cluster="psu")


class Entry(NamedTuple):
    """`run` takes a long file to some numbers, and reads the columns that have these `roles`."""

    roles: set
    run: Callable


def of_records(analyse, records=paired):
    return Entry({"answer", "frequency"}, lambda rows: analyse(records(rows), rows["n"]))


def estimator(model, read=lambda fitted: fitted.results_.deviance):
    return of_records(lambda X, weights: read(model.fit(X, sample_weight=weights)))


def statistic(test, records=paired):
    return of_records(lambda X, weights: test(X, sample_weight=weights).statistic, records)


def regression(**options):
    model = skcat.MarginalRegression("y ~ arm + bmi", subject="id", time="week", **options)

    def run(rows):
        results = model.fit(rows, sample_weight="n").results_
        return [*results.params, *results.bse]

    return Entry({"answer", "covariate", "subject", "time", "frequency"}, run)


def survey_regression(rows):
    model = skcat.MarginalRegression("y ~ arm + bmi", survey={"weights": "n", "cluster": "psu"})
    results = model.fit(rows[["y", "arm", "bmi", "n", "psu"]]).results_
    return [*results.params, *results.bse]


def latent_regression(rows):
    """With one class the covariate is read, and shows in its patterns and its design."""
    model = skcat.LatentClassModel(1, covariates="bmi", **SEEDED)
    results = model.fit(rows[["y", "week", "bmi"]], sample_weight=rows["n"]).results_
    return [results.llf, results.df_resid, len(results._fit.data.patterns.names)]


def with_offset(rows):
    model = skcat.MarginalRegression("y ~ arm", measure="cumulative_logits", offset="bmi")
    return model.fit(rows[["y", "arm", "bmi"]]).results_.params


def with_trials(rows):
    counted = rows[["arm", "n"]].assign(events=CLEAN["y"] // 3)
    return skcat.MarginalRegression("events ~ arm", trials="n").fit(counted).results_.params


def raked(rows):
    known = {"arm": {"drug": 400, "placebo": 600}}
    columns = rows[["y", "arm", "n", "psu"]]
    table = Table.from_survey(columns, weights="n", cluster="psu", calibrate=known)
    return stats.estimate(table, "mean", ["y"])


def outcome(rows):
    model = skcat.LatentClassModel(1, **SEEDED).fit(CLEAN[["arm", "week"]])
    return model.outcome(rows[["arm", "week"]][: len(CLEAN)], rows["bmi"][: len(CLEAN)])


def classify(X, weights):
    model = skcat.TableClassifier(target="other").fit(X[["y"]], X["other"], sample_weight=weights)
    return model.predict_proba(X[["y"]][:3])


CLEAN = trial()
SEEDED = {"random_state": 0, "n_init": 1}
INDEPENDENCE = skcat.LoglinearModel()
ENTRY_POINTS = {
    "Table": of_records(
        lambda X, weights: Table(weights.groupby([X["y"], X["other"]], dropna=False).sum()).total
    )._replace(roles={"counted answer"}),
    "Table.from_records": of_records(lambda X, weights: Table.from_records(X, weights).to_numpy()),
    "Table.from_long": Entry(
        {"answer", "subject", "time", "frequency"}, lambda rows: as_table(rows).to_numpy()
    ),
    "Table.from_survey": Entry(
        {"answer", "design"}, lambda rows: stats.estimate(as_survey(rows), "mean", ["y"])
    ),
    "Table.from_survey(calibrate=)": Entry({"answer", "design"}, raked),
    "ConstraintFitter": estimator(skcat.ConstraintFitter(), lambda fit: fit.results_.llf),
    "GeneralizedLoglinear": estimator(skcat.GeneralizedLoglinear()),
    "LatentClassModel": estimator(skcat.LatentClassModel(1, **SEEDED)),
    "LatentClassModel(covariates=)": Entry({"answer", "covariate", "frequency"}, latent_regression),
    "LatentClassModel.outcome": Entry({"covariate"}, outcome),
    "LatentMarkovModel": Entry(
        {"answer", "subject", "time", "frequency"},
        lambda rows: skcat.LatentMarkovModel(1, **SEEDED).fit(as_table(rows)).results_.llf,
    ),
    "LatentModel": estimator(
        skcat.LatentModel(skcat.LoglinearModel("X*y + X*other"), latent={"X": 1}, **SEEDED)
    ),
    "LoglinearModel": estimator(INDEPENDENCE),
    "LogMultiplicativeModel": estimator(
        skcat.LogMultiplicativeModel("y + other + rc(y, other)", **SEEDED)
    ),
    "MarginalHomogeneity": estimator(skcat.MarginalHomogeneity()),
    "MarginalModel": estimator(skcat.MarginalModel(measure="mean")),
    "MarginalRegression": regression(measure="cumulative_logits", association="independence"),
    "MarginalRegression(offset=)": Entry({"answer", "covariate"}, with_offset),
    "MarginalRegression(survey=)": Entry({"answer", "covariate", "design"}, survey_regression),
    "MarginalRegression(trials=)": Entry({"trials"}, with_trials),
    "NonlinearModel": estimator(
        skcat.NonlinearModel(lambda b: b * np.eye(3), {"b": 0}, formula="y + other", **SEEDED)
    ),
    "OrderRestrictedModel": estimator(skcat.OrderRestrictedModel(random_state=0)),
    "RelationalModel": estimator(skcat.RelationalModel(np.c_[np.ones(9), np.eye(3).ravel()])),
    "SimultaneousModel": estimator(
        skcat.SimultaneousModel([INDEPENDENCE, skcat.MarginalHomogeneity()])
    ),
    "SupplementedMarginsModel": estimator(skcat.SupplementedMarginsModel(INDEPENDENCE)),
    "SymmetryFamily": estimator(skcat.SymmetryFamily()),
    "TableClassifier": of_records(classify),
    "StepwiseLoglinear": estimator(
        model_selection.StepwiseLoglinear(), lambda search: search.best_estimator_.results_.llf
    ),
    "TableSearchCV": estimator(
        model_selection.TableSearchCV(INDEPENDENCE, {"smoothing": [1.0]}, cv=2, random_state=0),
        lambda search: search.best_score_,
    ),
    "compare": of_records(
        lambda X, weights: model_selection.compare([INDEPENDENCE], X, sample_weight=weights)["aic"]
    ),
    "cross_val_table": of_records(
        lambda X, weights: model_selection.cross_val_table(
            INDEPENDENCE, X, cv=2, random_state=0, sample_weight=weights
        )
    ),
    "agreement": of_records(lambda X, weights: stats.agreement(X, sample_weight=weights)),
    "bhapkar": statistic(stats.bhapkar),
    "bounds": of_records(lambda X, weights: stats.bounds(X, sample_weight=weights)),
    "bowker": statistic(stats.bowker),
    "caussinus": statistic(stats.caussinus),
    "estimate": of_records(lambda X, weights: stats.estimate(X, "kappa", sample_weight=weights)),
    "mantel_haenszel": statistic(stats.mantel_haenszel),
    "mcnemar": statistic(stats.mcnemar, binary),
    "stuart_maxwell": statistic(stats.stuart_maxwell),
}


def typed(column, value, rows=slice(0, 23)):
    """A file with a value typed into some cells, once it is saved and read again."""

    def spoil(clean):
        messy = clean.astype({column: object})
        messy.loc[rows, column] = value
        return pd.read_csv(io.StringIO(messy.to_csv(index=False)), keep_default_na=False)

    return spoil


def changed(column, change):
    return lambda clean: clean.assign(**{column: change(clean[column])})


def in_turn(first, second):
    """A change that writes the rows' values in two ways by turns."""
    return lambda values: (
        values.map(first).astype(object).mask(values.index % 2 == 1, values.map(second))
    )


def dates(layout, start="2023-01-09"):
    return lambda weeks: (pd.Timestamp(start) + pd.to_timedelta(7 * weeks, "D")).dt.strftime(layout)


WORDS = {1: "yes", 2: "Yes", 3: "no"}
ANSWERS = {"answer", "counted answer"}
SAME = None
# Each case has its roles, what spoils the file, and what the warning says unless it is read right.
MESSY = {
    "answers as numbers and text": (ANSWERS, changed("y", in_turn(float, " {}".format)), SAME),
    "a missing code in answers": (ANSWERS, typed("y", 99), "'y' has the label 99"),
    "a missing mark in answers": (ANSWERS, typed("y", "N/A"), "'y' has the label 'N/A'"),
    "answers spelt two ways": (ANSWERS, changed("y", lambda y: y.map(WORDS)), "'Yes', 'yes'"),
    "ticked or blank": (
        ANSWERS,
        changed("y", lambda y: y.where(y == 1)),
        "either 1 or blank",
    ),
    "a covariate with a blank of spaces": (
        {"covariate"},
        lambda clean: pd.concat([clean, typed("bmi", " ")(clean)[:1].assign(id="X", y=np.nan)]),
        SAME,
    ),
    "one text cell in a covariate": ({"covariate"}, typed("bmi", "24,5", [5]), "but for '24,5'"),
    "decimal commas": (
        {"covariate"},
        changed("bmi", lambda bmi: bmi.astype(str).str.replace(".", ",")),
        "decimal=','",
    ),
    "a missing code in a covariate": ({"covariate"}, typed("bmi", 999), "has the value 999"),
    "a negative code in a covariate": ({"covariate"}, typed("bmi", -9), "has the value -9"),
    "ids with spaces": ({"subject"}, changed("id", in_turn(str, "{} ".format)), SAME),
    "ids in two cases": ({"subject"}, changed("id", in_turn(str, str.lower)), "'P000', 'p000'"),
    "ids with and without zeros": (
        {"subject"},
        changed("id", in_turn(str, lambda id: f"P{int(id[1:])}")),
        "'P000', 'P0'",
    ),
    "a mark for an id": ({"subject"}, typed("id", "N/A", [0]), "'id' has the label 'N/A'"),
    "a missing code for an id": (
        {"subject"},
        changed("id", lambda ids: ids.str[1:].astype(int).mask(ids.index == 0, -9)),
        "'id' has the label -9",
    ),
    "ids too long for floats": (
        {"subject"},
        changed("id", lambda ids: 1e17 + ids.str[1:].astype(float)),
        "only 15 digits",
    ),
    "ISO dates": ({"time"}, changed("week", dates("%Y-%m-%d")), SAME),
    "dates with the day first": ({"time"}, changed("week", dates("%d/%m/%Y")), SAME),
    "dates with month names": ({"time"}, changed("week", dates("%b %d, %Y")), SAME),
    "ambiguous dates": (
        {"time"},
        changed(
            "week",
            lambda weeks: weeks.map("{:02}/03/2023".format).replace("00/03/2023", "01/02/2023"),
        ),
        "either the day or the month first",
    ),
    "a stray time": ({"time"}, typed("week", "#REF!", [5]), "'week' has the labels '#REF!'"),
    "a missing code for a time": ({"time"}, typed("week", 999, [1, 5, 9]), "labels 999"),
    "sampling weights": ({"frequency"}, changed("n", lambda n: n * 1e5 + 0.3), "survey weights"),
    "trials as numbers and text": ({"trials"}, changed("n", in_turn(float, " {}".format)), SAME),
    "a missing code for trials": ({"trials"}, typed("n", 999, [1, 5, 9]), "has the value 999"),
    "clusters spelt two ways": ({"design"}, changed("psu", in_turn(str, "{:02}".format)), "'01'"),
    "a missing code for a cluster": ({"design"}, typed("psu", 99), "'psu' has the label 99"),
    "a mark for a cluster": ({"design"}, typed("psu", "N/A"), "'psu' has the label 'N/A'"),
}
CROSSED = [
    (entry, case)
    for entry, own in ENTRY_POINTS.items()
    for case in MESSY
    if own.roles & MESSY[case][0]
]


def run_strictly(entry, rows):
    """The entry point's numbers. Only a warning about reading a column is an error."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "(Variable|Column|The weights|A row)", DataWarning)
        return np.asarray(ENTRY_POINTS[entry].run(rows), dtype=float)


@pytest.mark.parametrize(("entry", "case"), CROSSED)
def test_messy_input_is_read_right_or_its_cause_is_named(entry, case):
    _, spoil, cause = MESSY[case]
    if cause is SAME:
        expected = run_strictly(entry, CLEAN)
        assert run_strictly(entry, spoil(CLEAN)) == pytest.approx(expected, abs=1e-6)
    else:
        with pytest.raises(DataWarning, match=cause):
            run_strictly(entry, spoil(CLEAN))


def takes_data(member):
    call = getattr(member, "fit", member)
    return inspect.isfunction(call) and "X" in inspect.signature(call).parameters


def test_the_list_has_every_public_entry_point():
    public = {
        name
        for module in (skcat, stats, model_selection)
        for name in module.__all__
        if takes_data(getattr(module, name))
    }
    public |= {f"Table.{name}" for name in vars(Table) if name.startswith("from_")}
    assert public <= set(ENTRY_POINTS)
