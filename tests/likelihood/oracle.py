"""Incomplete tables by brute force: a general optimiser, differences and dense matrices."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from skcat import SupplementedMarginsModel


def jacobian(function, point):
    """By the complex step, which is exact to rounding."""
    steps = 1e-30j * np.eye(len(point))
    return np.column_stack([np.imag(function(point + step)) * 1e30 for step in steps])


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in steps]) / (2 * step)


class Sample:
    """Distinct rows of codes, in which -1 is a gap. With strata, they are the first variable."""

    def __init__(self, codes, shape, stratified=False, allowed=None):
        codes = codes[(codes[:, int(stratified) :] >= 0).any(axis=1)]
        self.codes, self.counts = np.unique(codes, axis=0, return_counts=True)
        self.shape, self.stratified = shape, stratified
        self.names = list(("sabcde" if stratified else "abcde")[: len(shape)])
        self.allowed = np.ones(shape, dtype=bool) if allowed is None else allowed
        self.cells = np.argwhere(self.allowed)
        rows = self.codes[:, None]
        self.incidence = ((rows == self.cells) | (rows < 0)).all(axis=2) * 1.0
        self.strata = np.eye(shape[0] if stratified else 1)[self.cells[:, 0] * stratified].T
        self.row_strata = self.codes[:, 0] * stratified
        self.totals = np.bincount(self.row_strata, self.counts)

    @property
    def frame(self):
        return pd.DataFrame(self.codes, columns=self.names).where(self.codes >= 0).astype("Int64")

    def options(self):
        return {
            "categories": {n: list(range(k)) for n, k in zip(self.names, self.shape, strict=True)},
            "strata": ["s"] if self.stratified else None,
            "structural_zeros": None if self.allowed.all() else ~self.allowed,
        }

    def fit(self, model=None, **options):
        wrapper = SupplementedMarginsModel(model, **self.options(), **options)
        return wrapper.fit(self.frame, sample_weight=self.counts)

    def table(self, cells):
        table = np.zeros(self.shape, dtype=cells.dtype)
        table[self.allowed] = cells
        return table

    def kernel(self, cells):
        """The Poisson log-likelihood, less a constant."""
        return self.counts @ np.log(self.incidence @ cells) - cells.sum()

    def completed(self, cells):
        return cells * (self.counts / (self.incidence @ cells) @ self.incidence)

    def em(self, n_steps=2000):
        cells = np.ones(len(self.cells))
        for _ in range(n_steps):
            cells = self.completed(cells)
        return cells

    def patterns(self):
        """For each pattern in each stratum: the stratum, its sums of cells, and their counts."""
        keys = np.column_stack([self.row_strata, self.codes >= 0])
        for key in np.unique(keys, axis=0):
            stratum, seen = key[0], key[1:] > 0
            inside = self.strata[stratum] > 0
            levels = np.unique(self.cells[inside][:, seen], axis=0)[:, None]
            rows = (keys == key).all(axis=1)
            counts = (levels == self.codes[rows][:, seen]).all(axis=2) @ self.counts[rows]
            yield stratum, (levels == self.cells[:, seen]).all(axis=2) * inside * 1.0, counts

    def observed_information(self, cells):
        return self.incidence.T * (self.counts / (self.incidence @ cells) ** 2) @ self.incidence

    def expected_information(self, cells):
        return sum(
            counts.sum() / self.totals[stratum] * (sums.T / (sums @ cells)) @ sums
            for stratum, sums, counts in self.patterns()
        )


def draw(rng, probabilities, size, missing, stratified=False):
    """Gaps grow likelier with the first response, whenever that is itself observed."""
    shape, first = probabilities.shape, int(stratified)
    cells = rng.choice(probabilities.size, size, p=probabilities.ravel() / probabilities.sum())
    codes = np.column_stack(np.unravel_index(cells, shape))
    seen = rng.random(size) > missing
    chance = missing * np.where(seen, 0.7 + 0.6 * codes[:, first] / (shape[first] - 1), 1.0)
    gaps = rng.random(codes.shape) < chance[:, None]
    gaps[:, :first], gaps[:, first] = False, ~seen
    return Sample(np.where(gaps, -1, codes), shape, stratified, probabilities > 0)


class Oracle:
    """The model link(table) = design β for a sample."""

    def __init__(self, sample, link, design, poisson=False):
        self.sample, self.design, self.poisson = sample, design, poisson
        self.link = lambda cells: link(sample.table(cells))
        self.contrasts = linalg.null_space(design.T).T

    def params(self, cells):
        return np.linalg.pinv(self.design) @ self.link(cells)

    def constraints(self, cells):
        totals = [] if self.poisson else self.sample.strata @ cells / self.sample.totals - 1
        return np.append(self.contrasts @ self.link(cells), totals)

    def maximise(self, start):
        """The fitted cells, or None if the optimiser ends away from the model."""
        sample, total = self.sample, self.sample.counts.sum()
        constraints = {
            "type": "eq",
            "fun": lambda logs: self.constraints(np.exp(logs)),
            "jac": lambda logs: jacobian(self.constraints, np.exp(logs)) * np.exp(logs),
        }
        found = optimize.minimize(
            lambda logs: (sample.kernel(start) - sample.kernel(np.exp(logs))) / total,
            np.log(start),
            jac=lambda logs: (np.exp(logs) - sample.completed(np.exp(logs))) / total,
            method="SLSQP",
            bounds=[(-25, 15)] * len(start),
            constraints=[constraints] if self.constraints(start).size else [],
            options={"ftol": 1e-14, "maxiter": 400},
        )
        cells = np.exp(found.x)
        return cells if np.abs(self.constraints(cells)).max(initial=0) < 1e-9 else None

    def tangent(self, cells):
        if not self.constraints(cells).size:
            return np.eye(len(cells))
        return linalg.null_space(jacobian(self.constraints, cells))

    def hessian(self, cells):
        """Minus the Hessian of the Lagrangian by the cells, from differences of its gradient."""
        score = self.sample.completed(cells) / cells - 1
        multipliers = np.linalg.lstsq(jacobian(self.constraints, cells).T, score, rcond=None)[0]

        def gradient(logs):
            m = np.exp(logs)
            return multipliers @ jacobian(self.constraints, m) - self.sample.completed(m) / m

        return differences(gradient, np.log(cells)) / cells[:, None]

    def covariance(self, cells, information):
        tangent = self.tangent(cells)
        return tangent @ np.linalg.solve(tangent.T @ information @ tangent, tangent.T)

    def delta(self, function, cells, covariance):
        slopes = jacobian(function, cells)
        return slopes @ covariance @ slopes.T

    def least_squares(self, cells, information):
        """β, its covariance and the Wald statistic, from an unconstrained estimate."""
        slopes = jacobian(self.link, cells)
        free = np.eye(len(cells)) if self.poisson else linalg.null_space(self.sample.strata)
        spread = slopes @ free @ np.linalg.solve(free.T @ information @ free, free.T) @ slopes.T
        broken, cross = self.contrasts @ self.link(cells), spread @ self.contrasts.T
        weights = np.linalg.inv(self.contrasts @ cross)
        solve = np.linalg.pinv(self.design)
        params = solve @ (self.link(cells) - cross @ weights @ broken)
        covariance = solve @ (spread - cross @ weights @ cross.T) @ solve.T
        return params, covariance, broken @ weights @ broken
