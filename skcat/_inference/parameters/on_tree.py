"""Parameters of a hierarchical model that was fitted on its junction tree."""

from functools import cached_property

import numpy as np

from skcat._hypothesis.loglinear.cliques import cliques_of
from skcat._hypothesis.loglinear.designs import Basis
from skcat._inference.covariance import Term, check_covariance_size
from skcat._inference.fit import Fit
from skcat._inference.parameters.joint import JointParameters
from skcat._typing import Array


class TreeParameters(JointParameters):
    """A decomposable model's values keep their closed forms, which serve any number of them."""

    def __init__(self, fit: Fit) -> None:
        joint = fit.hypothesis.hierarchy
        self._fit = fit
        self._cliques = cliques_of(joint)
        self.size = joint.n_params
        self._components = []
        if self._cliques.is_decomposable:
            self._add_components()

    @cached_property
    def _table(self) -> Array:
        return self._fit.fitted.margins(self._cliques.margins)

    @cached_property
    def _basis(self) -> Basis:
        return self._cliques.basis_on(self._table > 0)

    def _lifted(self, reduced: Array) -> Array:
        return reduced if self._basis.lift is None else self._basis.lift @ reduced

    @property
    def values(self) -> Array:
        if self._components:
            return super().values
        logs = self._cliques.log_potentials(self._table)
        return self._lifted(self._basis.design.project((self._table > 0) * 1.0, logs))

    @property
    def unknown(self) -> Array:
        return super().unknown if self._components else np.asarray(self._basis.null.any(axis=1))

    def loadings(self, term: Term) -> Array:
        return self._lifted(term.factor)

    @property
    def variances(self) -> Array:
        return np.square(self.loadings(self._fit.covariance.terms[0])).sum(axis=1)

    @property
    def matrix(self) -> Array:
        check_covariance_size(self.size)
        root = self.loadings(self._fit.covariance.terms[0])
        return root @ root.T
