"""Degrees of freedom: how many independent constraints a hypothesis places on the table."""

from dataclasses import replace

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.compiled.parametrisation import Linearisation, Parametrisation
from skcat._hypothesis.compiled.whitened import WhitenedConstraints
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._typing import Array


def linearise(
    hypothesis: Hypothesis, point: Distribution, weights: Distribution
) -> WhitenedConstraints:
    """The blocks at `point`, less the equations that no longer bind because of its zeros."""
    constraints = constraints_of(hypothesis)
    features = constraints.features(point)
    return WhitenedConstraints(constraints.at_boundary(features), features, weights)


def effective_df(hypothesis: Hypothesis, table: Distribution) -> int:
    """The constraints that bind on the cells where `table` is positive."""
    if hypothesis.joint is None:
        return linearise(hypothesis, table, table).df if hypothesis.blocks else 0
    if hypothesis.is_loglinear:
        return table.count_positive() - sum(
            power * component.dimension(table.margins(component.space) != 0)
            for power, component in hypothesis.components
        )
    return _df_of_parametrisation(hypothesis, table.margins(hypothesis.whole.space))


def nominal_df(hypothesis: Hypothesis, table: Distribution, effective: int) -> int:
    """The constraints that would bind near `table` if no cell were zero, given its effective df.

    Some redundancies hold only where the model does, so the rank is taken near the fit.
    """
    if hypothesis.is_loglinear:
        if hypothesis.n_empty_strata and not hypothesis.poisson:
            return effective_df(hypothesis, hypothesis.uniform_table)
        dimensions = (
            power * component.dimension(component.allowed)
            for power, component in hypothesis.components
        )
        return hypothesis.n_cells - sum(dimensions)
    if hypothesis.is_saturated:
        return 0
    if hypothesis.joint is None and effective == constraints_of(hypothesis).most_df:
        return effective
    uniform = hypothesis.uniform_table
    if hypothesis.joint is not None:
        space = hypothesis.whole.space
        even = uniform.margins(space)
        cells = np.abs(table.margins(space))
        parametrisation = Parametrisation(hypothesis, even > 0, with_totals=False)
        params = parametrisation.params(off_boundary(cells, even))
        return _df_of_parametrisation(hypothesis, parametrisation.table(params))
    constraints = constraints_of(hypothesis)
    features = constraints.features(table)
    if table.is_negative or not features.all():
        features = off_boundary(np.abs(features), constraints.features(uniform))
    return WhitenedConstraints(constraints, features, uniform).df


def off_boundary(values: Array, uniform: Array) -> Array:
    """A table near to `values`, with no zeros but those of a `uniform` one of the same total."""
    return 0.9 * values + 0.1 * uniform


def may_repeat_on_model(hypothesis: Hypothesis, table: Distribution) -> bool:
    """False if constraints that are independent at `table` stay so where the model holds.

    That is sure if they are linear, or are one block whose values can vary independently.
    """
    if hypothesis.joint is not None:
        return not hypothesis.is_loglinear
    if constraints_of(hypothesis).is_linear:
        return False
    if len(hypothesis.blocks) > 1:
        return True
    (block,) = hypothesis.blocks
    all_fixed = replace(hypothesis, blocks=(replace(block, design=block.design[:, :0]),))
    return effective_df(all_fixed, table) < len(block.offset)


def _df_of_parametrisation(hypothesis: Hypothesis, table: Array) -> int:
    free = Linearisation(Parametrisation(hypothesis, table > 0), table).n_free
    return int(np.count_nonzero(table)) - hypothesis.n_totals - free
