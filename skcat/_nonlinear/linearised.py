"""A nonlinear model linearised at its estimate, where the Jacobian takes the place of the design.

Degrees of freedom, residuals and covariances are those of that linear model, so the core computes
them. The delta method then carries the covariance over to the reported parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, sparse

from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import Basis
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._inference.fit import Fit
from skcat._inference.parameters.joint import JointParameters
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._numerics.linear_algebra import compact, divide, split_space
from skcat._results.reported import Estimates
from skcat._typing import Array, Sparse

# An entry of a null vector, or a change of the predictor along one, that is only rounding.
_ROUNDING = 1e-6
# From a point where the Jacobian loses rank, this share of the way to one in general position.
_PERTURBATION = 0.1
# The rounding error in a difference of two equal numbers near one.
_CANCELLED = 1e-14


@dataclass(frozen=True, eq=False)
class LinearisedPredictor:
    """A predictor at normalised `params`, which fit `response`.

    `inner` is the predictor on the support of `response`. If the fit `diverges`, the parameters
    are only where it stopped.
    """

    predictor: AdditivePredictor
    inner: AdditivePredictor
    params: Array
    response: Response
    diverges: bool = False

    def _jacobian_at(self, params: Array) -> tuple[Array | Sparse, Basis]:
        """The Jacobian, and a selection of its columns that is a basis on the support."""
        design = self.predictor.design_at(params)
        return design.matrix, design.restrict(self.response.support)

    @cached_property
    def _at_estimate(self) -> tuple[Array | Sparse, Basis]:
        return self._jacobian_at(self.params)

    @property
    def is_regular(self) -> bool:
        """False at infinity, and where the Jacobian loses rank, as when a term is zero."""
        return not self.diverges and self._at_estimate[1].rank >= self.inner.rank

    @cached_property
    def _point(self) -> Array:
        """The estimate, or if that is not regular, parameters at which to count the df."""
        generic = self.predictor.generic
        if self.diverges:
            return generic
        if self.is_regular:
            return self.params
        return self.params + _PERTURBATION * (generic - self.params)

    @property
    def offset(self) -> Array:
        offset = self.predictor.offset(self.params)
        return np.where(np.isfinite(offset), offset, 0.0)

    @cached_property
    def design(self) -> Array | Sparse:
        """Columns that are independent on the support, then any that are zero on it."""
        jacobian, basis = self._at_estimate if self.is_regular else self._jacobian_at(self._point)
        outside = ~self.response.support
        if not outside.any():
            return basis.design.matrix
        beyond = (jacobian @ basis.null) * outside[:, None]
        beyond *= np.abs(beyond) > _ROUNDING
        # Their number is known, which keeps rounding from passing for one more.
        largest = linalg.qr(beyond[outside], mode="r", pivoting=True)[1]
        kept = np.sort(largest[: self.predictor.rank - self.inner.rank])
        columns = map(sparse.csr_array, (basis.design.matrix, beyond[:, kept]))
        return sparse.hstack(list(columns), format="csr")

    @cached_property
    def _constraints(self) -> Array:
        """The gradients of the identifying constraints by θ, as rows of length one."""
        jacobian, _ = self._at_estimate
        support = self.response.support
        table = self.response.weights[support]
        rows = [np.zeros((0, len(self.params)))]
        for term, span in self.inner.placed_terms:
            constraints = term.constraints(self.params[span], table, self.inner.estimable[span])
            by_logs = np.zeros((len(support), len(constraints.by_logs)))
            by_logs[support] = constraints.by_logs.T
            gradients = (jacobian.T @ by_logs).T
            gradients[:, span] += constraints.by_params
            rows.append(divide(gradients, np.linalg.norm(gradients, axis=1)[:, None]))
        return np.vstack(rows)

    @cached_property
    def _null_directions(self) -> tuple[Array, Array]:
        """Two parts of the Jacobian's null space: the directions that restore each identifying
        constraint, and those that change no constraint, which are unidentified."""
        null = self._at_estimate[1].null
        _, inverse, free = split_space(self._constraints @ null, _ROUNDING)
        return null @ inverse, null @ free

    @cached_property
    def unidentified(self) -> Array:
        """Marks the parameters that have no finite, unique estimate."""
        if self.diverges:
            return np.ones(len(self.params), dtype=bool)
        _, free = self._null_directions
        return np.asarray((np.abs(free) > _ROUNDING).any(axis=1))

    @cached_property
    def slopes(self) -> Array | Sparse:
        """The Jacobian of the normalised parameters by those of `design`; NaN unless regular.

        Each of those is one of θ, whose change is followed by one that restores the constraints.
        """
        shape = (len(self.params), self.design.shape[1])
        if not self.is_regular:
            return np.full(shape, np.nan)
        lift = self._at_estimate[1].lift
        selection = sparse.eye_array(shape[0], format="csc") if lift is None else lift.copy()
        selection.resize(shape)
        selection = compact(selection)
        restoring, _ = self._null_directions
        violations = self._constraints @ selection
        if sparse.issparse(selection):
            restoring = sparse.csr_array(restoring)
            violations = sparse.csr_array(violations)
        slopes = selection - restoring @ violations
        # A parameter that a constraint fixes must not vary by rounding.
        return compact(slopes * (abs(slopes) > _CANCELLED))


def linearise(hypothesis: Hypothesis, predictors: dict[int, LinearisedPredictor]) -> Hypothesis:
    """The linear hypothesis. The keys number its parts: 0 for the joint part, then the blocks."""
    joint = hypothesis.joint
    blocks = list(hypothesis.blocks)
    for number, linear in predictors.items():
        if number == 0:
            whole = hypothesis.whole
            joint = LoglinearComponent(
                whole.space, linear.predictor.as_design(linear.design), whole.allowed, linear.offset
            )
        else:
            blocks[number - 1] = replace(
                blocks[number - 1],
                design=sparse.csr_array(linear.design),
                offset=linear.offset,
                predictor=None,
            )
    return replace(hypothesis, engine=hypothesis.engine.linear, joint=joint, blocks=tuple(blocks))


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearSolution(Solution):
    """Its hypothesis is that which `linearise` makes from the `predictors`."""

    predictors: dict[int, LinearisedPredictor]


def linearised_predictors(fit: Fit) -> dict[int, LinearisedPredictor]:
    return cast(NonlinearSolution, fit.solution).predictors


class NormalisedParameters:
    """The parameters as the hypothesis states them, from the `linear` ones by the delta method."""

    def __init__(self, fit: Fit, linear: Estimates) -> None:
        self._fit = fit
        self._linear = linear
        joint = fit.hypothesis.joint
        sizes = [0 if joint is None else joint.n_params]
        sizes += [block.design.shape[1] for block in fit.hypothesis.blocks]
        ends = np.cumsum([0, *sizes])
        predictors = linearised_predictors(fit)
        # For each part of the hypothesis: its linear parameters, and its predictor if it has one.
        self._parts = [
            (slice(ends[number], ends[number + 1]), predictors.get(number))
            for number, size in enumerate(sizes)
            if size or number in predictors
        ]

    @cached_property
    def _slopes(self) -> Array | Sparse:
        parts = [
            sparse.eye_array(span.stop - span.start) if predictor is None else predictor.slopes
            for span, predictor in self._parts
        ]
        if len(parts) == 1:
            return parts[0]
        return compact(sparse.block_diag([sparse.csr_array(part) for part in parts]))

    @cached_property
    def on_boundary(self) -> Array:
        return np.concatenate(
            [
                self._linear.on_boundary[span] if predictor is None else predictor.unidentified
                for span, predictor in self._parts
            ]
        )

    @cached_property
    def unidentified(self) -> Array:
        if not self._linear.unidentified.any():
            return np.zeros_like(self.on_boundary)
        return self._depending_on(self._linear.unidentified) & ~self.on_boundary

    def _depending_on(self, linear_params: Array) -> Array:
        return abs(self._slopes) @ linear_params.astype(float) > 0

    @property
    def _mask(self) -> Array:
        return np.where(self.on_boundary | self.unidentified, np.nan, 1.0)

    @cached_property
    def values(self) -> Array:
        values = [
            self._linear.values[span] if predictor is None else predictor.params
            for span, predictor in self._parts
        ]
        return np.concatenate(values) * self._mask

    def _mask_without(self, linear_params: Array) -> Array:
        return np.where(self._depending_on(linear_params), np.nan, self._mask)

    @cached_property
    def matrix(self) -> Array:
        linear = self._linear.matrix
        mask = self._mask_without(np.isnan(linear.diagonal()))
        return self._slopes @ (self._slopes @ np.nan_to_num(linear)).T * np.outer(mask, mask)

    @cached_property
    def variances(self) -> Array:
        fit = self._fit
        if fit.hypothesis.blocks or not fit.data.design.is_simple:
            return np.maximum(self.matrix.diagonal(), 0.0)
        # With many layers the matrix would take longer than the fit.
        variances = JointParameters(fit).variances_of(self._slopes)
        return variances * self._mask_without(self._linear.on_boundary)
