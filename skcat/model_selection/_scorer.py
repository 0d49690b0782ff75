"""A score that looks at some margins only."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from skcat._estimators.base import ConstraintFitter, check_model
from skcat.measures._margins import given_margins, list_margins


def margin_scorer(margins: Any) -> Callable[..., float]:
    """Make a scorer of the mean log probability of some margins only.

    A marginal model leaves the rest of the table free, and on a sparse table that free part
    swamps the ordinary score. This one sums the smoothed fit over all other variables.

    Parameters
    ----------
    margins : list or "pairs"
        Variables, or tuples of them: ``["a", "b"]`` is two margins, and ``[("a", "b")]`` one.
        ``"pairs"`` is every pair of variables outside the strata.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None, sample_weight=None)``: the log probability of an
        individual's cell in a margin, given the stratum, averaged over individuals and margins.
        The estimator may be a model, a fitted search, or a Pipeline that ends in either. It
        serves as `scoring` here and in scikit-learn.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_vision
    >>> from skcat.model_selection import margin_scorer
    >>> model = MarginalHomogeneity().fit(load_vision())
    >>> round(margin_scorer(["right", "left"])(model, load_vision()), 2)
    -1.32
    """
    return _MarginScorer(margins if isinstance(margins, str) else list_margins(margins))


@dataclass(repr=False, eq=False)
class _MarginScorer:
    margins: str | list[Any]

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        model, X = _unwrap(estimator, X)
        rows = model._encode(X, sample_weight, tabulate=True)
        fit = model.results_._fit
        margins = given_margins(fit.data, self.margins, fit.hypothesis.strata.axes)
        logs = [model._log_probabilities(rows, axes) for axes in margins]
        return float(np.average(np.mean(logs, axis=0), weights=rows.weights))

    def __repr__(self) -> str:
        return f"margin_scorer({self.margins!r})"

    def _accept_sample_weight(self) -> bool:
        """Given several scorers, scikit-learn's searches ask this of each, its own or not."""
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        """Weights are frequencies, so routing always hands them on."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request


def _unwrap(estimator: Any, X: Any) -> tuple[ConstraintFitter, Any]:
    """The model inside pipelines and searches, and X as it reaches that model."""
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            X = X if step is None or step == "passthrough" else step.transform(X)
        return _unwrap(estimator[-1], X)
    if hasattr(estimator, "best_estimator_"):
        return _unwrap(estimator.best_estimator_, X)
    return check_model(estimator, "What margin_scorer scores"), X
