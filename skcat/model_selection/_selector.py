"""What the estimators that choose a model share: they act as the model that they chose."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator, DensityMixin, MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skcat._estimators.base import ConstraintFitter
from skcat._typing import Array


def _model_has(method: str) -> Callable[["Selector"], bool]:
    def check(selector: "Selector") -> bool:
        return hasattr(getattr(selector, "best_estimator_", selector.estimator), method)

    return check


class Selector(MetaEstimatorMixin, DensityMixin, BaseEstimator):
    # Weights are frequencies, so routing always hands them on.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    estimator: Any
    best_estimator_: Any

    def _best(self) -> Any:
        check_is_fitted(self, "n_features_in_")
        if not hasattr(self, "best_estimator_"):
            raise AttributeError("With refit=False there is no best_estimator_ to use.")
        return self.best_estimator_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The chosen model's mean log probability per individual."""
        return self._best().score(X, y, sample_weight)

    def score_samples(self, X: Any) -> Array:
        """The chosen model's log probability of each row."""
        return self._best().score_samples(X)

    def summary(self, alpha: float = 0.05, *, full: bool = False) -> Any:
        """The report of the chosen model's fit, whose tests make no allowance for the choice."""
        return self._best().summary(alpha, full=full)

    @available_if(_model_has("predict"))
    def predict(self, X: Any) -> Array:
        """The chosen model's prediction for each row, such as its latent class."""
        return self._best().predict(X)

    @available_if(_model_has("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        """The chosen model's probabilities of the classes for each row."""
        return self._best().predict_proba(X)

    @available_if(_model_has("transform"))
    def transform(self, X: Any) -> Any:
        """Fill the gaps in X with the chosen model."""
        return self._best().transform(X)

    @available_if(_model_has("transform"))
    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Choose a model, and fill the gaps in X with it."""
        return self.fit(X, y, sample_weight).transform(X)

    @available_if(_model_has("impute"))
    def impute(self, X: Any, n_draws: int = 5, random_state: Any = None) -> list[Any]:
        """Make multiple imputations with the chosen model, whose formula every draw keeps."""
        return self._best().impute(X, n_draws, random_state)

    @available_if(_model_has("transform"))
    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns."""
        return self._best().get_feature_names_out(input_features)

    # Not from TransformerMixin, which would make a transformer of every search.
    @available_if(_model_has("transform"))
    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of frame that `transform` returns, as in scikit-learn."""
        self.estimator = clone(self.estimator).set_output(transform=transform)
        if hasattr(self, "best_estimator_"):
            self.best_estimator_.set_output(transform=transform)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_model = isinstance(self.estimator, ConstraintFitter)
        inner = get_tags(self.estimator if is_model else ConstraintFitter())
        tags.input_tags, tags.transformer_tags = inner.input_tags, inner.transformer_tags
        return tags
