"""What a latent family says of a table, and a fit as one of the table with its latent variables."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, cast

import numpy as np

from skcat._cells.completions import codes_of_cells
from skcat._cells.tree.summed_out import SummedOut, with_gaps
from skcat._inference.asymptotics import Asymptotics
from skcat._inference.covariance import TableCovariance
from skcat._inference.fit import Fit
from skcat._inference.statement import Statement
from skcat._latent.asymptotics import LatentAsymptotics
from skcat._latent.hypothesis import LatentHypothesis
from skcat._table import TableData
from skcat._typing import Axes


class Conditional(NamedTuple):
    """Some variables' distribution given the first `n_given`, pooled over its `uses`."""

    uses: tuple[Axes, ...]
    n_given: int


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentStatement(Statement):
    """The labels name the cells of the `conditionals` if there are any, and else the parameters of
    the stated hypothesis."""

    hypothesis: LatentHypothesis
    latent_names: tuple[Hashable, ...] = ()
    conditionals: tuple[Conditional, ...] = ()
    # The user's scores for latent variables, which the observed table has no place for.
    latent_scores: Mapping = field(default_factory=dict)
    # For a Markov chain: the waves' labels, and whether each move has its own transitions.
    waves: tuple[Hashable, ...] = ()
    moves_by_wave: bool = False
    # The items' names, if each wave was said to have several.
    items: tuple[Hashable, ...] = ()
    # The strata, if each has its own probabilities of the answers.
    groups: Axes = ()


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


def plain_asymptotics(fit: Fit) -> LatentAsymptotics:
    """The asymptotics of a latent fit, with no regard to a survey's design."""
    return cast(LatentAsymptotics, fit.asymptotics.plain)


@dataclass(frozen=True, eq=False, kw_only=True)
class _LargerFit(Fit):
    """Its table has more variables than that of `source`, whose asymptotics it shares."""

    source: Fit

    @property
    def asymptotics(self) -> Asymptotics:  # type: ignore[override]
        return self.source.asymptotics

    @property
    def covariance(self) -> TableCovariance:
        return self.source.covariance

    def for_whole_strata(self) -> Fit:
        return larger_fit(self.source.for_whole_strata())


def larger_fit(fit: Fit) -> Fit:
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
    return _LargerFit(**own, source=fit)
