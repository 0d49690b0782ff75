"""Normalised scores and strengths by the delta method, and when chi-square tests do not apply."""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._inference.fit import Fit
from skcat._nonlinear.fit import MultiplicativeSolution
from skcat._results.reported import Estimates
from skcat._typing import Array, Sparse


class NormalisedParameters:
    """The parameters as a hypothesis states them, from those of its `linear` form at the fit."""

    def __init__(self, fit: Fit, linear: Estimates) -> None:
        assert isinstance(fit.solution, MultiplicativeSolution)
        self._linear, joint = linear, fit.hypothesis.joint
        sizes = [0 if joint is None else joint.n_params]
        sizes += [block.design.shape[1] for block in fit.hypothesis.blocks]
        ends = np.cumsum([0, *sizes])
        self._parts = [
            (slice(*ends[number : number + 2]), fit.solution.tangents.get(number))
            for number, size in enumerate(sizes)
            if size
        ]

    @cached_property
    def _slopes(self) -> Sparse:
        parts = [
            sparse.eye_array(span.stop - span.start) if tangent is None else tangent.slopes
            for span, tangent in self._parts
        ]
        return sparse.csr_array(sparse.block_diag([sparse.csr_array(part) for part in parts]))

    def _gather(self, of_linear: str, of_tangent: str) -> Array:
        return np.concatenate(
            [
                getattr(self._linear, of_linear)[span]
                if tangent is None
                else getattr(tangent, of_tangent)
                for span, tangent in self._parts
            ]
        )

    @cached_property
    def on_boundary(self) -> Array:
        return self._gather("on_boundary", "unknown")

    @cached_property
    def unidentified(self) -> Array:
        return self._touched_by(self._linear.unidentified) & ~self.on_boundary

    def _touched_by(self, marked: Array) -> Array:
        return abs(self._slopes) @ marked.astype(float) > 0

    @property
    def _mask(self) -> Array:
        return np.where(self.on_boundary | self.unidentified, np.nan, 1.0)

    @cached_property
    def values(self) -> Array:
        return self._gather("values", "params") * self._mask

    @cached_property
    def matrix(self) -> Array:
        linear = self._linear.matrix
        mask = np.where(self._touched_by(np.isnan(linear.diagonal())), np.nan, self._mask)
        return self._slopes @ (self._slopes @ np.nan_to_num(linear)).T * np.outer(mask, mask)

    @property
    def variances(self) -> Array:
        return np.maximum(self.matrix.diagonal(), 0.0)
