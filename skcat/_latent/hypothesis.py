"""A hypothesis about the observed table, stated for the augmented table as a network of factors.

The augmented table has the observed variables, then the latent ones, which are always missing, and
then the indicators of missingness, which never are. An indicator is 1 where its variable has a gap.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations
from typing import Any, cast

import numpy as np

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import Tree
from skcat._cells.tree.summed_out import SummedOut, widened
from skcat._hypothesis.compiled.constraints import Constraints, constraints_of
from skcat._hypothesis.engine import Engine
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._inference.statement import Statement
from skcat._latent.factors import (
    SMALLER_MODEL,
    Factor,
    FixedFactor,
    FreeFactor,
    LoglinearFactor,
    log_where_positive,
)
from skcat._latent.network import Network
from skcat._limits import LISTED_CELLS, MATRIX_ENTRIES
from skcat._typing import Array, Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentHypothesis(Hypothesis):
    """Its own fields describe the observed table, and `stated` the one with latent variables."""

    stated: Hypothesis
    # Their product is the distribution of the augmented table, given the strata.
    factors: tuple[Factor, ...]
    # The variables that have an indicator of missingness, in the indicators' order.
    marked: Axes = ()
    # If the latent variables are the states of a Markov chain: the scores of each item's answers.
    # The items' factors then come last in `factors`, but for the mechanism of missingness.
    answer_scores: tuple[Array, ...] = ()
    # Whether the last stratum variable numbers the covariate patterns.
    has_covariates: bool = False
    # Whether a theorem says that the data identify all the parameters.
    is_identified: bool = False
    # A special case whose fit is the first start, so that this one fits at least as well.
    special_case: "LatentHypothesis | None" = None

    @classmethod
    def of(
        cls,
        engine: Engine,
        observed: Hypothesis,
        stated: Hypothesis,
        factors: tuple[Factor, ...] | None = None,
        **details: Any,
    ) -> "LatentHypothesis":
        """From the saturated hypothesis of the `observed` table, and the one that is `stated` for
        the augmented table. The `factors` are by default those of its loglinear part."""
        if stated.needs_totals:
            # Dividing by the totals would change such a model, so it becomes a constraint.
            stated = replace(stated, joint=None, blocks=(stated.joint_as_block(), *stated.blocks))
        own = {each.name: getattr(observed, each.name) for each in fields(Hypothesis)}
        own["engine"] = engine
        factors = joint_factors(stated) if factors is None else factors
        return cls(**own, stated=stated, factors=factors, **details)

    def with_mechanism(self, causes: Mapping[int, Axes]) -> "LatentHypothesis":
        """`causes` maps each variable with gaps to those on which its being missing depends."""
        first = len(self.stated.shape)
        shape = self.stated.shape + (2,) * len(causes)
        mechanism = mechanism_factor(shape, dict(enumerate(causes.values(), first)))
        factors = (*self.factors, mechanism)
        return replace(
            self, factors=factors, marked=tuple(causes), is_identified=False, special_case=None
        )

    # As a hypothesis about the observed table

    @property
    def is_saturated(self) -> bool:
        return False

    @property
    def latent_sizes(self) -> tuple[int, ...]:
        return self.stated.shape[len(self.shape) :]

    @property
    def explains_gaps(self) -> bool:
        return bool(self.marked)

    def saturated(self) -> Hypothesis:
        own = {each.name: getattr(self, each.name) for each in fields(Hypothesis)}
        return Hypothesis(**own).saturated()

    @property
    def depends_on_totals(self) -> bool:
        return self.stated.depends_on_totals

    @cached_property
    def n_saturated_params(self) -> int:  # type: ignore[override]
        """With `missingness=`, "missing" is one more category of each variable that has gaps."""
        if not self.marked:
            return super().n_saturated_params
        if len(self.zeros):
            return len(self.possible_rows) - self.n_totals
        sizes = (self.shape[axis] + (axis in self.marked) for axis in self.strata.other_axes)
        return len(self.strata) * (math.prod(sizes) - 1)

    @cached_property
    def possible_rows(self) -> Array:
        """Every row that the model can give rise to: the cells, and with indicators their gaps."""
        sizes = [size + (axis in self.marked) for axis, size in enumerate(self.shape)]
        LISTED_CELLS.check(math.prod(sizes), "Listing every row", "Use fewer variables.")
        codes = codes_of_cells(np.arange(math.prod(sizes)), sizes)
        codes[codes == np.array(self.shape)] = -1
        if len(self.zeros):
            return codes[self.uniform_table.at(codes) > 0]
        return codes[self.strata.locate(codes) >= 0]

    @cached_property
    def observed_margins(self) -> tuple[Axes, ...]:
        """The observed part of each of the model's terms."""
        joint = self.stated.joint
        terms: list[Axes] = [self.strata.axes, *((axis,) for axis in range(len(self.shape)))]
        if isinstance(joint, Hierarchy):
            terms += joint.terms
        elif joint is None:
            terms += [axes for factor in self.model_factors for axes in factor.uses]
        observed = {tuple(sorted(a for a in term if a < len(self.shape))) for term in terms}
        return tuple(sorted(observed - {()}))

    # As a hypothesis about the augmented table

    @property
    def latent_axes(self) -> Axes:
        return tuple(range(len(self.shape), len(self.stated.shape)))

    @cached_property
    def with_latent(self) -> Hypothesis:
        """`stated`, with the totals that a refit may have changed."""
        is_current = np.array_equal(self.stated.totals, self.totals)
        return self.stated if is_current else replace(self.stated, totals=self.totals)

    @cached_property
    def constraints(self) -> Constraints | None:
        """The blocks' equations. Conditional probabilities meet the fixed totals by themselves."""
        if not self.stated.blocks:
            return None
        return constraints_of(replace(self.with_latent, poisson=True))

    @cached_property
    def network(self) -> Network:
        shares = (strata_factor(self.strata, self.totals),) if self.strata.axes else ()
        states = self.latent_axes if self.is_chain and not self.marked else ()
        return Network(self.stated.shape + (2,) * len(self.marked), shares + self.factors, states)

    @property
    def is_chain(self) -> bool:
        return bool(self.answer_scores)

    @property
    def is_separable(self) -> bool:
        """Whether each stratum has probabilities of its own, and so a maximum of its own."""
        strata = self.strata.axes
        if not strata or self.stated.blocks:
            return False
        given = (factor.uses[0][: factor.n_given] for factor in self.factors)
        are_free = all(isinstance(factor, FreeFactor) for factor in self.factors)
        return are_free and all(axes[: len(strata)] == strata for axes in given)

    @property
    def model_factors(self) -> tuple[Factor, ...]:
        """The factors without the mechanism of missingness."""
        return self.factors[:-1] if self.marked else self.factors

    def probabilities_in(self, table: Distribution) -> Array:
        """The network's probabilities in a fitted table. It is the inverse of `table`."""
        return self.network.probabilities_in(cast(SummedOut, table).product)

    def table(self, probabilities: Array) -> SummedOut:
        """The expected counts of the observed variables, under the network's `probabilities`."""
        product = self.network.product(probabilities, self.totals.sum())
        return SummedOut(self.shape, product=product, marked=self.marked)

    def widen(self, codes: Array) -> Array:
        """Observed rows as rows of the augmented table."""
        return widened(codes, len(self.network.shape), self.marked)


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentStatement(Statement):
    """A `LatentHypothesis` with the labels that report it."""

    hypothesis: LatentHypothesis
    latent_names: tuple[Hashable, ...] = ()
    # Whether the parameters are those of the factors, and not those of the stated hypothesis.
    reports_factors: bool = False
    # The user's scores for latent variables, which the observed table has no place for.
    latent_scores: Mapping = field(default_factory=dict)
    # For a Markov chain: the waves' labels, and whether each move has its own transitions.
    waves: tuple[Hashable, ...] = ()
    moves_by_wave: bool = False
    # The items' names, if each wave was said to have several.
    items: tuple[Hashable, ...] = ()
    # The strata, if each has its own probabilities of the answers.
    groups: Axes = ()


