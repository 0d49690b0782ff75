"""The parameters and probabilities of a latent fit, with covariances by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._inference.covariance import Term, check_covariance_size
from skcat._inference.fit import Fit
from skcat._inference.parameters.joint import deviations_from_stratum_sizes
from skcat._inference.parameters.stacked import BlockParameters, Parameters
from skcat._inference.sandwich import Sandwich
from skcat._latent.asymptotics import is_unidentified
from skcat._latent.augmented import augmented_fit, plain_asymptotics
from skcat._latent.factors import Contexts, cells_in_strata, log_where_positive
from skcat._latent.hypothesis import LatentStatement
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide, squared_lengths
from skcat._typing import Array, Axes, Sparse

# An entry of a null direction that is smaller than this is rounding error.
_ROUNDING = 1e-9


class Conditional(NamedTuple):
    """Some variables' distribution given the first `n_given`, pooled over its `uses`."""

    uses: tuple[Axes, ...]
    n_given: int


@dataclass(frozen=True, eq=False)
class _Estimates:
    """Estimates, with a function for their gradient by the coordinates of the fit's linearisation.

    Those that are `unknown` have no finite, unique value.
    """

    fit: Fit
    values: Array
    unknown: Array
    find_gradient: Callable[[], Array | Sparse]
    # Their variances in complete data under no model, for those that the model may hold constant.
    saturated_variances: Array | None = None

    @cached_property
    def _gradient(self) -> Array | Sparse:
        return self.find_gradient()

    def loadings(self, term: Term) -> Array:
        return dense(self._gradient @ term.factor)

    @cached_property
    def variances(self) -> Array:
        return squared_lengths(self._gradient, self.fit.covariance.terms[0].factor)

    @property
    def matrix(self) -> Array:
        check_covariance_size(len(self.values))
        loadings = self.loadings(self.fit.covariance.terms[0])
        return loadings @ loadings.T

    @property
    def unidentified(self) -> Array:
        if (hidden := self.fit.covariance.null_space) is None:
            return np.zeros(len(self.values), dtype=bool)
        along_flat = squared_lengths(self._gradient, hidden.terms[0].factor)
        if (complete := self.saturated_variances) is None:
            complete = (self._gradient**2).sum(axis=1)
        return is_unidentified(along_flat, self.variances, complete)

    def deviations(self, sandwich: Sandwich) -> Array:
        size = len(sandwich.scores.signs) * len(self.values)
        MATRIX_ENTRIES.check(size, "These design-based standard errors", "Ask for fewer at a time.")
        by_unit = dense(sandwich.by_term[0] @ self.loadings(sandwich.terms[0]).T)
        return sandwich.scores.signed_root.without_rounding(by_unit).T


class _LoglinearEstimates(_Estimates):
    def deviations(self, sandwich: Sandwich) -> Array:
        return super().deviations(sandwich) + deviations_from_stratum_sizes(self.fit, sandwich)


class _LatentParameters(Parameters):
    def __init__(self, fit: Fit, groups: list) -> None:
        self._fit = fit
        self._groups = groups


def _under_design(fit: Fit, groups_of: Callable[[Fit], list]) -> Parameters:
    """`groups_of` gives the estimates of an augmented fit, as if from a simple random sample."""

    def parameters(plain: Fit) -> Parameters:
        augmented = augmented_fit(plain)
        return _LatentParameters(augmented, groups_of(augmented))

    return fit.data.design.parameters(fit, parameters)


# The model's parameters


def latent_parameters(fit: Fit) -> Parameters:
    """Those of the factors, or of the stated hypothesis."""
    return _under_design(fit, _parameter_groups)


def _parameter_groups(fit: Fit) -> list:
    if cast(LatentStatement, fit.statement).reports_factors:
        return [_factor_parameters(fit)]
    groups: list = []
    if fit.hypothesis.joint is not None:
        groups.append(_loglinear_parameters(fit, fit.hypothesis.joint))
    if fit.hypothesis.blocks:
        groups.append(BlockParameters(fit))
    return groups


