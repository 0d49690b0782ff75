"""Stepwise choice of a hierarchical loglinear model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcat._checks import check_alpha, check_choice, check_count
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.schema import Schema, forget_fit
from skcat._estimators.wrapper import ModelSearch, Wrap
from skcat._families.loglinear import LoglinearModel
from skcat._families.supplemented import SupplementedMarginsModel, wrapped_for_gaps
from skcat._table import Table, TableData
from skcat._typing import RandomState
from skcat.model_selection._candidates import Candidates, EachWarningOnce
from skcat.model_selection._search import Selector
from skcat.model_selection._stepwise.greedy import GreedySearch
from skcat.model_selection._stepwise.hierarchies import DecomposableModels, Hierarchies, Terms


@dataclass(repr=False, eq=False)
class StepwiseLoglinear(Selector, ModelSearch):
    """Choose a hierarchical loglinear model by adding or dropping one term at a time.

    Every model keeps the main effects and the term of the strata, and none is visited twice.
    Models past a size limit are skipped, with a warning. Where there are many possible steps,
    they are ranked by score and Wald statistics, and only the best few are fitted.

    The search can take the place of the model in `SupplementedMarginsModel` and in
    `TableClassifier`, which then choose their model as they are fitted.

    Parameters
    ----------
    estimator : LoglinearModel, or SupplementedMarginsModel of one, optional
        Supplies every setting but the formula. The search starts from its formula if it has
        one, and keeps special terms such as ``diag(a, b)`` throughout. Otherwise it starts from
        independence, or going backward from the saturated model; if that is past a limit, from
        all terms of the highest order that is not, with a warning.
    direction : {"both", "forward", "backward"}, default="both"
        Whether steps may add terms, drop them, or do either.
    criterion : {"bic", "aic", "lr", "cv"}, default="bic"
        Take the step that most improves an information criterion or the cross-validated score.
        With ``"lr"`` (or ``"likelihood_ratio"``), drop the least significant term if one is not
        significant, and otherwise add the most significant; the tests are those of
        ``compare_lr_test``. For a survey all four allow for the design, and ``"bic"`` needs a
        design with as many df as the models have constraints.
    alpha : float, default=0.05
        The level of the likelihood-ratio tests.
    cv : int, default=5
        The number of folds, which are the same for every model.
    max_order : int, optional
        The most variables in a term that the search brings in.
    decomposable : bool, default=False
        Visit only decomposable models, which makes dozens of variables quick. A step then joins
        or parts two variables, with all their interactions in the one clique that holds both.
        Data with gaps are fitted inside a `SupplementedMarginsModel`. Going backward under
        `max_order`, the search starts from as many of the strongest associations as it allows.
    random_state, n_jobs
        As for `cross_val_table`.
    verbose : int, default=0
        If positive, print each step. A long search reports its progress in any case.

    Attributes
    ----------
    best_estimator_ : skcat model
        `estimator` with the chosen formula, fitted to all the data.
    path_ : DataFrame
        A row for the start and for each step: its ``action`` and ``term``; the ``formula``,
        ``deviance``, ``df_resid``, ``aic`` and ``bic`` of the model reached; the ``pvalue`` of
        the term's likelihood-ratio test; and under ``criterion="cv"``, the ``cv_score``.
        With gaps in a table too large for a quick saturated fit, ``deviance`` is NaN.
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
    >>> StepwiseLoglinear(decomposable=True).fit(load_verdicts()).best_estimator_.formula
    'moral + verdict*fault'
    """

    estimator: Any = None
    _: KW_ONLY
    direction: Literal["both", "forward", "backward"] = "both"
    criterion: Literal["bic", "aic", "lr", "likelihood_ratio", "cv"] = "bic"
    alpha: float = 0.05
    cv: int = 5
    max_order: int | None = None
    decomposable: bool = False
    random_state: RandomState = None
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
        candidates = Candidates.of([self._template()], X, sample_weight, self.random_state)
        model = candidates.models[0]
        if self.decomposable:
            model = wrapped_for_gaps(model, candidates.data)
        with EachWarningOnce():
            formula, path = self._search(model, candidates)
            self.best_estimator_ = candidates.refit(_with_formula(model, formula), X, sample_weight)
        self.path_ = path
        Schema.of(candidates.data, X, None).describe(self)
        return self

    def _template(self) -> ConstraintFitter:
        self._check_settings()
        estimator = LoglinearModel() if self.estimator is None else self.estimator
        _find_formula(estimator)
        return estimator

    def _choose(self, data: TableData, wrap: Wrap) -> tuple[ConstraintFitter, pd.DataFrame]:
        template = self._template()
        candidates = Candidates.of([wrap(template)], Table._wrap(data), None, self.random_state)
        with EachWarningOnce():
            formula, path = self._search(candidates.models[0], candidates)
        return _with_formula(template, formula), path

    def _search(self, model: ConstraintFitter, candidates: Candidates) -> tuple[Any, pd.DataFrame]:
        """The best formula for `model`, and the path to it."""
        loglinear, _ = _find_formula(model)
        kind = DecomposableModels if self.decomposable else Hierarchies
        space = kind.from_model(loglinear, candidates.data, candidates.strata)
        if isinstance(space, DecomposableModels):
            space.check_start()
        folds = candidates.split(self.cv) if self.criterion == "cv" else []

        def model_of(terms: Terms) -> ConstraintFitter:
            return _with_formula(model, space.as_argument(terms))

        greedy = GreedySearch(self, space, model_of, candidates.data, folds)
        terms, path = greedy.run(self.direction == "backward" and loglinear.formula is None)
        return space.as_argument(terms), path

    def _check_settings(self) -> None:
        check_choice("direction", self.direction, ("both", "forward", "backward"))
        check_choice("criterion", self.criterion, ("bic", "aic", "lr", "likelihood_ratio", "cv"))
        check_alpha(self.alpha)
        if self.max_order is not None:
            check_count("max_order", self.max_order)
        if not isinstance(self.decomposable, bool | np.bool_):
            raise ValueError(f"decomposable must be True or False, not {self.decomposable!r}.")


def _with_formula(model: ConstraintFitter, formula: Any) -> ConstraintFitter:
    return clone(model).set_params(**{_find_formula(model)[1]: formula})


def _find_formula(estimator: Any) -> tuple[LoglinearModel, str]:
    """The loglinear model in `estimator`, and the parameter that sets its formula."""
    model = estimator
    key = "formula"
    while isinstance(model, SupplementedMarginsModel):
        model = model.model
        key = f"model__{key}"
    if not isinstance(model, LoglinearModel):
        raise TypeError(
            "estimator must be a LoglinearModel, or a SupplementedMarginsModel of one, not "
            f"{estimator!r}."
        )
    if model.design is not None:
        raise ValueError("A stepwise search varies the formula, so the model cannot have a design.")
    return model, key
