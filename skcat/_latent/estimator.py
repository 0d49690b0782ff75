"""What the latent estimators share: their base class, their checks and their parameters' names."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._cells.strata import Strata
from skcat._checks import check_count
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._inference.statement import Labels, Statement
from skcat._latent.classification import class_probabilities
from skcat._latent.engine import LatentEngine
from skcat._latent.factors import Factor
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.parameters import conditional_cells
from skcat._latent.statement import Conditional, LatentStatement, with_latent_variables
from skcat._progress import watched
from skcat._table import TableData, check_crossings
from skcat._typing import Array, Axes


class ClassPredictor(ConstraintFitter):
    """The base of the estimators with latent variables."""

    _accepts_gaps = True

    @watched("predicting")
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, given what a row shows.

        Gaps and unknown labels say nothing. A row that no class can give goes to the classes
        that it contradicts least.

        Parameters
        ----------
        X : data frame, array or Table
            Records with the variables of the fit. A Table has a row for each occupied cell.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            With several latent variables, such as the waves of a Markov model, the shape is
            (n_waves, n_rows, n_classes): the waves come first, not the rows, so scikit-learn's
            ``cross_val_predict`` rejects it. A variable with fewer classes than the others has
            zeros there.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> model = LatentClassModel(random_state=0).fit(load_values())
        >>> model.predict_proba([[2, 2, 2, 2], [2, None, None, None]]).round(2)
        array([[0.04, 0.96],
               [0.65, 0.35]])
        """
        probabilities = self._class_probabilities(X)
        return probabilities[0] if len(probabilities) == 1 else probabilities

    def predict(self, X: Any) -> Array:
        """Each row's likeliest class.

        Parameters
        ----------
        X : data frame, array or Table
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            With several latent variables there is a column for each, which has its own likeliest
            class.

        Examples
        --------
        >>> from skcat import LatentClassModel
        >>> from skcat.datasets import load_values
        >>> model = LatentClassModel(random_state=0).fit(load_values())
        >>> model.predict([[2, 2, 2, 2], [1, 1, 1, 1]]).tolist()
        [1, 0]
        """
        classes = self._class_probabilities(X).argmax(axis=2)
        return classes[0] if len(classes) == 1 else classes.T

    def _class_probabilities(self, X: Any) -> Array:
        rows = self._encode(X)
        return class_probabilities(self.results_._fit, rows.codes)


def require_likelihood(study: Study, what: str) -> None:
    if study.method != "ml":
        raise ValueError(
            f'method="{study.method}" starts from a table in which every variable is seen, so it '
            f'cannot fit {what}. Use method="ml".'
        )
    if study.saturated.poisson:
        raise ValueError(
            f'sampling="poisson" is not available with {what}, whose probabilities are those '
            "given the totals. Leave it out."
        )


def require_linear(statement: Statement, what: str) -> None:
    if statement.hypothesis.has_inequalities:
        raise ValueError(
            f"An order restriction cannot be combined with {what}: its tests need an estimate "
            "that is normal before it is restricted, which these often are not. Test the equality "
            "instead, and read the order from measure()."
        )
    if statement.hypothesis.has_predictor:
        raise ValueError(
            f"Log-multiplicative terms cannot be combined with {what}, since both estimate what "
            "is not seen and neither's standard errors allow for the other. Fix the scores, as in "
            "linear(a):linear(b), or free the association, as in a*b."
        )


def check_latent(data: TableData, latent: Mapping[Hashable, Any]) -> None:
    taken = set(map(str, data.names))
    for name, size in latent.items():
        check_count(f"The number of classes of {name!r}", size)
        if str(name) in taken:
            raise ValueError(
                f"The latent variable {name!r} has the name of a column or of another latent "
                "variable. Give it another name, or drop that column."
            )
        taken.add(str(name))


def study_with_latent(study: Study, latent: Mapping[Hashable, Any]) -> Study:
    """The study of the table with these variables added, each with its number of classes."""
    require_likelihood(study, "latent variables")
    check_latent(study.data, latent)
    n_rows = len(study.data.counts)
    if (most := max(latent.values())) > n_rows:
        raise ValueError(
            f"{most} classes are more than the data's {n_rows} distinct rows, which could fill "
            f"only {n_rows} class{'es' * (n_rows > 1)}. Use fewer classes."
        )
    data = with_latent_variables(study.data, list(latent), [int(size) for size in latent.values()])
    items = study.strata.other_axes
    check_crossings(data, [(item, len(study.data.names)) for item in items])
    strata = Strata(data.shape, study.strata.axes, study.strata.codes)
    return replace(
        study, data=data, saturated=replace(study.saturated, strata=strata, zeros=data.zeros)
    )


def refuse_zeros(study: Study, family: str) -> None:
    if len(study.data.zeros):
        raise ValueError(
            f"Structural zeros tie answers together within a class, which {family} rules out. "
            "State the model as LatentModel(LoglinearModel(...), latent=...)."
        )


def state_factors(
    study: Study,
    larger: Study,
    named: Sequence[tuple[Factor, Sequence[Hashable]]],
    description: str,
    **details: Any,
) -> LatentStatement:
    """A statement whose parameters are the probabilities of some factors.

    Each factor comes with the words that stand for its variables in the parameters' names.
    """
    factors = tuple(factor for factor, _ in named)
    conditionals = tuple(Conditional(factor.uses, factor.n_given) for factor in factors)
    words = [own for _, own in named]
    return LatentStatement(
        hypothesis=LatentHypothesis.of(
            LatentEngine(), study.saturated, larger.saturated, factors, **details
        ),
        description=description,
        labels=partial(_labels, larger.data.labels, larger.strata, conditionals, words),
        latent_names=larger.data.names[len(study.data.names) :],
        conditionals=conditionals,
    )


def _labels(
    labels: tuple[tuple, ...],
    strata: Strata,
    conditionals: Sequence[Conditional],
    words: Sequence[Sequence[Hashable]],
) -> Labels:
    names: list[str] = []
    terms = {}
    for conditional, own in zip(conditionals, words, strict=True):
        codes, shown = conditional_cells(conditional, strata)
        terms[":".join(map(str, own))] = list(range(len(names), len(names) + int(shown.sum())))
        for row in codes[shown].tolist():
            parts = zip(own, conditional.uses[0], row, strict=True)
            names.append(":".join(f"{word}[{labels[axis][code]}]" for word, axis, code in parts))
    return Labels.of(names, terms)


def seen_together(study: Study, axes: Sequence[int], in_each_stratum: bool = False) -> bool:
    """Whether some row, or one in each stratum, has no gap in these variables."""
    codes = study.data.codes
    shown = codes[(codes[:, list(axes)] >= 0).all(axis=1)]
    needed = len(study.strata) if in_each_stratum else 1
    return len(set(study.strata.locate(shown if in_each_stratum else shown[:1]).tolist())) >= needed


def n_seen(study: Study, groups: Sequence[Axes]) -> int:
    """How many distinct answers somebody gave, to any of some like groups of items."""
    answers = np.vstack([study.data.codes[:, list(group)] for group in groups])
    sizes = [study.data.shape[axis] for axis in groups[0]]
    keys = cell_keys(answers[(answers >= 0).all(axis=1)], sizes, range(len(sizes)))
    return len(np.unique(keys))
