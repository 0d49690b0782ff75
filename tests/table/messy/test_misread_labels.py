"""Spellings, codes for missing values, and orders that nobody declared."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.io.stata import StataMissingValue
from pytest import approx

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    SupplementedMarginsModel,
    Table,
    TableClassifier,
    stats,
)
from skcat.exceptions import DataWarning
from skcat.measures import Kappa
from skcat.model_selection import compare
from tests.table.messy.cases import records

pytestmark = pytest.mark.filterwarnings(
    "error::skcat.exceptions.DataWarning", "ignore:Some Wald intervals"
)

M = [[20, 10, 5], [3, 30, 15], [2, 5, 40]]
KAPPA, GAMMA = approx(0.5292, abs=5e-5), approx(0.79756, abs=5e-6)
LEVELS = ["low", "mid", "high"]
RESPELT = [
    ("Don't know", "Don’t know"),
    ("18-24", "18–24"),
    ('"other"', "“other”"),
    ("maybe", " maybe\xa0"),
    ("not sure", "not\xa0sure\u200b"),
]


def value(X, measure, **options):
    return stats.estimate(X, measure, **options)["estimate"].iloc[0]


def respelt(first, second):
    X = records(M, ["Yes", "No", first])
    return X.assign(b=X.b.replace(first, second))


@pytest.mark.parametrize(("plain", "other"), RESPELT)
def test_spaces_and_typography_are_one_label(plain, other):
    X = respelt(plain, other)
    mixed = pd.concat([X, respelt(other, plain)]).astype("category")
    for data in (X, mixed, Table(pd.crosstab(X.a, X.b))):
        assert value(data, "kappa") == KAPPA
    assert value(X, "kappa", categories=dict.fromkeys("ab", ("Yes", "No", other))) == KAPPA
    assert set(Table.from_records(mixed).categories["b"]) == {"Yes", "No", plain}
    assert set(Table.from_records(X).categories["b"]) == {"Yes", "No", other}
    df = compare({"same": MarginalHomogeneity(), "apart": LoglinearModel()}, X)["df_resid"]
    assert df.to_dict() == {"same": 2, "apart": 4}


@pytest.mark.parametrize(("plain", "other"), RESPELT)
def test_spellings_at_predict_time(plain, other):
    X = pd.DataFrame({"a": [plain, other, other, "No"]})
    model = TableClassifier().fit(X[1:], [1, 1, 0])
    assert model.predict_proba(X)[0] == approx(model.predict_proba(X)[1])
    assert model.predict(X.rename(columns={"a": " a"})).tolist() == [1, 1, 1, 0]
    assert TableClassifier().fit([[1], [1], [1], [0]], X.a).score([[1], [1], [1], [0]], X.a) == 1
    apart = {"a": [plain, other, "No"]}
    model = LoglinearModel(categories=apart, smoothing=0).fit(X)
    assert np.exp(model.score_samples(X)) == approx([0.25, 0.5, 0.5, 0.25])
    assert Table(X.a.value_counts(), categories=apart).to_numpy().tolist() == [1, 2, 1]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Maybe", "maybe"),
        ("Don't know", "Dont  know"),
        ("part-time", "part time"),
        ("18 - 24", "18-24"),
        ("café", "cafe"),
        ("café", "cafÃ©"),
        (8, "08"),
        (1, "+1"),
        (1.5, "1,50"),
        (True, "true"),
    ],
)
def test_other_near_spellings_warn(first, second):
    with pytest.warns(DataWarning, match="differ only in"):
        value(respelt(first, second), "kappa")
    model = LoglinearModel().fit(respelt(first, first))
    with pytest.warns(DataWarning, match=r"new labels.*replace\("):
        model.score_samples(respelt(first, second))


def test_a_typographic_minus_is_a_number():
    assert value(records(M, ["−1", "0", "1"]), "mean") == approx((47 - 35) / 130)


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        *(([1, 2, 3], [code]) for code in (9, 99, 98, 88, 999, 9999, -1, -9, -99, 2147483621)),
        ([0, 1], [9]),
        ([1, 2], [7, 9]),
        (range(1, 8), [9]),
        (range(1, 6), [-9, -8, 97, 98]),
        (range(11), [77, 88, 99]),
        (range(-2, 3), [-9]),
        ([0, 50, 100], [999]),
        ([0.5, 1.5, 2.5], [99.9]),
        (["1", "2", "3"], ["99"]),
        *((LEVELS, [mark]) for mark in ("N/A", "n.a.", "NA", "--", "—", ".a", "#NULL!", "Missing")),
        (LEVELS, [-9, "(blank)"]),
    ],
)
def test_missing_codes_warn(scale, codes):
    X = pd.DataFrame({"a": [*scale] * 20 + codes * 3})
    with pytest.warns(DataWarning, match="marks a missing value") as caught:
        Table.from_records(X)
    mended = eval(str(caught[0].message).split("use ")[1].split(" on that")[0])
    assert Table.from_records(mended).shape == (len(scale),)
    assert Table.from_records(X, categories={"a": [*scale, *codes]}).total == len(X)


def test_weighted_kappa_without_its_missing_codes():
    X = records(M, [1, 2, 3])
    X.loc[::13, "b"], X.loc[5::26, "a"] = 99, -9
    with pytest.warns(DataWarning, match="marks a missing value"):
        value(X, Kappa("quadratic"))
    assert value(X.mask(X.isin([99, -9])).dropna(), Kappa("quadratic")) == approx(0.63601, abs=1e-5)


def test_statas_missing_values_are_missing():
    file = io.BytesIO()
    pd.DataFrame({"a": [1, 2, 2, np.nan], "b": [1.0, 2, 1, 2]}).to_stata(file, write_index=False)
    X = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    X.loc[0, "a"] = StataMissingValue(102)
    assert repr(Table.from_records(X)).endswith("(2 partly classified): a (1) × b (2)>")
    assert SupplementedMarginsModel().fit_transform(X).a.tolist() == [2] * 4


def test_a_category_that_pandas_read_as_missing():
    labels = ["None", "Mild", "Severe"]
    text, categories = records(M, labels).to_csv(index=False), dict.fromkeys("ab", labels)
    for options in ({}, {"dtype": pd.CategoricalDtype(labels)}):
        X = pd.read_csv(io.StringIO(text), **options)
        with pytest.warns(DataWarning, match="'None'.*keep_default_na=False"):
            Table.from_records(X, categories=None if options else categories)
    X = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    assert value(X, "gamma", categories=categories) == GAMMA


@pytest.mark.parametrize("labels", [LEVELS, ["calm", "wary", "angry"]])
@pytest.mark.parametrize("seed", range(4))
def test_an_order_of_appearance_is_right_or_doubted(labels, seed):
    X = records(M, labels).sample(frac=1, random_state=seed)
    sizes = X.groupby(["a", "b"], sort=False).size()
    counts = [X.value_counts().unstack(), sizes, sizes.unstack()]
    tables = [Table(each) for each in counts]
    if labels == LEVELS:
        tables.append(Table.from_records(X.apply(lambda x: pd.Categorical(x, x.unique()))))
    for table in tables:
        try:
            assert abs(value(table, "gamma")) == GAMMA
        except DataWarning as warning:
            assert "order" in str(warning)
    assert value(Table(counts[0], categories=[labels, labels]), "gamma") == GAMMA


def test_an_order_that_was_meant_is_trusted():
    X, ages = records(M, LEVELS), ["5 to 9", "10 to 14", "15+"]
    assert value(Table(pd.crosstab(X.a, X.b).loc[LEVELS, LEVELS]), "gamma") == GAMMA
    X = records(M, ages)
    assert value(Table(pd.crosstab(X.a, X.b).loc[ages, ages]), "gamma") == GAMMA
    labels = ["calm", "wary", "angry"]
    assert value(Table(pd.DataFrame(M, labels, labels)), "gamma") == GAMMA
    assert value(records(M, labels).astype(pd.CategoricalDtype(labels)), "gamma") == GAMMA


@pytest.mark.parametrize("measure", ["mean", "logits"])
def test_waves_on_different_scores(measure):
    labels = ["Bad", "Fair", "Good"]
    X = records([[0, 0, 0], [2, 12, 6], [1, 4, 15]], labels)
    X = X.apply(lambda x: pd.Categorical(x, labels, ordered=True).remove_unused_categories())
    with pytest.warns(DataWarning, match="'a' and 'b'.*categories="):
        stats.estimate(X, measure)
    means = stats.estimate(X, "mean", categories=dict.fromkeys("ab", labels))["estimate"]
    assert means.tolist() == approx([2.5, 2.45])
    assert value(X, "gamma") > 0 < value(X, "correlation")


@pytest.mark.parametrize("labels", [(False, True), (0, 1), ("no", "yes"), ("ill", "well")])
def test_everyone_changed(labels):
    X = pd.DataFrame([labels] * 12, columns=["before", "after"])
    assert stats.mcnemar(X, exact=True).pvalue == approx(2 * 0.5**12)
    assert stats.bowker(X).statistic == approx(12)
    assert MarginalHomogeneity().fit(X).results_.deviance == approx(24 * np.log(2))


def test_everyone_may_have_changed():
    for rows in ([[1, 3], [2, 4], [2, 3]], [["ill", "better"], ["ill", "well"], ["ill", "well"]]):
        with pytest.warns(DataWarning, match="everyone changed"):
            assert stats.bowker(rows * 4).statistic == approx(12)
    for rows in ([[1, 10], [2, 20]], [["yes", "Y"]], [["yes", 1]]):
        with pytest.raises(ValueError, match="none in common"):
            stats.bowker(rows * 6)


def test_a_scale_of_amounts_that_lost_its_none():
    def read(labels):
        return pd.read_csv(io.StringIO(records(M, labels).to_csv(index=False)))

    X = read(["None", "Some", "Marked"])
    with pytest.warns(DataWarning, match="but no 'None'.*keep_default_na=False"):
        Table.from_records(X)
    with warnings.catch_warnings(action="error"):
        Table.from_records(X, categories=dict.fromkeys("ab", ("Some", "Marked")))
        Table.from_records(X.dropna())
        Table.from_records(read(["", "Mild", "Severe"]))
