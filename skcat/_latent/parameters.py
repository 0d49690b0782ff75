"""The parameters of a latent fit, with their covariances by the delta method.

Each is a probability or a coefficient in one of the network's factors, or else a function of
some margins.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._inference.covariance import Forms, Term, check_covariance_size
from skcat._inference.fit import Fit
from skcat._inference.parameters.joint import deviations_from_stratum_sizes
from skcat._inference.parameters.stacked import BlockParameters, Parameters
from skcat._inference.sandwich import Sandwich
from skcat._latent.asymptotics import is_unidentified
from skcat._latent.covariates import patterns_of
from skcat._latent.logit import LogitFactor, log_where_positive
from skcat._latent.statement import Conditional, larger_fit, plain_asymptotics
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import compact, dense, divide, squared_lengths
from skcat._typing import Array, Axes, Sparse

# An entry of a null direction that is smaller than this is rounding error.
_UNMOVED = 1e-9


class _MarginEstimates:
    """Estimates with their `forms`. Those that are `unknown` have no finite, unique value."""

    values: Array
    unknown: Array
    forms: Forms

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def variances(self) -> Array:
        return self._fit.covariance.of(self.forms).diagonal()

    @property
    def matrix(self) -> Array:
        return self._fit.covariance.of(self.forms).matrix()

    @property
    def unidentified(self) -> Array:
        return self._fit.asymptotics.is_unidentified(self.forms, self._fit.covariance)

    def loadings(self, term: Term) -> Array:
        return dense(term.loadings(self.forms, self._fit.covariance.table))

    def deviations(self, sandwich: Sandwich) -> Array:
        return sandwich.deviations(self.forms).T


class NetworkEstimates:
    """Estimates with their `gradient` by the coordinates of the fit's linearisation."""

    def __init__(
        self, fit: Fit, values: Array, unknown: Array, gradient: Callable[[], Array | Sparse]
    ) -> None:
        self._fit = fit
        self.values = values
        self.unknown = unknown
        self._find_gradient = gradient

    @cached_property
    def _gradient(self) -> Array | Sparse:
        return self._find_gradient()

    def loadings(self, term: Term) -> Array:
        return dense(self._gradient @ term.factor)

    @property
    def variances(self) -> Array:
        return squared_lengths(self._gradient, self._fit.covariance.terms[0].factor)

    @property
    def matrix(self) -> Array:
        check_covariance_size(len(self.values))
        loadings = self.loadings(self._fit.covariance.terms[0])
        return loadings @ loadings.T

    @property
    def unidentified(self) -> Array:
        if (hidden := self._fit.covariance.null_space) is None:
            return np.zeros(len(self.values), dtype=bool)
        along_flat = squared_lengths(self._gradient, hidden.terms[0].factor)
        return is_unidentified(along_flat, self.variances, (self._gradient**2).sum(axis=1))

    def deviations(self, sandwich: Sandwich) -> Array:
        return self.loadings(sandwich.terms[0]) @ dense(sandwich.by_term[0]).T


def _factor_parameters(fit: Fit, conditionals: Sequence[Conditional]) -> NetworkEstimates | None:
    """The parameters of the conditionals, if each is a factor of the network.

    They are a logit factor's coefficients, and any other's probabilities. They need no margins.
    """
    asymptotics = plain_asymptotics(fit)
    network = asymptotics.hypothesis.network
    numbers = {(each.uses, each.n_given): number for number, each in enumerate(network.factors)}
    if not all(conditional in numbers for conditional in conditionals):
        return None
    fitted = asymptotics.probabilities
    # Logit factors come before the others.
    logits = []
    shown = []
    for conditional in conditionals:
        number = numbers[conditional]
        if isinstance(factor := network.factors[number], LogitFactor):
            logits.append((factor, network.cells(number)))
        else:
            _, is_shown = conditional_cells(conditional, fit.hypothesis.strata)
            shown.append(network.starts[number] + np.flatnonzero(is_shown))
    cells = np.concatenate(shown)
    values = [
        f.coefficients(log_where_positive(fitted[at]), fitted[at]).ravel() for f, at in logits
    ]
    unknown = [factor.is_infinite(fitted[at]).ravel() for factor, at in logits]

    def gradient() -> Array | Sparse:
        statistics = asymptotics.scores.local.statistics
        width = statistics.shape[1]
        rows = [f.coefficients(statistics[at], fitted[at]).reshape(-1, width) for f, at in logits]
        rows.append(statistics[cells] * fitted[cells, None])
        return compact(sparse.vstack(list(map(sparse.csr_array, rows)), format="csr"))

    is_empty = network.contexts.sums(fitted)[cells] == 0
    return NetworkEstimates(
        fit,
        np.concatenate([*values, fitted[cells]]),
        np.concatenate([*unknown, is_empty]),
        gradient,
    )


