"""Parameters of the joint loglinear part, summed over the components that it splits into."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.compiled.parametrisation import Parametrisation
from skcat._hypothesis.loglinear.designs import Basis, TensorDesign
from skcat._hypothesis.loglinear.structure import (
    Hierarchy,
    LoglinearComponent,
    contrast_variances,
    contrasts,
)
from skcat._inference.asymptotics.projections import component_root
from skcat._inference.covariance import UNIDENTIFIED_SHARE, Forms, Term, check_covariance_size
from skcat._inference.fit import Fit
from skcat._inference.sandwich import Sandwich
from skcat._numerics.linear_algebra import dense, divide, solve_definite, squared_lengths
from skcat._typing import Array, Axes, Sparse

# Rounding leaves a fixed parameter with a variance of this over the number of individuals.
_ROUNDING = 1e-16
# What recoding leaves of a zero in a null vector.
_RECODED_ZERO = 1e-9


@dataclass(eq=False)
class _SaturatedPart:
    """A saturated component of a hierarchical model, whose parameters have closed forms."""

    power: int
    hierarchy: Hierarchy
    axes: Axes
    table: Array

    def __post_init__(self) -> None:
        self.numbers, cells = self.hierarchy.layout(self.axes)
        self._shape = tuple(self.hierarchy.shape[axis] for axis in self.axes)
        self._cells = tuple(cells.T) if self.axes else None

    def contrasts_of(self, values: Array) -> Array:
        values = values.reshape(self._shape + values.shape[1:])
        return contrasts(values, len(self.axes), self.hierarchy.coding)[self._cells]

    @property
    def values(self) -> Array:
        return self.contrasts_of(np.log(np.where(self.table > 0, self.table, 1.0)))

    @cached_property
    def variances(self) -> Array:
        inverse = np.where(self.table > 0, divide(1.0, self.table), np.inf)
        return contrast_variances(inverse.reshape(self._shape), self.hierarchy.coding)[self._cells]

    @property
    def unknown(self) -> Array:
        if self.table.all():
            return np.zeros(len(self.numbers), dtype=bool)
        return ~np.isfinite(self.variances)

    @property
    def factor(self) -> Array:
        return self.contrasts_of(np.diag(divide(1.0, np.sqrt(self.table))))

    def times(self, columns: Array) -> Array:
        """`factor` @ columns, without forming the factor."""
        return self.contrasts_of(divide(columns, np.sqrt(self.table)[:, None]))


@dataclass(eq=False)
class _PartWithDesign:
    """A component with a design. `roots` gives a root of its reduced parameters' covariance."""

    fit: Fit
    component: LoglinearComponent
    find_basis: Callable[[Array], Basis]
    roots: Callable[[], Array | Sparse]
    power: int = 1

    def __post_init__(self) -> None:
        joint = self.fit.hypothesis.joint
        self._axes = self.component.space.axes[0]
        self._hierarchy = joint if isinstance(joint, Hierarchy) else None
        assert self.component.design is not None
        self.numbers = np.arange(self.component.design.n_params)
        if self._hierarchy is not None:
            self.numbers = self._hierarchy.layout(self._axes)[0]
        self._point = self.fit.point.margins(self.component.space)
        self._is_whole = isinstance(self.component.design, TensorDesign) and self._point.all()

    @cached_property
    def _basis(self) -> Basis:
        return self.find_basis(self._point > 0)

    @cached_property
    def _recoding(self) -> Array | None:
        if self._hierarchy is None or self._hierarchy.coding == "dummy":
            return None
        return self._hierarchy.dummy_to_effect(self._axes)

    def _recoded(self, params: Array | Sparse) -> Array:
        params = params[: len(self.numbers)]
        return params if self._recoding is None else self._recoding @ params

    def lifted(self, reduced: Array | Sparse) -> Array:
        lift = self._basis.lift
        return self._recoded(reduced if lift is None else lift @ reduced)

    @property
    def values(self) -> Array:
        point = self._point
        support = self._point > 0
        logs = np.log(np.where(support, point, 1.0)) - self.component.offset
        if self.fit.solution.step is not None:
            logs += divide(self.fit.fitted.margins(self.component.space) - point, point)
        if self._is_whole and self._hierarchy is not None:
            design = self.component.design
            if self._hierarchy.coding == "dummy" and isinstance(design, TensorDesign):
                return design.params_of(logs)
            return _SaturatedPart(1, self._hierarchy, self._axes, point).contrasts_of(logs)
        return self.lifted(self._basis.design.project(support.astype(float), logs))

    @property
    def unknown(self) -> Array:
        if self._is_whole:
            return np.zeros(len(self.numbers), dtype=bool)
        null = self._recoded(self._basis.null)
        return (np.abs(null) > (0.0 if self._recoding is None else _RECODED_ZERO)).sum(axis=1) > 0

    @cached_property
    def factor(self) -> Array:
        return self.lifted(self.roots())

    def times(self, columns: Array) -> Array:
        return self.factor @ columns

    @property
    def variances(self) -> Array:
        return (self.factor**2).sum(axis=1)


