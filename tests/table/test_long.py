import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from skcat import GeneralizedLoglinear, MarginalModel, SupplementedMarginsModel, Table
from skcat.datasets import load_koch, load_ohio
from skcat.exceptions import DataWarning
from skcat.model_selection import cross_val_table
from tests.table.test_records import ENGINES, convert

pytestmark = pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")

KOCH, OHIO = load_koch(), load_ohio()
ROLES = {"subject": "id", "time": "day", "response": "y"}


def trial(X=KOCH, **options):
    return Table.from_long(X, **{**ROLES, "by": "trt", **options})


def wheeze(X=OHIO):
    return Table.from_long(X, subject="id", time="age", response="resp", by="smoke")


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


@pytest.mark.parametrize("engine", ENGINES)
def test_it_is_the_pivot_of_any_rows_in_any_order(engine):
    X = KOCH.sample(frac=0.9, random_state=0).assign(ignored=np.arange(259) / 7)
    wide = X.pivot(index=["id", "trt"], columns="day", values="y").reset_index("trt")
    expected = Table.from_records(wide[[3, 7, 10, 14, "trt"]])
    assert_same(trial(convert(X.reset_index(drop=True), engine)), expected)


def test_other_ways_to_give_the_same_study():
    spaced = KOCH.id.map("p{}".format) + np.where(KOCH.day == 3, " ", "")
    for table in [
        trial(KOCH.set_index(["id", "day"])),
        trial(KOCH.assign(id=spaced)),
        trial(KOCH.assign(id=KOCH.id.astype(object).where(KOCH.day == 3, KOCH.id.astype(str)))),
        trial(KOCH.assign(id=KOCH.id % 36), subject=["trt", "id"]),
        trial(KOCH.assign(trt=KOCH.trt.where(KOCH.day == 3))),
        trial(KOCH.assign(day=pd.Categorical(KOCH.day, [0, 3, 7, 10, 14]))),
        trial(KOCH.reindex(range(290))),
    ]:
        assert_same(table, trial())


def test_every_time_has_every_category():
    X = pd.DataFrame({"id": [1, 1, 2, 2], "day": [1, 2, 1, 2], "y": ["no", "yes"] * 2})
    assert Table.from_long(X, **ROLES).categories == {1: ["no", "yes"], 2: ["no", "yes"]}
    labels = ["yes", "maybe", "no"]
    for categories in ({"y": labels}, {1: labels}, labels):
        table = Table.from_long(X, **ROLES, categories=categories)
        assert table.categories == {1: labels, 2: labels}


@pytest.mark.parametrize(
    ("times", "categories", "expected", "ordered"),
    [
        (["w10", "w2", "w1"], None, ("w1", "w2", "w10"), True),
        (["10", "2", "1"], None, ("1", "2", "10"), True),
        (["pre", "mid", "post"], None, ("mid", "post", "pre"), False),
        (["mid", "pre", "post"], {"day": ["pre", "mid", "post"]}, ("pre", "mid", "post"), True),
        (pd.Categorical(list("abc"), list("cab")), None, tuple("cab"), True),
    ],
)
def test_the_order_of_the_times(times, categories, expected, ordered):
    X = pd.DataFrame({"id": 1, "day": times, "y": [0, 1, 2]})
    table = Table.from_long(X, **ROLES, categories=categories)
    assert (table.names, table._data.occasions.ordered) == (expected, ordered)
    assert table.to_records().iloc[0].to_dict() == dict(zip(times, [0, 1, 2], strict=True))


def test_weights_count_subjects():
    X = KOCH.assign(n=KOCH.id % 3)
    copies = pd.concat([X[X.n > 0], X[X.n > 1].assign(id=-X.id)])
    assert_same(trial(X, weights="n"), trial(copies))
    assert_same(trial(X, weights=X.n.to_numpy()), trial(copies))


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (pd.concat([KOCH, KOCH[5:6]]), {}, "id=2 has more than one row at day=7"),
        (KOCH.assign(trt=KOCH.day), {}, "'trt' must be constant.*id=1 has both 3 and 14"),
        (KOCH, {"weights": KOCH.day}, "weight must be constant.*id=1"),
        (KOCH, {"weights": 2 - KOCH.id}, "id=3 is negative"),
        (KOCH, {"weights": [1, 2]}, "a weight for each row"),
        (KOCH.assign(id=KOCH.id.where(KOCH.day == 3)), {}, "Row 1 has a missing value in 'id'"),
        (KOCH.assign(day=KOCH.day.where(KOCH.id > 1)), {}, "Row 0 has a missing value in 'day'"),
        (KOCH, {"by": "day"}, "'day' is named twice"),
        (KOCH, {"time": "week"}, "Unknown variable 'week'"),
        (KOCH, {"categories": {"day": [3, 7]}}, "'day' has the labels 10, 14"),
        (KOCH[:0], {}, "no rows"),
    ],
)
def test_bad_long_data(X, options, message):
    with pytest.raises(ValueError, match=message):
        trial(X, **options)


