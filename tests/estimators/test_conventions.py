"""What scikit-learn and the frame libraries expect beyond their own checks."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from skcat import LoglinearModel, SupplementedMarginsModel, Table, TableClassifier
from skcat.model_selection import StepwiseLoglinear, TableSearchCV, margin_scorer

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")

LEVELS = ["low", "mid", "high"]
GAPS = pd.DataFrame({"a": ["x", "y", None, "x"] * 5, "b": ["u", "v", "v", "v"] * 5})


@pytest.mark.parametrize("make", [pa.table, pl.DataFrame])
@pytest.mark.parametrize(
    ("seen", "label", "expected"),
    [(1, 2.5, [1, 2.5]), (1, "many", ["1", "many"]), (True, 2, [1, 2]), ("one", 2, ["one", "2"])],
)
def test_a_typed_column_widens_for_its_label(make, seen, label, expected):
    model = SupplementedMarginsModel().fit(
        pd.DataFrame({"a": list("uvv"), "b": [seen, label, label]})
    )
    assert (
        np.asarray(model.transform(make({"a": ["u", "v"], "b": [seen, None]}))["b"]).tolist()
        == expected
    )


@pytest.mark.parametrize("known", [LEVELS, LEVELS[:2]])
def test_ordered_categories_keep_their_order_when_filled(known):
    model = SupplementedMarginsModel().fit(pd.DataFrame({"a": LEVELS, "b": [1, 2, 3]}))
    X = pa.table({"a": pd.Categorical(["mid", "low", None], known, ordered=True), "b": [2, 1, 3]})
    enum = pl.from_arrow(X).cast({"a": pl.String}).cast({"a": pl.Enum(known)})
    for frame in (X, X.to_pandas(types_mapper=pd.ArrowDtype), enum):
        table = Table.from_records(model.transform(frame))
        assert table.categories["a"] == LEVELS and table._data.ordered[0]
        assert table.to_numpy().tolist() == np.eye(3).tolist()
    assert model.transform(X).schema == X.schema


@pytest.mark.parametrize(
    "search",
    [
        TableSearchCV(SupplementedMarginsModel(), {"smoothing": [1, 2]}, cv=2),
        StepwiseLoglinear(SupplementedMarginsModel(LoglinearModel())),
    ],
)
def test_a_search_has_set_output(search):
    pipeline = make_pipeline(clone(search), TableClassifier()).set_output(transform="pandas")
    pipeline = clone(pipeline).fit(GAPS.to_numpy(), [0, 1] * 10)
    assert pipeline[-1].feature_names_in_.tolist() == ["x0", "x1"]
    filled = pipeline[0].set_output(transform="polars").transform(GAPS.to_numpy())
    assert isinstance(filled, pl.DataFrame)
    assert not hasattr(StepwiseLoglinear(), "set_output")


@pytest.mark.parametrize("container", ["pandas", "polars"])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, pa.table])
def test_set_output_has_every_column_of_the_fit(make, container):
    model = SupplementedMarginsModel().set_output(transform=container)
    model.fit(GAPS.assign(n=2)[["a", "n", "b"]], sample_weight="n")
    assert model.get_feature_names_out(model.feature_names_in_).tolist() == ["a", "n", "b"]
    filled = model.transform(make(GAPS[["b", "a"]]))
    assert type(filled).__module__.startswith(container)
    assert list(filled.columns) == ["a", "n", "b"]
    assert filled.to_numpy()[1].tolist() == ["y", 1, "v"]


def test_a_frame_is_read_by_position_after_a_fit_to_an_array():
    model = SupplementedMarginsModel().fit(GAPS.to_numpy())
    with pytest.warns(UserWarning, match="fitted without feature names"):
        filled = model.transform(GAPS)
    assert filled.to_numpy().tolist() == model.transform(GAPS.to_numpy()).tolist()


def test_columns_are_filled_by_name_despite_outer_spaces():
    model = SupplementedMarginsModel().fit(GAPS)
    filled = model.transform(GAPS[["b", "a"]].add_prefix(" "))
    assert filled.to_numpy().tolist() == model.transform(GAPS).to_numpy().tolist()


def test_a_class_of_zero_weight_stays_a_class():
    model = TableClassifier().fit([[0], [1], [2]], [0, 1, 2], [5, 0, 5])
    assert model.classes_.tolist() == [0, 1, 2]
    assert model.predict_proba([[1]]).tolist() == [[0.5, 0, 0.5]]
    X = np.repeat([0, 1, 2], [20, 1, 20])[:, None]
    bag = BaggingClassifier(TableClassifier(), 20, oob_score=True, random_state=0).fit(X, X.ravel())
    assert bag.oob_score_ == pytest.approx(40 / 41)


def test_a_classifier_scores_with_a_named_weight():
    X, y = GAPS[["b"]].assign(n=[4, 1, 2, 3] * 5), [0, 0, 1, 1] * 5
    assert TableClassifier().fit(X, y, "n").score(X, y, "n") == pytest.approx(0.9)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(TableClassifier(), X, y, cv=5, params={"sample_weight": "n"})
    assert scores == pytest.approx([0.9] * 5)


def test_margin_scorer_in_a_weighted_search_with_several_scorers():
    X, weights, scorer = GAPS.dropna(), np.arange(1, 16), margin_scorer(["a"])
    one, several = (
        GridSearchCV(LoglinearModel(), {"smoothing": [1]}, cv=2, scoring=scoring, refit="m")
        .fit(X, sample_weight=weights)
        .best_score_
        for scoring in (scorer, {"m": scorer})
    )
    assert several == pytest.approx(one)
