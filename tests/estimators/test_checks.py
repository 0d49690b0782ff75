"""scikit-learn's own checks of an estimator."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcat import (
    ConstraintFitter,
    GeneralizedLoglinear,
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    MarginalModel,
    MarginalRegression,
    NonlinearModel,
    OrderRestrictedModel,
    RelationalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    TableClassifier,
)
from skcat._families.parts.user_matrices import CellList
from tests.estimators.cases import run_check

# The checks' random tables are sparse, and some have a category for every row.
pytestmark = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)

NO_COMMON_LABELS = {
    "check_sample_weight_equivalence_on_dense_data": "continuous columns share no label to compare",
    "check_fit2d_1sample": "the variables of the one row share no label to compare",
}
NO_PAIR = {"check_fit2d_1feature": "one variable has no other to be compared with"}
NO_SUCH_TABLE = {
    MarginalHomogeneity: NO_COMMON_LABELS | NO_PAIR,
    SymmetryFamily: NO_COMMON_LABELS | NO_PAIR,
    MarginalModel: NO_COMMON_LABELS,
    GeneralizedLoglinear: NO_COMMON_LABELS,
}
NO_SUCH_DESIGN = {
    "listed cells": "the table has too many cells for any design to list",
    "design has shape (2, 1)": "the design is for a table of two cells",
}


class SizedRelational(RelationalModel):
    """Has a design for any table, so that the checks reach the relational fit."""

    def _state(self, study):
        return RelationalModel(np.ones((CellList(study.data).size, 1)))._state(study)


@parametrize_with_checks(
    [
        ConstraintFitter(),
        LoglinearModel(),
        MarginalHomogeneity(),
        MarginalModel(),
        SymmetryFamily(),
        GeneralizedLoglinear(),
        SimultaneousModel([LoglinearModel()]),
        SupplementedMarginsModel(),
        SupplementedMarginsModel(LoglinearModel()),
        TableClassifier(),
        TableClassifier(SupplementedMarginsModel(LoglinearModel("y * ."))),
    ],
    expected_failed_checks=lambda estimator: NO_SUCH_TABLE.get(type(estimator), {}),
)
def test_contract(estimator, check):
    run_check(estimator, check)


@parametrize_with_checks([RelationalModel([[1.0], [1.0]]), SizedRelational()])
def test_contract_of_a_given_design(estimator, check):
    try:
        run_check(estimator, check)
    except (ValueError, AssertionError) as error:
        message = f"{error} {error.__context__}"
        for sign, reason in NO_SUCH_DESIGN.items():
            if sign in message:
                # Formatting a traceback would take longer than the check.
                raise pytest.xfail.Exception(reason, pytrace=False) from None
        raise


class Constant:
    """A predictor whose repr, and so each test's name, is the same in every process."""

    def __call__(self, b):
        return b

    def __repr__(self):
        return "constant"


ONE_ROW = {"check_fit2d_1sample": "one row gives each variable a single category"}
NO_SUCH_PREDICTOR = {
    NonlinearModel: ONE_ROW,
    LogMultiplicativeModel: {
        **ONE_ROW,
        **NO_PAIR,
        "check_sample_weights_pandas_series": "the formula's variables have other names there",
        "check_sample_weight_equivalence_on_dense_data": NO_SUCH_DESIGN["listed cells"],
    },
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        OrderRestrictedModel(order="positive"),
        LogMultiplicativeModel("rc(x0, x1) + .", n_init=1, max_iter=3),
        NonlinearModel(Constant(), {"b": 0.0}, measure="mean", n_init=1),
    ],
    expected_failed_checks=lambda estimator: NO_SUCH_PREDICTOR.get(type(estimator), {}),
)
def test_contract_of_ordered_and_nonlinear_models(estimator, check):
    run_check(estimator, check)


WAVES_FIRST = dict.fromkeys(
    ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
    "predict_proba has the waves first, and then the rows",
)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        LatentClassModel(n_init=1, max_iter=20),
        LatentMarkovModel(n_init=1, max_iter=5),
        LatentModel(LoglinearModel("X * ."), latent={"X": 2}, n_init=1, max_iter=2),
    ],
    expected_failed_checks=lambda estimator: (
        NO_COMMON_LABELS | WAVES_FIRST if isinstance(estimator, LatentMarkovModel) else {}
    ),
)
def test_contract_of_latent_models(estimator, check):
    run_check(estimator, check)


@parametrize_with_checks(
    [MarginalRegression(".")],
    expected_failed_checks=lambda _: {
        "check_estimators_nan_inf": "fit drops rows that lack a covariate; predict refuses them"
    },
)
def test_contract_of_a_regression(estimator, check):
    run_check(estimator, check)
