"""Stepwise choice of a hierarchical loglinear model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from skcat._checks import check_alpha, check_choice, check_count
from skcat._estimators.schema import Schema, forget_fit
from skcat._families.loglinear import LoglinearModel
from skcat._families.supplemented import SupplementedMarginsModel
from skcat.model_selection._candidates import Candidates
from skcat.model_selection._hierarchies import Hierarchies
from skcat.model_selection._selector import Selector
from skcat.model_selection._tasks import EachWarningOnce
from skcat.model_selection._walk import Walk


@dataclass(repr=False, eq=False)
class StepwiseLoglinear(Selector):
    """Choose a hierarchical loglinear model by adding or dropping one term at a time.

    Every model keeps the main effects and the term of the strata, and none is visited twice.
    Models past a size limit are skipped, with a warning.

    Parameters
    ----------
    estimator : LoglinearModel, or SupplementedMarginsModel round one, optional
        Supplies every setting but the formula. The search starts from its formula if it has
        one, and keeps special terms such as ``diag(a, b)`` throughout. Otherwise it starts from
        independence, or going backward from the saturated model; if that is past a limit, from
        all terms of the highest order that is not, with a warning.
    direction : {"both", "forward", "backward"}, default="both"
        Whether steps may add terms, drop them, or do either.
    criterion : {"bic", "aic", "lr", "cv"}, default="bic"
        Take the step that most improves an information criterion or the cross-validated score.
        With ``"lr"`` (or ``"likelihood_ratio"``), drop the least significant term if one is not
        significant, and otherwise add the most significant.
    alpha : float, default=0.05
        The level of the likelihood-ratio tests.
    cv : int, default=5
        The number of folds, which are the same for every model.
    max_order : int, optional
        The most variables in a term that the search brings in.
    random_state, n_jobs, verbose
        As for `cross_val_table`.

    Attributes
    ----------
    best_estimator_ : skcat model
        `estimator` with the chosen formula, fitted to all the data.
    path_ : DataFrame
        A row for the start and for each step: its ``action`` and ``term``; the ``formula``,
        ``deviance``, ``df_resid``, ``aic`` and ``bic`` of the model reached; the ``pvalue`` of
        the term's likelihood-ratio test; and under ``criterion="cv"``, the ``cv_score``.
    n_features_in_, feature_names_in_
        As for a model.

    Examples
    --------
    >>> from skcat.datasets import load_verdicts
    >>> from skcat.model_selection import StepwiseLoglinear
    >>> search = StepwiseLoglinear(criterion="aic").fit(load_verdicts())
    >>> search.path_["action"].tolist()
    ['start', 'add', 'add']
    >>> round(search.best_estimator_.results_.deviance, 4)
    2.8118
    """

    estimator: Any = None
    _: KW_ONLY
    direction: str = "both"
    criterion: str = "bic"
    alpha: float = 0.05
    cv: Any = 5
    max_order: int | None = None
    random_state: Any = None
    n_jobs: int | None = None
    verbose: int = 0

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Run the search.

        Parameters
        ----------
        X, y, sample_weight
            As for a model's ``fit``.

        Returns
        -------
        self
            The fitted search.

        Examples
        --------
        >>> from skcat.datasets import load_vision
        >>> from skcat.model_selection import StepwiseLoglinear
        >>> StepwiseLoglinear().fit(load_vision()).best_estimator_.formula
        'right*left'
        """
        forget_fit(self)
        self._check_settings()
        estimator = LoglinearModel() if self.estimator is None else self.estimator
        loglinear, key = _find_formula(estimator)
        candidates = Candidates.of([estimator], X, sample_weight, self.random_state)
        space = Hierarchies.around(loglinear, candidates.data, candidates.strata)
        folds = candidates.split(self.cv) if self.criterion == "cv" else []
        walk = Walk(self, candidates.models[0], key, space, candidates.table, folds)
        with EachWarningOnce():
            path = walk.run(from_widest=self.direction == "backward" and loglinear.formula is None)
            self.best_estimator_ = candidates.refit(walk.model_of(path[-1].terms), X, sample_weight)
        self.path_ = walk.describe(path)
        Schema.of(candidates.data, X, None).describe(self)
        return self

    def _check_settings(self) -> None:
        check_choice("direction", self.direction, ("both", "forward", "backward"))
        check_choice("criterion", self.criterion, ("bic", "aic", "lr", "likelihood_ratio", "cv"))
        check_alpha(self.alpha)
        if self.max_order is not None:
            check_count("max_order", self.max_order)


def _find_formula(estimator: Any) -> tuple[LoglinearModel, str]:
    """The loglinear model in `estimator`, and the parameter that sets its formula."""
    is_wrapped = isinstance(estimator, SupplementedMarginsModel)
    model = estimator.model if is_wrapped else estimator
    if not isinstance(model, LoglinearModel):
        raise TypeError(
            "estimator must be a LoglinearModel, or a SupplementedMarginsModel round one, not "
            f"{estimator!r}."
        )
    if model.design is not None:
        raise ValueError("A stepwise search varies the formula, so the model cannot have a design.")
    return model, "model__formula" if is_wrapped else "formula"
