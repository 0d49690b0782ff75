"""A hypothesis about the observed table that is stated for a larger one.

The larger table has the observed variables, then the latent ones, which are always missing, and
then the indicators of missingness, which never are. An indicator is 1 where its variable has a gap.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcat._cells.completions import codes_of_cells
from skcat._cells.tree.summed_out import SummedOut, widened
from skcat._hypothesis.compiled.constraints import Constraints, constraints_of
from skcat._hypothesis.engine import Engine
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._latent.factors import joint_factors, mechanism_factor, strata_factor
from skcat._latent.network import Factor, Network
from skcat._limits import LISTED_CELLS
from skcat._typing import Array, Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentHypothesis(Hypothesis):
    """Its own fields describe the observed table, and `stated` the one with latent variables."""

    stated: Hypothesis
    # Their product is the joint part of `stated`, or stands in for one, given the strata.
    factors: tuple[Factor, ...]
    # The variables that have an indicator, in its order.
    marked: Axes = ()
    # If the latent variables are one state at several times: the score of each answer to it.
    answer_scores: Array | None = None
    # Whether a theorem says that the data identify all the parameters.
    is_identified: bool = False

    @classmethod
    def of(
        cls,
        engine: Engine,
        observed: Hypothesis,
        stated: Hypothesis,
        factors: tuple[Factor, ...] | None = None,
        **details: Any,
    ) -> "LatentHypothesis":
        """`observed` is saturated. Without `factors`, the joint part of `stated` supplies them."""
        if stated.needs_totals:
            # Dividing by the totals would change such a model, so it becomes a constraint.
            stated = replace(stated, joint=None, blocks=(stated.joint_as_block(), *stated.blocks))
        own = {field.name: getattr(observed, field.name) for field in fields(Hypothesis)}
        own["engine"] = engine
        factors = joint_factors(stated) if factors is None else factors
        return cls(**own, stated=stated, factors=factors, **details)

    def with_mechanism(self, causes: Mapping[int, Axes]) -> "LatentHypothesis":
        """`causes` maps each variable with gaps to those on which its being missing depends."""
        first = len(self.stated.shape)
        shape = self.stated.shape + (2,) * len(causes)
        mechanism = mechanism_factor(shape, dict(enumerate(causes.values(), first)))
        factors = (*self.factors, mechanism)
        return replace(self, factors=factors, marked=tuple(causes), is_identified=False)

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
        own = {field.name: getattr(self, field.name) for field in fields(Hypothesis)}
        return Hypothesis(**own).saturated()

    @property
    def speaks_of_totals(self) -> bool:
        return self.stated.speaks_of_totals

    @cached_property
    def n_saturated_params(self) -> int:  # type: ignore[override]
        """With indicators, one for each row that can be observed, less the totals."""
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
            factors = self.factors[: len(self.factors) - bool(self.marked)]
            terms += [axes for factor in factors for axes in factor.uses]
        observed = {tuple(sorted(a for a in term if a < len(self.shape))) for term in terms}
        return tuple(sorted(observed - {()}))

    # As a hypothesis about the larger table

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
        """The blocks' equations. Conditional tables meet the totals unasked."""
        if not self.stated.blocks:
            return None
        return constraints_of(replace(self.with_latent, poisson=True))

    @cached_property
    def network(self) -> Network:
        shares = (strata_factor(self.strata, self.totals),) if self.strata.axes else ()
        return Network(self.stated.shape + (2,) * len(self.marked), shares + self.factors)

    def table(self, chances: Array) -> SummedOut:
        """The expected counts of the observed variables, under the network's `chances`."""
        product = self.network.product(chances, self.totals.sum())
        return SummedOut(self.shape, product=product, marked=self.marked)

    def widen(self, codes: Array) -> Array:
        """Observed rows as rows of the larger table."""
        return widened(codes, len(self.network.shape), self.marked)