def _factor_parameters(fit: Fit) -> _Estimates:
    asymptotics = plain_asymptotics(fit)
    network = asymptotics.hypothesis.network
    fitted = asymptotics.probabilities
    strata = fit.hypothesis.strata
    reported = set(asymptotics.hypothesis.model_factors)
    parts = [(each, network.cells(n)) for n, each in enumerate(network.factors) if each in reported]

    def gradient() -> Array | Sparse:
        statistics = asymptotics.scores.local.statistics
        rows = [each.parameter_gradient(fitted[at], strata, statistics[at]) for each, at in parts]
        if not sparse.issparse(statistics):
            return np.vstack(rows)
        return compact(sparse.vstack(list(map(sparse.csr_array, rows)), format="csr"))

    values, unknown = zip(*(each.parameters(fitted[at], strata) for each, at in parts), strict=True)
    return _Estimates(fit, np.concatenate(values), np.concatenate(unknown), gradient)


def _loglinear_parameters(fit: Fit, joint: Hierarchy | LoglinearComponent) -> _Estimates:
    """A signed sum of least-squares fits to the log margins of the model's components."""
    components = fit.hypothesis.components
    values = np.zeros(joint.n_params)
    unknown = np.zeros(joint.n_params, dtype=bool)
    variances = np.zeros(joint.n_params)
    slopes = []
    for power, component in components:
        table = fit.fitted.margins(component.space)
        numbers, solution, null = _least_squares_map(joint, component, table > 0)
        values[numbers] += power * solution @ (log_where_positive(table) - component.offset)
        unknown[numbers] |= (np.abs(null) > _ROUNDING).any(axis=1)
        variances[numbers] += (power * solution) ** 2 @ divide(1.0, table)
        slopes.append(np.zeros((joint.n_params, len(table))))
        slopes[-1][numbers] = power * solution * (table > 0)
    axes = tuple(component.space.axes[0] for _, component in components)
    margins = Margins(components[0][1].space.strata, axes)

    def gradient() -> Array:
        return np.hstack(slopes) @ plain_asymptotics(fit).scores.of_margins(margins)

    return _LoglinearEstimates(fit, values, unknown, gradient, variances)


def _least_squares_map(
    joint: Hierarchy | LoglinearComponent, component: LoglinearComponent, support: Array
) -> tuple[Array, Array, Array]:
    """A component's parameters: their numbers, their matrix on its logs, and its null space."""
    design = component.design
    numbers = np.arange(joint.n_params)
    if isinstance(joint, Hierarchy):
        design = joint.design(component.space.axes[0])
        numbers = joint.layout(component.space.axes[0])[0]
    if not component.space.axes[0] and isinstance(joint, Hierarchy):
        # The separator between two independent parts holds the intercept alone.
        return numbers, np.ones((1, 1)), np.zeros((1, 0))
    assert design is not None
    reduced, lift, null = design.restrict(support)
    columns = reduced.centred(support * 1.0).apply(np.eye(reduced.n_params)) * support[:, None]
    solution = np.linalg.pinv(columns) if lift is None else lift @ np.linalg.pinv(columns)
    if isinstance(joint, Hierarchy) and joint.coding == "effect":
        recoding = joint.dummy_to_effect(component.space.axes[0])
        return numbers, recoding @ solution, recoding @ null
    return numbers, solution, null


# Class sizes, response probabilities and transitions


def conditional_probabilities(fit: Fit, conditionals: Sequence[Conditional]) -> Parameters:
    """The cells of the conditional tables that lie in the data's strata, table after table."""
    return _under_design(fit, lambda augmented: [_probabilities(augmented, conditionals)])


def _probabilities(fit: Fit, conditionals: Sequence[Conditional]) -> _Estimates:
    asymptotics = plain_asymptotics(fit)
    network = asymptotics.hypothesis.network
    numbers = {(each.uses, each.n_given): number for number, each in enumerate(network.factors)}
    if not all(conditional in numbers for conditional in conditionals):
        return _ratios_of_margins(fit, conditionals)
    # The factors have them, so no margin is needed.
    strata = fit.hypothesis.strata
    cells = np.concatenate(
        [network.starts[numbers[c]] + cells_in_strata(c.uses[0], strata) for c in conditionals]
    )
    fitted = asymptotics.probabilities

    def gradient() -> Array | Sparse:
        return compact(asymptotics.scores.local.statistics[cells] * fitted[cells, None])

    return _Estimates(fit, fitted[cells], network.contexts.sums(fitted)[cells] == 0, gradient)


