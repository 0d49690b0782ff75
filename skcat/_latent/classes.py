"""Latent class analysis."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from skcat._checks import check_count, is_collection
from skcat._estimators.study import Study
from skcat._inference.statement import Statement
from skcat._latent.augmented import study_with_latent
from skcat._latent.covariates import own_strata
from skcat._latent.estimator import CovariatePredictor, refuse_zeros, state_factors
from skcat._latent.factors import Factor, FreeFactor
from skcat._latent.hypothesis import LatentStatement
from skcat._latent.identification import are_classes_identified
from skcat._progress import with_progress
from skcat._typing import Array, Axes
from skcat.measures._margins import find_axes, margin_name


@dataclass(repr=False, eq=False)
class LatentClassModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, CovariatePredictor):
    """Latent classes, within which the answers are independent (Lazarsfeld 1950; Goodman 1974).

    Gaps are taken to be missing at random. Classes are numbered from 0, largest first, and the
    parameters are their sizes and their probabilities of each answer. With `strata`, the sizes
    differ by stratum. With `covariates`, a multinomial logit takes the place of the sizes (Dayton
    and Macready 1988), and the likelihood is conditional on the covariates.

    Parameters
    ----------
    n_classes : int, default=2
        The number of classes.
    dependent : list of groups of variables, optional
        The items of a group are freely associated within each class. No item is in two groups.
    covariates : str, optional
        The right side of a formula, such as ``"party + bs(age, df=3)"``: see
        `MarginalRegression`. Its columns are not items, and rows that lack one are dropped. Each
        stratum has its own intercepts.
    invariant : bool, default=True
        Whether a class answers alike in all the `strata`. If not, each stratum has its own
        probabilities, and the classes that answer most alike have the same number.
    name : str, default="class"
        The latent variable's name, by which ``results_.measure`` knows it.
    n_init : int, default=20
        The number of random starts.
    **shared
        The other keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import LatentClassModel
    >>> from skcat.datasets import load_values
    >>> results = LatentClassModel(2, random_state=0).fit(load_values()).results_
    >>> round(results.deviance, 4), results.df_resid
    (2.7199, 6)
    >>> results.response_probabilities["estimate"]["D", :, 2].round(3).tolist()
    [0.132, 0.769]
    """

    n_classes: int = 2
    _: KW_ONLY
    dependent: Any = None
    covariates: str | None = None
    invariant: bool = True
    name: Any = "class"
    n_init: int = 20

    @with_progress("predicting")
    def transform(self, X: Any) -> Array:
        """The probability of each class, as features for a later step of a pipeline.

        Parameters
        ----------
        X : data frame, array or Table
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> LatentClassModel(random_state=0).fit_transform(load_values().to_records()).shape
        (216, 2)
        """
        return self.predict_proba(X)

    @property
    def _n_features_out(self) -> int:
        return self.results_._fit.hypothesis.latent_sizes[0]

    def _state(self, study: Study) -> Statement:
        check_count("n_classes", self.n_classes)
        if not isinstance(self.invariant, bool | np.bool_):
            raise ValueError(f"invariant must be True or False, not {self.invariant!r}.")
        refuse_zeros(study.data, "LatentClassModel")
        invariant = self._state_within(study, ())
        if self.invariant:
            return invariant
        if not (strata := own_strata(study.data, study.strata.axes)):
            raise ValueError(
                "invariant=False gives each stratum its own answers, but there are no strata. Name "
                "the groups in strata=."
            )
        return self._state_within(study, strata, special_case=invariant.hypothesis)

    def _state_within(self, study: Study, strata: Axes, **details: Any) -> LatentStatement:
        """The model in which the probabilities of the answers differ between these `strata`."""
        augmented = study_with_latent(study, {self.name: self.n_classes})
        groups = self._groups(study)
        latent = len(study.data.names)
        factors = [self._class_factor(augmented, ((*study.strata.axes, latent),))]
        factors += [self._item_factor(augmented, (*strata, latent), group) for group in groups]
        tied = ", ".join(margin_name(study.data, group) for group in groups if len(group) > 1)
        description = (
            f"The answers are independent within {self.n_classes} latent "
            f"class{'es' * (self.n_classes > 1)}{f', but for {tied}' if tied else ''}."
            f"{' Each stratum has its own probabilities.' * bool(strata)}"
        )
        details["is_identified"] = are_classes_identified(
            study, groups, int(self.n_classes), strata
        )
        statement = state_factors(study, augmented, factors, description, **details)
        return replace(statement, groups=strata)

    def _item_factor(self, augmented: Study, given: Axes, items: Axes) -> Factor:
        """The distribution of one group of `items`, given the class and any strata."""
        return FreeFactor.on(augmented.data.shape, ((*given, *items),), len(given))

    def _groups(self, study: Study) -> list[Axes]:
        """The items that are independent of each other, some in groups, in the table's order."""
        given = [] if self.dependent is None else self.dependent
        if not is_collection(given):
            raise TypeError(
                f'dependent must be a list of groups, such as [("a", "b")], not {given!r}.'
            )
        if len(given) and not any(map(is_collection, given)):
            given = [given]
        groups = [tuple(sorted(find_axes(study.data, each, "dependent"))) for each in given]
        named = [axis for group in groups for axis in group]
        for axis in named:
            if axis in study.strata.axes:
                raise ValueError(
                    f"dependent names {study.name(axis)!r}, which is a stratum or a covariate."
                )
            if named.count(axis) > 1:
                raise ValueError(
                    f"dependent has {study.name(axis)!r} in two groups. Join them, or state the "
                    "associations in LatentModel(LoglinearModel(...), latent=...)."
                )
        return sorted(groups + [(axis,) for axis in study.strata.other_axes if axis not in named])
