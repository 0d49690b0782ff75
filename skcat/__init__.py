"""Models for categorical data, as scikit-learn estimators with statsmodels-style results."""

from typing import TYPE_CHECKING

from skcat._estimators.base import ConstraintFitter
from skcat._families.classifier import TableClassifier
from skcat._families.generalized import GeneralizedLoglinear
from skcat._families.homogeneity import MarginalHomogeneity
from skcat._families.loglinear import LoglinearModel
from skcat._families.marginal import MarginalModel
from skcat._families.relational import RelationalModel
from skcat._families.simultaneous import SimultaneousModel
from skcat._families.supplemented import SupplementedMarginsModel
from skcat._families.symmetry import SymmetryFamily
from skcat._latent.classes import LatentClassModel
from skcat._latent.general import LatentModel
from skcat._latent.markov import LatentMarkovModel
from skcat._latent.results import LatentResults
from skcat._nonlinear.general import NonlinearModel
from skcat._nonlinear.multiplicative import LogMultiplicativeModel
from skcat._nonlinear.results import MultiplicativeResults
from skcat._ordered.estimator import OrderRestrictedModel
from skcat._ordered.results import OrderRestrictedResults
from skcat._regression.estimator import MarginalRegression
from skcat._regression.results import RegressionResults
from skcat._results.results import Results
from skcat._survey.table import tabulate_survey
from skcat._table import Table

if TYPE_CHECKING:
    from skcat import datasets, model_selection, plotting, stats  # noqa: F401

# The core declares `Table.from_survey`, and the survey package does its work.
Table._tabulate_survey = tabulate_survey

__all__ = [
    "ConstraintFitter",
    "GeneralizedLoglinear",
    "LatentClassModel",
    "LatentMarkovModel",
    "LatentModel",
    "LatentResults",
    "LogMultiplicativeModel",
    "LoglinearModel",
    "MarginalHomogeneity",
    "MarginalModel",
    "MarginalRegression",
    "MultiplicativeResults",
    "NonlinearModel",
    "OrderRestrictedModel",
    "OrderRestrictedResults",
    "RegressionResults",
    "RelationalModel",
    "Results",
    "SimultaneousModel",
    "SupplementedMarginsModel",
    "SymmetryFamily",
    "Table",
    "TableClassifier",
]
__version__ = "0.1.0"


def _submodule(name: str) -> object:
    """Import a public submodule on first use, so that `skcat.stats` works after `import skcat`."""
    from importlib import import_module

    if name in ("datasets", "model_selection", "plotting", "stats"):
        return import_module(f"skcat.{name}")
    raise AttributeError(f"module 'skcat' has no attribute {name!r}")


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _submodule
