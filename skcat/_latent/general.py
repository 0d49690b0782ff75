"""Any model, stated for the table with latent variables added."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from skcat._estimators.base import ConstraintFitter, check_model
from skcat._estimators.options import Options
from skcat._estimators.study import Study
from skcat._estimators.wrapper import Wrapper
from skcat._families.parts.loglinear_formula import UnusedVariablesError
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._inference.statement import Statement
from skcat._latent.augmented import (
    check_latent,
    require_linear,
    study_with_latent,
    with_latent_variables,
)
from skcat._latent.engine import LatentEngine
from skcat._latent.estimator import ClassPredictor
from skcat._latent.hypothesis import LatentHypothesis, LatentStatement
from skcat._limits import LimitError
from skcat._table import TableData, check_scores
from skcat._typing import Axes


@dataclass(repr=False, eq=False)
class LatentModel(Wrapper, ClassPredictor):
    """Any model of the table with latent variables added (Hagenaars 1990; Bergsma 1997).

    The latent variables follow the observed ones, and their categories are 0, 1, …. Gaps are
    taken to be missing at random. Classes are numbered largest first, as far as that leaves the
    model unchanged: variables that the model links move together, ordered by the first.

    Parameters
    ----------
    model : skcat model
        The hypothesis about the table with the latent variables. Its parameters are the fit's.
    latent : dict
        Maps each latent variable's name to its number of classes.
    n_init : int, default=20
        The number of random starts.
    **shared
        The other keyword parameters of `ConstraintFitter`. Each defaults to None, which takes the
        value that `model` has.

    Examples
    --------
    Two tests with no gold standard, in two populations (Hui and Walter 1980):

    >>> from skcat import LatentModel, LoglinearModel
    >>> from skcat.datasets import load_tuberculin
    >>> tests = LoglinearModel("D * (population + mantoux + tine)", strata="population")
    >>> model = LatentModel(tests, latent={"D": 2}, random_state=0).fit(load_tuberculin())
    >>> model.results_.class_sizes["estimate"].unstack().round(4)
    class            0       1
    population
    1           0.0268  0.9732
    2           0.7168  0.2832
    """

    model: Any
    _: KW_ONLY
    latent: Any
    n_init: int = 20

    def _parts(self) -> list[ConstraintFitter]:
        return [check_model(self.model, "model")]

    def _title(self) -> str:
        return f"{type(self).__name__}({self._parts()[0]._title()})"

    def _latent(self) -> Mapping[Hashable, Any]:
        if not isinstance(self.latent, Mapping) or not self.latent:
            raise ValueError(
                "latent must map one or more names to their numbers of classes, such as "
                f'{{"D": 2}}, not {self.latent!r}.'
            )
        return self.latent

    def _scores(self, of_latent: bool) -> Any:
        scores = super()._options().scores
        if not (isinstance(scores, Mapping) and isinstance(self.latent, Mapping)):
            return {} if of_latent else scores
        return {name: own for name, own in scores.items() if (name in self.latent) == of_latent}

    def _options(self) -> Options:
        return replace(super()._options(), scores=self._scores(of_latent=False))

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        check_latent(data, latent := self._latent())
        with _naming_unused(latent):
            groups = super()._compared(
                with_latent_variables(data, [*latent], [*latent.values()]), strata
            )
        return [tuple(axis for axis in axes if axis < len(data.names)) for axes in groups]

    def _state(self, study: Study) -> Statement:
        latent = self._latent()
        scores = self._scores(of_latent=True)
        augmented = study_with_latent(study, latent)
        if scores:
            augmented = replace(augmented, scores={**study.scores, **scores})
            check_scores(augmented.data, augmented.scores)
        self._check_compared(augmented)
        with _naming_unused(latent):
            stated = self.model._state(augmented)
        if isinstance(stated, LatentStatement):
            raise ValueError(
                "The model inside LatentModel has latent variables or missingness= of its own. "
                "Name all the latent variables in latent=, and put SupplementedMarginsModel "
                "outside."
            )
        require_linear(stated, "latent variables")
        for axis, name in enumerate(latent, len(study.data.names)):
            if not _uses(stated.hypothesis, axis):
                raise _unused(name)
        sizes = ", ".join(f"{name} ({size})" for name, size in latent.items())
        return LatentStatement(
            hypothesis=LatentHypothesis.of(LatentEngine(), study.saturated, stated.hypothesis),
            description=f"{stated.description} Latent, with its classes: {sizes}.",
            labels=stated.labels,
            measures=stated.measures,
            latent_names=tuple(latent),
            latent_scores=scores,
        )

    def _fit_table(self, data: TableData, options: Options) -> Fit:
        try:
            return super()._fit_table(data, options)
        except LimitError as error:
            raise LimitError(
                f"{error} If a variable is a covariate that predicts the classes, use "
                "LatentClassModel(covariates=...), which makes no table of it."
            ) from None

    def _check_compared(self, augmented: Study) -> None:
        """Labels cannot be added to a latent variable, as they are to align observed ones."""
        data = augmented.data
        for axes in self.model._compared(data, augmented.strata.axes):
            if odd := [axis for axis in axes if data.labels[axis] != data.labels[axes[0]]]:
                raise ValueError(
                    f"The model compares {augmented.name(axes[0])!r} and "
                    f"{augmented.name(odd[0])!r} by label, but a latent variable's labels are 0, "
                    "1, … up to its number of classes. Give both those labels."
                )


def _uses(hypothesis: Hypothesis, axis: int) -> bool:
    """Whether the model ties a variable to any other, or constrains it."""
    if any(axis in axes for block in hypothesis.blocks for axes in block.margins):
        return True
    if isinstance(hypothesis.joint, Hierarchy):
        return any(axis in term and len(term) > 1 for term in hypothesis.joint.terms)
    return hypothesis.joint is not None


def _unused(name: Hashable) -> ValueError:
    return ValueError(
        f"The model never uses the latent variable {name!r}, so the data can say nothing of it. "
        f"Associate it with other variables, as in '{name} * (a + b + c)', or leave it out."
    )


@contextmanager
def _naming_unused(latent: Mapping[Hashable, Any]) -> Iterator[None]:
    """A formula's advice for a column that it leaves out does not suit a latent variable."""
    try:
        yield
    except UnusedVariablesError as error:
        if unused := [name for name in latent if str(name) in error.names]:
            raise _unused(unused[0]) from None
        raise