def strata_factor(strata: Strata, totals: Array) -> Factor:
    """The strata's shares, which the design fixed."""
    shares = np.zeros(count_cells(strata.shape, strata.axes))
    shares[strata.keys] = totals / totals.sum()
    logs = log_where_positive(shares)
    return FixedFactor.on(strata.shape, (strata.axes,), 0, offset=logs, allowed=shares > 0)


def joint_factors(hypothesis: Hypothesis) -> tuple[Factor, ...]:
    """Factors whose product is the joint part, given the strata.

    A hierarchy saturates the separators of its tree, so each clique is a model of its own for the
    variables that it adds.
    """
    joint = hypothesis.joint
    strata = hypothesis.strata.axes
    if not isinstance(joint, Hierarchy) or len(hypothesis.zeros):
        return (_conditional(hypothesis.whole, strata),)
    pairs = _outwards_from(strata, joint.tree)
    return tuple(_conditional(joint.component(clique), given) for clique, given in pairs)


def _outwards_from(strata: Axes, tree: Tree) -> Iterator[tuple[Axes, Axes]]:
    """Each clique that adds a variable, with those before it, starting where the strata are."""
    first = next(number for number, axes in enumerate(tree.cliques) if set(strata) <= set(axes))
    order = [first]
    while tree.parents[order[-1]] >= 0:
        order.append(tree.parents[order[-1]])
    order += [number for number in range(len(tree.cliques)) if number not in order]
    placed = set(strata)
    for axes in (tree.cliques[number] for number in order):
        if not placed.issuperset(axes):
            yield axes, tuple(axis for axis in axes if axis in placed)
        placed.update(axes)