def _averaged_probabilities(fit: Fit, conditionals: Sequence[Conditional]) -> NetworkEstimates:
    """Class sizes or transitions, averaged over the covariate patterns, which count as fixed.

    Each pattern's expected counts, and their derivatives, are carried forward along the chain.
    """
    asymptotics = plain_asymptotics(fit)
    network = asymptotics.hypothesis.network
    statistics = asymptotics.scores.local.statistics
    logits = [use for use in network.uses if isinstance(network.factors[use.factor], LogitFactor)]
    used = np.flatnonzero(abs(statistics[: network.cells(logits[-1].factor).stop]).sum(axis=0))
    # The last axis has a count, and then its derivatives by the `used` coordinates.
    margins: dict[Axes, Array] = {}
    strata = fit.hypothesis.strata
    pattern = logits[0].axes[0]
    groups = tuple(axis for axis in strata.axes if axis != pattern)
    rows = strata.cell_codes((), np.arange(len(strata)))
    places = cell_keys(rows, strata.shape, groups), rows[:, pattern]
    shape = count_cells(strata.shape, groups), strata.shape[pattern]
    by_group = sparse.csr_array((fit.hypothesis.totals, places), shape=shape)
    states = np.eye(1, 1 + len(used))[None]
    for number, axes in logits:
        factor = cast(LogitFactor, network.factors[number])
        cells = network.cells(number)
        probabilities = factor.by_pattern(asymptotics.probabilities[cells, None])
        flows = states[:, :, None] * probabilities
        flows[..., 1:] += flows[..., :1] * factor.by_pattern(dense(statistics[cells][:, used]))
        states = flows.sum(axis=1)
        margins[axes[1:]] = np.tensordot(by_group.sum(axis=0), flows, axes=1)
        margins[(*groups, axes[-1])] = by_group @ states.reshape(len(states), -1)
    tables = []
    for conditional in conditionals:
        counts = sum(margins[axes] for axes in conditional.uses)
        counts = np.reshape(counts, (-1, factor.n_classes, 1 + len(used)))
        totals = np.broadcast_to(counts.sum(axis=1, keepdims=True), counts.shape)
        _, is_shown = conditional_cells(conditional, strata)
        tables.append(np.stack([counts, totals]).reshape(2, -1, 1 + len(used))[:, is_shown])
    counts, totals = np.concatenate(tables, axis=1)
    values = divide(counts[:, 0], totals[:, 0])
    gradient = np.zeros((len(values), statistics.shape[1]))
    gradient[:, used] = divide(counts[:, 1:] - values[:, None] * totals[:, 1:], totals[:, :1])
    return NetworkEstimates(fit, values, totals[:, 0] == 0, lambda: gradient)


def conditional_cells(conditional: Conditional, strata: Strata) -> tuple[Array, Array]:
    """The codes of a conditional table's cells, and which of them lie in a stratum of the data."""
    axes = conditional.uses[0]
    sizes = [strata.shape[axis] for axis in axes]
    codes = codes_of_cells(np.arange(count_cells(strata.shape, axes)), sizes)
    shared = [axis for axis in strata.axes if axis in axes]
    if not shared:
        return codes, np.ones(len(codes), dtype=bool)
    stratum_sizes = [strata.shape[axis] for axis in strata.axes]
    occupied = cell_keys(strata.codes, stratum_sizes, [*map(strata.axes.index, shared)])
    return codes, np.isin(cell_keys(codes, sizes, [*map(axes.index, shared)]), occupied)


