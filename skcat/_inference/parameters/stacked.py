"""All of a fit's parameters: the joint part's, then each block's, with NaN where there is none."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._inference.asymptotics.on_tree import OnTree
from skcat._inference.covariance import (
    Covariance,
    Forms,
    TableCovariance,
    Term,
)
from skcat._inference.fit import Fit
from skcat._inference.parameters.joint import JointParameters
from skcat._inference.parameters.on_tree import TreeParameters
from skcat._inference.sandwich import Sandwich
from skcat._limits import LimitError
from skcat._numerics.linear_algebra import compact, dense, times
from skcat._typing import Array


class BlockParameters:
    """β = X⁺η for every block, as linear functions of the margins near the fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        hypothesis = fit.hypothesis
        constraints = constraints_of(hypothesis)
        self._features = constraints.features(fit.point)
        self._constraints = constraints.at_boundary(self._features)
        self._blocks = self._constraints.blocks[: len(hypothesis.blocks)]
        self._estimators = [block.split.estimator for block in self._blocks]
        starts = np.cumsum([0, *(block.design.shape[1] for block in self._blocks)])
        # Columns past a block's own stand for the logarithms of its empty margins.
        widths = [block.design.shape[1] for block in hypothesis.blocks]
        self._own = np.concatenate(list(map(np.arange, starts, starts[:-1] + widths)))
        pairs = zip(starts, self._estimators, strict=False)
        self._shared = np.concatenate([start + each.shared for start, each in pairs])
        self._correction = linalg.block_diag(*(each.correction for each in self._estimators))
        self.size = len(self._own)

    def _corrected(self, first: Array) -> Array:
        return (first - self._correction @ first[self._shared])[self._own]

    @property
    def values(self) -> Array:
        move = self._constraints.features(self._fit.fitted) - self._features
        first = []
        for block, estimator in zip(self._blocks, self._estimators, strict=True):
            values = block.values(self._features)
            if move.any():
                slopes = block.jacobian(self._features)
                values += times(slopes, move.reshape(block.n_batches, -1)).ravel()
            first.append(estimator.solve @ values)
        return self._corrected(np.concatenate(first))

    @property
    def unknown(self) -> Array:
        return ~np.concatenate([each.estimable for each in self._estimators])[self._own]

    @cached_property
    def _forms(self) -> Forms:
        rows = []
        for block, estimator in zip(self._blocks, self._estimators, strict=True):
            slopes = self._constraints.forms(block.jacobian(self._features))
            rows.append(sparse.csr_array(compact(estimator.solve) @ slopes))
        return Forms(self._constraints.margins, compact(sparse.vstack(rows, format="csr")))

    @cached_property
    def _covariance(self) -> Covariance:
        return self._covariance_under(self._fit.covariance)

    def _covariance_under(self, table: TableCovariance) -> Covariance:
        return table.of(self._forms).corrected(self._correction, self._shared)

    def variances_under(self, table: TableCovariance) -> Array:
        """The variances, if the fitted table had this covariance."""
        return self._covariance_under(table).diagonal()[self._own]

    @property
    def variances(self) -> Array:
        return self._covariance.diagonal()[self._own]

    @property
    def matrix(self) -> Array:
        return self._covariance.matrix()[np.ix_(self._own, self._own)]

    @property
    def unidentified(self) -> Array:
        """Parameters that equally likely tables move by more than their standard errors."""
        if self._fit.covariance.null_space is None:
            return np.zeros(self.size, dtype=bool)
        margins, weights = self._forms
        forms = Forms(margins, self._corrected(dense(weights)))
        return self._fit.asymptotics.is_unidentified(forms, self._fit.covariance)

    def loadings(self, term: Term) -> Array:
        return self._corrected(dense(term.loadings(self._forms, self._fit.covariance.table)))

    def deviations(self, sandwich: Sandwich) -> Array:
        """Each parameter's deviations under a sandwich, a row a parameter."""
        return self._corrected(sandwich.deviations(self._forms).T)


class Parameters:
    """Vectors and a matrix over all the parameters, computed on first use."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._groups: list[JointParameters | BlockParameters] = []
        if fit.hypothesis.joint is not None:
            on_tree = isinstance(fit.asymptotics, OnTree)
            self._groups.append((TreeParameters if on_tree else JointParameters)(fit))
        if fit.hypothesis.blocks:
            self._groups.append(BlockParameters(fit))

    def _stacked(self, part: str) -> Array:
        return np.concatenate([np.zeros(0), *(getattr(group, part) for group in self._groups)])

    @cached_property
    def on_boundary(self) -> Array:
        """Parameters that empty cells or a dependent design leave without an estimate."""
        return self._stacked("unknown") > 0

    @cached_property
    def unidentified(self) -> Array:
        """Parameters along which the likelihood of incomplete data is flat."""
        with suppress(LimitError):
            if self._fit.asymptotics.may_be_unidentified:
                return (self._stacked("unidentified") > 0) & ~self.on_boundary
        return np.zeros(len(self.on_boundary), dtype=bool)

    @property
    def _mask(self) -> Array:
        return np.where(self.on_boundary | self.unidentified, np.nan, 1.0)

    @cached_property
    def values(self) -> Array:
        return self._stacked("values") * self._mask

    @cached_property
    def variances(self) -> Array:
        return self._stacked("variances") * self._mask

    @cached_property
    def matrix(self) -> Array:
        matrix = linalg.block_diag(np.zeros((0, 0)), *(group.matrix for group in self._groups))
        if len(self._groups) == 2:
            term = self._fit.covariance.terms[0]
            joint, blocks = (group.loadings(term) for group in self._groups)
            matrix[: len(joint), len(joint) :] = joint @ blocks.T
            matrix[len(joint) :, : len(joint)] = blocks @ joint.T
        return matrix * np.outer(self._mask, self._mask)