def test_a_doubtful_label_is_named_once_by_its_column():
    with pytest.warns(DataWarning, match="'y' has labels that differ") as caught:
        trial(KOCH.assign(y=KOCH.y.map({1: "yes", 2: "Yes", 3: "no"})))
    assert len(caught) == 1


SLOPE = GeneralizedLoglinear(formula="smoke + age", strata="smoke")


def by_hand(ages):
    return GeneralizedLoglinear(formula="smoke + age", strata="smoke", covariates={"age": ages})


def test_numeric_times_are_a_slope():
    table = pickle.loads(pickle.dumps(wheeze()))
    plain = Table.from_records(table.to_records())
    for names, ages in [((-2, -1, 0, 1), [-2, -1, 0, 1]), ((1, -2, 0), [1, -2, 0])]:
        expected = by_hand(ages).fit(plain.margin(*names, "smoke")).results_.params
        params = SLOPE.fit(table.margin(*names, "smoke")).results_.params
        assert params.to_dict() == approx(expected.to_dict())
    tenths = by_hand([-20, -10, 0, 10]).fit(table).results_.params["age"]
    assert 10 * tenths == approx(SLOPE.fit(table).results_.params["age"])


def test_the_slope_survives_folds_gaps_and_resampling():
    table, written = wheeze(), by_hand([-2, -1, 0, 1])
    scores = [cross_val_table(m, table, cv=2, random_state=0) for m in (SLOPE, written)]
    assert scores[0] == approx(scores[1])
    draws = [m.fit(table).results_.bootstrap(39, random_state=0) for m in (SLOPE, written)]
    assert draws[0].conf_int().to_numpy() == approx(draws[1].conf_int().to_numpy())
    gaps = wheeze(OHIO.drop(index=range(0, 2148, 7))).supplement([0, "smoke"], [[3, 1], [1, 2]])
    fits = [SupplementedMarginsModel(m).fit(gaps).results_ for m in (SLOPE, written)]
    assert fits[0].params.to_dict() == approx(fits[1].params.to_dict())


def test_other_times_are_a_factor():
    table = trial(KOCH.assign(day=KOCH.day.map({3: "a", 7: "b", 10: "c", 14: "d"})), by=None)
    fits = [MarginalModel(measure="mean", formula=f).fit(table) for f in ("day", "margin")]
    assert fits[0].results_.params["day[T.c]"] == approx(fits[1].results_.params["margin[T.c]"])
    with pytest.warns(DataWarning, match="order of 'day'.*from_long"):
        MarginalModel(measure="mean", formula="linear(day)").fit(table)


@pytest.mark.parametrize("slip", ["#DIV/0!", "03", 2448])
def test_a_stray_time_warns(slip):
    with pytest.warns(DataWarning, match=f"'day' has the labels.*{slip}"):
        trial(KOCH.assign(day=KOCH.day.astype(object).mask(KOCH.index == 0, slip)))
    assert trial(KOCH.assign(day=KOCH.day.replace(3, "baseline"))).total == 72


def test_the_response_stands_for_every_time():
    options = {"measure": "mean", "formula": ".", "strata": "smoke"}
    plain = MarginalModel(**options).fit(wheeze()).results_.params
    assert "age" not in plain
    for given in (
        {"scores": {"resp": [0, 10]}},
        {"scores": {"resp": [10, 0]}, "categories": {"resp": [1, 0]}},
    ):
        params = MarginalModel(**options, **given).fit(wheeze()).results_.params
        assert params.to_numpy() == approx(10 * plain.to_numpy())


def test_several_responses_are_the_pivot_of_each():
    X = KOCH.assign(well=np.where(KOCH.y == 1, "yes", "no")).drop(index=[1, 6])
    X.loc[8, "well"] = None
    table = trial(X, response=["y", "well"], categories={"well": ["yes", "no"]})
    assert table.names[:3] == ("y_3", "well_3", "y_7") and table.names[-1] == "trt"
    for item, labels in (("y", [1, 2, 3]), ("well", ["yes", "no"])):
        margin = table.margin(*(f"{item}_{day}" for day in (3, 7, 10, 14)), "trt").to_frame()
        expected = trial(X, response=[item], categories=labels).to_frame()
        pd.testing.assert_frame_equal(margin.set_axis(expected.columns, axis=1), expected)


def test_one_of_several_responses_keeps_its_times_and_scores():
    table = trial(KOCH.assign(z=KOCH.y % 2), response=["z", "y"])
    options = {"measure": "mean", "formula": "trt + day", "strata": "trt", "method": "wls"}
    options["scores"] = {"y": [0, 1, 5]}
    several = MarginalModel(["y_3", "y_7", "y_10", "y_14"], **options).fit(table).results_
    assert several.params.to_dict() == approx(
        MarginalModel(**options).fit(trial()).results_.params.to_dict()
    )
    with pytest.warns(DataWarning, match="'z' has the label 99"):
        trial(KOCH.assign(z=KOCH.y.mask(KOCH.id < 5, 99)), response=["y", "z"])