class ConditionalProbabilities(_MarginEstimates):
    """The cells of some conditional tables, one table after another."""

    def __init__(self, fit: Fit, conditionals: Sequence[Conditional]) -> None:
        super().__init__(fit)
        strata = fit.hypothesis.strata
        pools = []
        widths = []
        for uses, n_given in conditionals:
            size = count_cells(strata.shape, uses[0])
            width = count_cells(strata.shape, uses[0][n_given:])
            pools.append(sparse.hstack([sparse.eye_array(size)] * len(uses)))
            widths += [width] * (size // width)
        shown = np.concatenate([conditional_cells(each, strata)[1] for each in conditionals])
        axes = tuple(axes for each in conditionals for axes in each.uses)
        self._margins = Margins(Strata.none(strata.shape), axes)
        self._to_cells = sparse.csr_array(sparse.block_diag(pools))[shown]
        self._contexts = np.repeat(np.arange(len(widths)), widths)[shown]
        counts = self._to_cells @ fit.fitted.margins(self._margins)
        self._totals = np.bincount(self._contexts, counts)[self._contexts]
        self.values = divide(counts, self._totals)
        self.unknown = self._totals == 0

    @cached_property
    def forms(self) -> Forms:  # type: ignore[override]
        MATRIX_ENTRIES.check(
            8 * int((np.bincount(self._contexts) ** 2).sum()),
            "The covariance of these probabilities",
            "Drop an identifier, and bin a continuous column.",
        )
        cells = np.arange(len(self._contexts))
        in_context = sparse.csr_array((np.ones(len(cells)), (cells, self._contexts)))
        to_totals = in_context @ (in_context.T @ self._to_cells)
        slopes = self._to_cells - to_totals * self.values[:, None]
        return Forms(self._margins, sparse.csr_array(slopes * divide(1.0, self._totals)[:, None]))


class _LoglinearParameters(_MarginEstimates):
    """The joint part's parameters: a signed sum of fits to its components' log margins."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        joint = fit.hypothesis.joint
        components = fit.hypothesis.components
        assert joint is not None
        self.values = np.zeros(joint.n_params)
        self.unknown = np.zeros(joint.n_params, dtype=bool)
        slopes = []
        for power, component in components:
            table = fit.fitted.margins(component.space)
            numbers, solution, null = _solve(joint, component, table > 0)
            logs = np.log(np.where(table > 0, table, 1.0)) - component.offset
            self.values[numbers] += power * solution @ logs
            self.unknown[numbers] |= (np.abs(null) > _UNMOVED).any(axis=1)
            slopes.append(np.zeros((joint.n_params, len(table))))
            slopes[-1][numbers] = power * solution * divide(1.0, table)
        axes = tuple(component.space.axes[0] for _, component in components)
        self.forms = Forms(Margins(components[0][1].space.strata, axes), np.hstack(slopes))

    def deviations(self, sandwich: Sandwich) -> Array:
        return super().deviations(sandwich) + deviations_from_stratum_sizes(self._fit, sandwich)


def _solve(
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


def _of_conditionals(
    fit: Fit, conditionals: Sequence[Conditional]
) -> NetworkEstimates | ConditionalProbabilities:
    if (own := _factor_parameters(fit, conditionals)) is not None:
        return own
    latent = plain_asymptotics(fit).hypothesis.latent_axes
    if patterns_of(fit.data) and all(each.uses[0][-1] in latent for each in conditionals):
        return _averaged_probabilities(fit, conditionals)
    return ConditionalProbabilities(fit, conditionals)


class _LatentParameters(Parameters):
    def __init__(self, fit: Fit, conditionals: Sequence[Conditional]) -> None:
        self._fit = fit = larger_fit(fit)
        groups: list = []
        if conditionals:
            groups.append(_of_conditionals(fit, conditionals))
        if fit.hypothesis.joint is not None and not conditionals:
            groups.append(_LoglinearParameters(fit))
        if fit.hypothesis.blocks and not conditionals:
            groups.append(BlockParameters(fit))
        self._groups = groups


def latent_parameters(fit: Fit, conditionals: Sequence[Conditional]) -> Parameters:
    """The cells of the `conditionals`, or without them the stated hypothesis's parameters."""
    return fit.data.design.parameters(fit, lambda plain: _LatentParameters(plain, conditionals))