class JointParameters:
    """Values, variances and covariances. Those of parameters in `unknown` mean nothing."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        hypothesis = fit.hypothesis
        joint = hypothesis.joint
        assert joint is not None
        self._components: list[_SaturatedPart | _PartWithDesign] = []
        self._totals: list[_SaturatedPart | _PartWithDesign] = []
        if fit.asymptotics.splits_into_components:
            self._add_components()
        else:
            self._components = [
                _PartWithDesign(fit, hypothesis.whole, self._whole_basis, self._whole_root)
            ]
        self.size = joint.n_params

    def _whole_basis(self, support: Array) -> Basis:
        return Parametrisation(self._fit.hypothesis, support, with_totals=False).basis

    def _whole_root(self) -> Array:
        return self._fit.covariance.terms[0].factor

    def _add_components(self) -> None:
        fit = self._fit
        hypothesis = self._fit.hypothesis
        joint = hypothesis.joint
        for power, component in hypothesis.components:
            table = fit.fitted.margins(component.space)
            if isinstance(joint, Hierarchy) and component.design is None:
                (axes,) = component.space.axes
                self._components.append(_SaturatedPart(power, joint, axes, table))
            else:
                root = partial(component_root, component, table)
                self._components.append(_PartWithDesign(fit, component, component.basis_on, root))
        if hypothesis.poisson:
            return
        if isinstance(joint, Hierarchy):
            axes = tuple(sorted(hypothesis.strata.axes))
            totals = fit.fitted.margins(Margins(Strata.none(hypothesis.shape), (axes,)))
            self._totals = [_SaturatedPart(-1, joint, axes, totals)]
        elif component.design is not None and component.design.groups is None:
            self._totals = [
                _PartWithDesign(fit, component, component.basis_on, self._root_of_totals, -1)
            ]

    def _root_of_totals(self) -> Array:
        """The parameters that scale each stratum, over the root of its total."""
        fit = self._fit
        term: Term = fit.covariance.terms[0]
        totals = fit.hypothesis.stratum_totals
        scale = np.diag(1 / np.sqrt(fit.hypothesis.totals))
        return term.factor @ dense(term.loadings(Forms(totals, scale), fit.fitted)).T

    def _sum(self, components: list[_SaturatedPart | _PartWithDesign], part: str) -> Array:
        total = np.zeros(self.size)
        for component in components:
            values = getattr(component, part)
            total[component.numbers] += component.power * np.where(np.isfinite(values), values, 0.0)
        return total

    @property
    def values(self) -> Array:
        return self._sum(self._components, "values")

    @property
    def variances(self) -> Array:
        return np.maximum(self._sum(self._components + self._totals, "variances"), 0.0)

    def variances_of(self, rows: Array | Sparse) -> Array:
        """The variances of linear combinations of the parameters, without forming `matrix`."""
        variances = np.zeros(rows.shape[0])
        for each in self._components + self._totals:
            variances += each.power * squared_lengths(rows[:, each.numbers], each.factor)
        return np.maximum(variances, 0.0)

    @property
    def unknown(self) -> Array:
        """Parameters with no finite or no unique estimate on the cells fitted above zero."""
        unknown = np.zeros(self.size, dtype=bool)
        for component in self._components:
            unknown[component.numbers] |= component.unknown
        return unknown

    @property
    def unidentified(self) -> Array:
        """Parameters that move with a change of the table that the data cannot see."""
        covariance = self._fit.covariance
        if covariance.null_space is None:
            return np.zeros(self.size, dtype=bool)
        moves, spreads = (
            (self.loadings(each.terms[0]) ** 2).sum(axis=1)
            for each in (covariance.null_space, covariance)
        )
        return moves > UNIDENTIFIED_SHARE * spreads + _ROUNDING / self._fit.data.total

    def loadings(self, term: Term) -> Array:
        """How the parameters move with the columns of a term on the whole table."""
        (component,) = self._components
        return cast(_PartWithDesign, component).lifted(term.factor)

    def deviations(self, sandwich: Sandwich) -> Array:
        """Each parameter's deviations under a sandwich, a row a parameter."""
        if not self._fit.asymptotics.splits_into_components:
            within = self.loadings(sandwich.terms[0]) @ dense(sandwich.by_term[0]).T
            return within + deviations_from_stratum_sizes(self._fit, sandwich)
        total = np.zeros((self.size, len(sandwich.scores.signs)))
        for component, own in zip(self._components, sandwich.by_term, strict=False):
            total[component.numbers] += component.power * component.times(dense(own).T)
        return total

    @property
    def matrix(self) -> Array:
        check_covariance_size(self.size)
        matrix = np.zeros((self.size, self.size))
        for component in self._components + self._totals:
            places = np.ix_(component.numbers, component.numbers)
            factor = dense(component.factor)
            matrix[places] += component.power * (factor @ factor.T)
        return matrix


def deviations_from_stratum_sizes(fit: Fit, sandwich: Sandwich) -> Array | float:
    """What the joint parameters' deviations gain because the strata's sizes are estimates.

    The likelihood holds those sizes fixed. Scaling one stratum keeps the model true, and moves
    only the parameters that fit the strata's totals.
    """
    hypothesis = fit.hypothesis
    scores = sandwich.scores
    joint = hypothesis.joint
    strata = hypothesis.strata
    if not strata.axes:
        return 0.0
    if isinstance(joint, Hierarchy):
        axes = tuple(sorted(strata.axes))
        n_cells = count_cells(hypothesis.shape, axes)
        log_sizes = scores.of_log_sizes(cell_keys(scores.codes, hypothesis.shape, axes), n_cells)
        totals = _SaturatedPart(1, joint, axes, np.ones(n_cells))
        deviations = np.zeros((joint.n_params, len(scores.signs)))
        deviations[totals.numbers] = totals.contrasts_of(log_sizes)
        return deviations
    component = hypothesis.whole
    support = (fit.point.margins(component.space) > 0) * 1.0
    design, lift, _ = component.basis_on(support > 0)
    if design.groups is not None:  # These absorb the totals, and are not reported.
        return 0.0
    members = hypothesis.stratum_totals.incidence(component.space.cell_codes()) * support
    sums = dense(design.combine(sparse.csr_array(members)))
    slopes = solve_definite(design.profile_information(support), sums.T)
    slopes = slopes if lift is None else lift @ slopes
    return slopes @ scores.of_log_sizes(strata.locate(scores.codes), len(strata))
