"""Data in the wrong layout, impossible counts, and extreme sizes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SymmetryFamily,
    Table,
)
from skcat.exceptions import DataWarning
from tests.table.messy.cases import COUNTS, FAMILIES, analyse, cells, every_analysis, records

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@every_analysis
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (COUNTS, r"Table\(X\)"),
        (pd.crosstab(records().a, records().b), r"Table\(X\)"),
        (cells(), "'n' looks like counts"),
        (cells().rename(columns={"n": "Freq"}), "'Freq' looks like counts"),
        (cells().rename(columns={"n": "count"}), "'count' looks like counts"),
        (records().assign(id=range(40)), "many values of 'id'"),
        (records().assign(height=np.linspace(1.5, 2, 40)), "many values of 'height'"),
    ],
)
def test_a_wrong_layout_is_named(analysis, X, message):
    # Warnings are errors here, so this one comes before any refusal that it would explain.
    with pytest.raises(DataWarning, match=message):
        analyse(analysis, X)


def test_cells_left_out_are_sampling_zeros():
    X = cells([[9, 3, 0], [2, 6, 8]]).query("n > 0")
    results = LoglinearModel("n ~ a + b").fit(X).results_
    assert (results.deviance, results.df_resid) == approx((16.354534, 2), abs=5e-7)


@every_analysis
def test_impossible_input_is_refused(analysis):
    X = cells()[["a", "b"]]
    for weight, fault in [(-1, "negative"), (np.nan, "NaN"), (np.inf, "inf"), (1e300, "too large")]:
        with pytest.raises(ValueError, match=rf"row 8 \(a=tea, b=tea\).*{fault}"):
            analyse(analysis, X, [1] * 8 + [weight])
    for arguments, message in [
        ((X[:0],), "no rows"),
        ((X, np.zeros(9)), "weights are zero"),
        ((X, np.full(9, 1e-300)), "too small"),
        ((X, np.ones(8)), "a weight for each row"),
        ((X.set_axis(["a", "a"], axis=1),), "Duplicate variable name 'a'"),
    ]:
        with pytest.raises(ValueError, match=message):
            analyse(analysis, *arguments)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_failed_fit_leaves_no_results(family):
    model = clone(FAMILIES[family]).fit(records())
    with pytest.raises(ValueError, match="a=tea, b=milk is in a structural zero"):
        model.set_params(structural_zeros=[("tea", "milk")]).fit(records())
    assert not [name for name in vars(model) if name.endswith("_")]
    with pytest.raises(NotFittedError):
        model.summary()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LoglinearModel(design=np.ones((8, 1))), "design.*each of the 9 cells"),
        (RelationalModel(contrasts=[1, -1]), "contrasts.*each of the 9 cells"),
        (GeneralizedLoglinear(A=np.ones((2, 8))), "A has shape.*each of the 9 cells"),
        (GeneralizedLoglinear(C=np.ones((1, 3)), A=np.eye(9)), "C has shape.*9 rows of A"),
        (MarginalModel(measure="mean", design=np.ones((3, 1))), "design.*each of the 2 values"),
        (RelationalModel(contrasts=np.ones((2, 9)), value=[0, 1]), "contradict"),
        (
            SimultaneousModel(
                [MarginalModel(measure="mean", formula="0", offset=at) for at in (0.8, 1.2)]
            ),
            "contradict",
        ),
    ],
)
def test_matrices_and_constraints_that_cannot_hold(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(Table(COUNTS))


@every_analysis
def test_counts_of_any_integer_type_do_not_overflow(analysis):
    statistic, df = analyse(analysis, Table(COUNTS))
    for dtype in (np.int8, np.uint8, np.int16, np.int32, np.int64, np.uint64):
        scale = np.iinfo(dtype).max // 10
        counts = COUNTS.astype(dtype) * dtype(scale)
        expected = approx((statistic * scale, df), rel=1e-6)
        assert analyse(analysis, Table(counts)) == expected
        assert analyse(analysis, cells()[["a", "b"]], counts.ravel()) == expected


@every_analysis
@pytest.mark.parametrize("scale", [1e-99, 1e99])
def test_the_most_extreme_weights_allowed(analysis, scale):
    statistic, df = analyse(analysis, Table(COUNTS))
    scaled, scaled_df = analyse(analysis, Table(COUNTS * scale))
    assert (scaled / scale, scaled_df) == approx((statistic, df), rel=1e-6)


def test_one_vanishing_count_is_as_good_as_none():
    gof = MarginalHomogeneity(method="wls").fit(Table([[5, 1e-30], [2, 4]])).results_.gof
    assert gof.statistic["wald"] == approx(2 / (1 - 2 / 11))


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("X", "model", "expected"),
    [
        (records()[["a"]], LoglinearModel(), (0, 0)),
        (records().assign(b="tea"), LoglinearModel(), (0, 0)),
        (records().assign(a="tea", b="tea"), SymmetryFamily(), (0, 0)),
        (records()[:1], LoglinearModel("saturated"), (0, 0)),
        (records()[:1], MarginalHomogeneity(), (0, 0)),
        (Table([[0, 1], [0, 0]]), SymmetryFamily(), (2 * np.log(2), 1)),
    ],
)
def test_the_smallest_tables(X, model, expected):
    results = model.fit(X).results_
    assert (results.deviance, results.df_resid) == approx(expected, abs=1e-9)
    assert type(model).__name__ in str(model.summary())