def _ratios_of_margins(fit: Fit, conditionals: Sequence[Conditional]) -> _Estimates:
    asymptotics = plain_asymptotics(fit)
    hypothesis = asymptotics.hypothesis
    strata = fit.hypothesis.strata
    margins = Margins(Strata.none(strata.shape), tuple(a for c in conditionals for a in c.uses))
    pools = []
    shown = []
    contexts = []
    first = 0
    for uses, n_given in conditionals:
        contexts.append(Contexts.of(strata.shape, uses[0], n_given))
        pools.append(sparse.hstack([sparse.eye_array(contexts[-1].size)] * len(uses)))
        shown.append(first + cells_in_strata(uses[0], strata))
        first += contexts[-1].size
    pooled = sparse.csr_array(sparse.block_diag(pools))
    sums = Contexts.joined(contexts).sums
    cells = np.concatenate(shown)
    if hypothesis.has_covariates and all(a[-1] in hypothesis.latent_axes for a in margins.axes):
        counts, by_steps = _class_counts(fit, margins.axes)
    else:
        counts = fit.fitted.margins(margins)
        by_steps = None
    totals = sums(pooled @ counts)[cells]
    values = divide((pooled @ counts)[cells], totals)

    def gradient() -> Array:
        if by_steps is None:
            moves = pooled @ (counts[:, None] * asymptotics.scores.of_margins(margins))
        else:
            moves = pooled @ by_steps
        return divide(moves[cells] - values[:, None] * sums(moves)[cells], totals[:, None])

    return _Estimates(fit, values, totals == 0, gradient, divide(values * (1 - values), totals))


def _class_counts(fit: Fit, margins: Sequence[Axes]) -> tuple[Array, Array]:
    """Margins of the classes, summed over the covariate patterns, and their derivatives.

    Each pattern's probabilities, and their derivatives, are carried forward along the chain.
    """
    asymptotics = plain_asymptotics(fit)
    network = asymptotics.hypothesis.network
    statistics = asymptotics.scores.local.statistics
    strata = fit.hypothesis.strata
    pattern = max(strata.axes)
    groups = tuple(axis for axis in strata.axes if axis != pattern)
    rows = strata.cell_codes((), np.arange(len(strata)))
    places = cell_keys(rows, strata.shape, groups), rows[:, pattern]
    n_patterns = strata.shape[pattern]
    shape = count_cells(strata.shape, groups), n_patterns
    by_group = sparse.csr_array((fit.hypothesis.totals, places), shape=shape)
    steps = [use for use in network.uses if use.axes[-1] in asymptotics.hypothesis.latent_axes]
    used = np.flatnonzero(abs(statistics[: network.cells(steps[-1].factor).stop]).sum(axis=0))
    # The last axis has a probability, and then its derivatives by the `used` coordinates.
    states = np.eye(1, 1 + len(used))[None]
    found: dict[Axes, Array] = {}
    for number, axes in steps:
        cells = network.cells(number)
        sizes = n_patterns, states.shape[1], strata.shape[axes[-1]]
        flows = states[:, :, None] * asymptotics.probabilities[cells].reshape(*sizes, 1)
        by_logs = dense(statistics[cells][:, used]).reshape(*sizes, len(used))
        flows[..., 1:] += flows[..., :1] * by_logs
        states = flows.sum(axis=1)
        found[axes[1:]] = np.tensordot(by_group.sum(axis=0), flows, axes=1)
        found[(*groups, axes[-1])] = by_group @ states.reshape(n_patterns, -1)
    stacked = np.vstack([found[axes].reshape(-1, 1 + len(used)) for axes in margins])
    gradient = np.zeros((len(stacked), statistics.shape[1]))
    gradient[:, used] = stacked[:, 1:]
    return stacked[:, 0], gradient
