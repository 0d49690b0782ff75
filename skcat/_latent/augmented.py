"""The augmented table, which has the latent variables too: its data, its study and its fit."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np

from skcat._cells.completions import codes_of_cells
from skcat._cells.strata import Strata
from skcat._cells.tree.summed_out import SummedOut, with_gaps
from skcat._checks import check_count
from skcat._estimators.study import Study
from skcat._inference.asymptotics import Asymptotics
from skcat._inference.covariance import TableCovariance
from skcat._inference.fit import Fit
from skcat._inference.statement import Statement
from skcat._latent.asymptotics import LatentAsymptotics
from skcat._latent.hypothesis import LatentHypothesis, LatentStatement
from skcat._table import TableData, check_crossings


def with_latent_variables(
    data: TableData, names: Sequence[Hashable], sizes: Sequence[int]
) -> TableData:
    """The table with more variables, which every row lacks. Their labels are 0, 1, …."""
    # A cell that is impossible is so in every class. The last size of 1 allows for no `sizes`.
    classes = np.arange(math.prod(sizes) if len(data.zeros) else 0)
    latent = codes_of_cells(classes, [*sizes, 1])[:, :-1]
    zeros = np.repeat(data.zeros, len(latent), axis=0), np.tile(latent, (len(data.zeros), 1))
    return replace(
        data,
        names=(*data.names, *names),
        labels=(*data.labels, *(tuple(range(size)) for size in sizes)),
        codes=with_gaps(data.codes, len(data.names) + len(names)),
        zeros=np.hstack(zeros),
        ordered=data.ordered + (True,) * len(names),
    ).as_simple_sample()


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
            f"Log-multiplicative terms cannot be combined with {what}, nor can any other nonlinear "
            "predictor, since no solver fits the two together. Use linear terms: fix the scores, "
            "as in linear(a):linear(b), or free the association, as in a*b."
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


def plain_asymptotics(fit: Fit) -> LatentAsymptotics:
    """The asymptotics of a latent fit, with no regard to a survey's design."""
    return cast(LatentAsymptotics, fit.asymptotics.plain)


@dataclass(frozen=True, eq=False, kw_only=True)
class _AugmentedFit(Fit):
    """Its table has more variables than that of `source`, whose asymptotics it shares."""

    source: Fit

    @property
    def asymptotics(self) -> Asymptotics:  # type: ignore[override]
        return self.source.asymptotics

    @property
    def covariance(self) -> TableCovariance:
        return self.source.covariance

    def for_whole_strata(self) -> Fit:
        return augmented_fit(self.source.for_whole_strata())


def augmented_fit(fit: Fit) -> Fit:
    """A latent fit as one of the table with its latent variables."""
    statement = cast(LatentStatement, fit.statement)
    fitted = cast(SummedOut, fit.fitted)
    names = statement.latent_names
    stated = cast(LatentHypothesis, fit.hypothesis).with_latent
    shape = fitted.whole.shape[: len(fit.data.names) + len(names)]
    data = with_latent_variables(fit.data, names, shape[len(fit.data.names) :])
    solution = replace(
        fit.solution, hypothesis=stated, fitted=SummedOut(shape, product=fitted.product)
    )
    scores = {**fit.scores, **statement.latent_scores} if statement.latent_scores else fit.scores
    own = {each.name: getattr(fit, each.name) for each in fields(Fit)}
    own.update(data=data, solution=solution, scores=scores)
    return _AugmentedFit(**own, source=fit)