def _conditional(component: LoglinearComponent, given: Axes) -> Factor:
    """A loglinear model of some variables, as their distribution given a few of them."""
    space = component.space
    axes = (*given, *sorted({*space.strata.axes, *space.axes[0]} - set(given)))
    places = cell_keys(space.cell_codes(), space.shape, axes)
    size = count_cells(space.shape, axes)

    def arranged(values: Array) -> Array:
        result = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
        result[places] = values
        return result

    place = space.shape, (axes,), len(given)
    allowed = arranged(component.allowed)
    if component.design is None:
        return FreeFactor.on(*place, allowed=allowed)
    design = component.design.ungrouped()
    MATRIX_ENTRIES.check(size * design.n_params, "This model's design", SMALLER_MODEL)
    matrix = arranged(design.apply(np.eye(design.n_params)))
    offset = arranged(np.broadcast_to(component.offset, space.size))
    return LoglinearFactor.on(*place, allowed=allowed, offset=offset, matrix=matrix)


def mechanism_factor(shape: tuple[int, ...], causes: Mapping[int, Axes]) -> Factor:
    """The indicators of missingness, given the variables (Baker, Rosenberger and DerSimonian 1992).

    `causes` maps each indicator to the variables that it is associated with. The indicators are
    associated two by two.
    """
    given = tuple(sorted({axis for axes in causes.values() for axis in axes}))
    axes = (*given, *causes)
    size = count_cells(shape, axes)
    width = len(causes) ** 2 + sum(shape[axis] for each in causes.values() for axis in each)
    MATRIX_ENTRIES.check(
        size * width,
        "This model of missingness",
        "Leave out variables with gaps that the model does not need, or let the gaps depend on "
        "fewer variables.",
    )
    codes = codes_of_cells(np.arange(size), [shape[axis] for axis in axes])
    value = dict(zip(axes, codes.T, strict=True))
    columns = [value[indicator] for indicator in causes]
    columns += [value[first] * value[second] for first, second in combinations(causes, 2)]
    columns += [
        value[indicator] * (value[axis] == level)
        for indicator, own in causes.items()
        for axis in own
        for level in range(1, shape[axis])
    ]
    matrix = np.column_stack(columns).astype(float)
    return LoglinearFactor.on(shape, (axes,), len(given), matrix=matrix)
