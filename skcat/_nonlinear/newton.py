"""Fit one predictor to counts in its own cells, by Newton's method from several starts.

The likelihood may have several maxima, or be highest at infinity. Where the linear terms alone
send cells to zero, that is an estimate on the boundary, as for a loglinear model. Where scores or
strengths must grow without end, there is no estimate: the fit *runs off*.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts
from skcat._cells.margins import Margins
from skcat._fitting.loglinear import fit_piece
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import Piece
from skcat._likelihood.observations import Observations
from skcat._nonlinear.predictor import Predictor, gram, reduced_root
from skcat._nonlinear.tangent import Tangent
from skcat._numerics import sqp
from skcat._numerics.linear_algebra import dense
from skcat._numerics.objective import ConstraintExpansion, Expansion
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._typing import Array

# The fit of the linear terms is only a start, and need not be close.
_ROUGH = Settings(tol=1e3, max_iter=20)
# An empty cell is vanishing if it has less than this share of the total, and a step of scoring
# would still lower its log by this much.
_TINY, _FALLING = 1e-9, 1e-3
# A start that stalls with a term adding more than this to some log was running off.
FAR = 10.0
# Losses within this share of the total are those of one maximum.
_TIE = 1e-9
# Further starts if none has converged. One start may run off although the maximum is finite.
_RESCUES = 4


class Attempt(NamedTuple):
    """Where one start ended. `table` is zero outside the cells that `inner` predicts."""

    predictor: Predictor
    inner: Predictor
    params: Array
    table: Array
    loss: float
    n_iter: int
    converged: bool
    runs_off: bool

    def tangent(self) -> Tangent:
        params = self.inner.normalised(self.params, self.table[self.table > 0])
        return Tangent(self.predictor, self.inner, params, self.table, self.runs_off)


def fully_classified(space: Margins, counts: Array) -> Observations:
    nobody = Counts(np.zeros((0, len(space.shape)), dtype=np.intp), np.zeros(0))
    return Observations(space, counts, nobody)


def fit_predictor(
    predictor: Predictor, allowed: Array, data: Observations, settings: Settings
) -> list[Attempt]:
    """Every start's end, best first. One that runs off may beat all that converge."""
    fitter, rng = _Fitter(predictor, allowed, data, settings), np.random.default_rng(settings.seed)
    attempts = [fitter.attempt(rng if start else None) for start in range(settings.n_init)]
    for _ in range(_RESCUES):
        is_lost = sum(each.runs_off for each in attempts) > _RESCUES
        if is_lost or any(a.converged or a.n_iter >= settings.max_iter for a in attempts):
            break
        attempts.append(fitter.attempt(rng))
    return best_first(attempts, fitter.total)


def best_first(attempts: list[Attempt], total: float) -> list[Attempt]:
    """Of those that tie for the best, the earliest that converged leads, whatever the rounding."""
    least = min(attempt.loss for attempt in attempts) + _TIE * total
    return sorted(attempts, key=lambda each: (max(each.loss, least), not each.converged))


def lasting_cells(predictor: Predictor, piece: Piece, occupied: Array) -> Array:
    """The cells that neither the linear terms nor one parameter of another term can empty."""
    lasting = facial_set(piece, occupied)
    for term in predictor.terms:
        lasting = lasting & ~term.emptied(occupied)
    return lasting


def can_empty(predictor: Predictor, params: Array) -> bool:
    pairs = zip(predictor.terms, predictor.spans, strict=True)
    return all(term.can_empty(params[span], predictor.known[span]) for term, span in pairs)


class _Problem:
    """The Poisson likelihood on the cells of `support`, for `sqp`."""

    def __init__(self, predictor: Predictor, data: Observations, support: Array) -> None:
        self.support, self.predictor = support, predictor.on(support)
        self.total = float(data.complete.sum() + data.partial.values.sum())
        self._data = data.on(support) if len(data.partial.values) else None
        self._counts = data.complete[support]
        self._logs = np.log(np.where(self._counts > 0, self._counts, 1.0))

    def table(self, params: Array) -> Array:
        return np.exp(self.predictor.logs(params).clip(*LOG_RANGE))

    def _loss(self, table: Array) -> float:
        loss = float(self._counts @ (self._logs - np.log(table)) + table.sum() - self.total)
        return loss if self._data is None else loss + self._data.partial_loss(table)

    def evaluate(self, params: Array) -> tuple[float, Array]:
        return self._loss(self.table(params)), np.zeros(0)

    def expand(self, params: Array) -> Expansion:
        table, jacobian = self.table(params), self.predictor.jacobian(params)
        root = reduced_root(gram(jacobian, table))[:, : self.predictor.rank]
        residuals = (self._counts if self._data is None else self._data.completed(table)) - table

        def hessian(multipliers: Array) -> Array:
            lost = self.predictor.curvature(params, residuals)
            if self._data is not None:
                # What the gaps withhold: the variance of the cell within each partial row.
                rows = self._data.observed_information(table).rows
                lost += gram(jacobian, table * self._data.score(table))
                lost -= gram(dense(sparse.csr_array(rows * table) @ jacobian))
            return np.eye(root.shape[1]) - root.T @ lost @ root

        return Expansion(
            loss=self._loss(table),
            root=root,
            score=root.T @ (jacobian.T @ residuals),
            hessian=hessian,
            log_change=lambda step: jacobian @ (root @ step),
            constraints=ConstraintExpansion.none(root.shape[1]),
        )

    def tiny_cells(self, table: Array) -> Array:
        return (table < _TINY * self.total) & (self._counts == 0)


class _Fitter:
    def __init__(
        self, predictor: Predictor, allowed: Array, data: Observations, settings: Settings
    ) -> None:
        self._predictor, self._data = predictor, data
        # A looser tolerance would stop a fit before it shows that it is running off.
        self._settings = replace(settings, tol=min(settings.tol, Settings.tol))
        self._piece = Piece(data.space, predictor.linear_design, allowed)
        self._observed = data.completed(allowed.astype(float))
        self._expected = fit_piece(self._piece, self._observed, _ROUGH).values
        lasting = lasting_cells(predictor, self._piece, self._observed > 0)
        self._problem = _Problem(predictor, data, lasting)
        self.total = self._problem.total

    @cached_property
    def _wider_problem(self) -> _Problem:
        """With only those cells left out that the linear terms empty."""
        return _Problem(self._predictor, self._data, self._expected > 0)

    def attempt(self, rng: np.random.Generator | None) -> Attempt:
        terms, problem = self._predictor.terms, self._problem
        of_terms = [term.start(self._observed, self._expected, rng) for term in terms]
        end = self._descend(problem, self._start(problem, of_terms))
        if not end.converged and len(self._data.partial.values):
            end = self._without_tiny_cells(problem, end)
        if not can_empty(end.inner, end.params) and self._expected[end.table == 0].any():
            end = self._descend(self._wider_problem, self._start(self._wider_problem, of_terms))
        return end

    def _start(self, problem: _Problem, of_terms: list[Array]) -> Array:
        return problem.predictor.completed(of_terms, self._expected[problem.support])

    def _without_tiny_cells(self, problem: _Problem, end: Attempt) -> Attempt:
        """With gaps, only the fit tells which cells the linear terms empty."""
        occupied = problem.support.copy()
        occupied[problem.support] = ~problem.tiny_cells(end.table[problem.support])
        lasting = lasting_cells(self._predictor, self._piece, occupied) & problem.support
        if np.array_equal(lasting, problem.support):
            return end
        return self._descend(_Problem(self._predictor, self._data, lasting), end.params)

    def _descend(self, problem: _Problem, start: Array) -> Attempt:
        end, inner = sqp.minimise(problem, start, self._settings), problem.predictor
        own, table = problem.table(end.params), np.zeros(len(problem.support))
        table[problem.support] = own
        converged, runs_off = end.converged, False
        if end.n_iter < self._settings.max_iter and not _is_isolated(problem, end, own):
            is_far = inner.reach(inner.normalised(end.params, own)) > FAR
            runs_off = bool(is_far or problem.tiny_cells(own).any())
        converged &= not runs_off
        return Attempt(
            self._predictor, inner, end.params, table, end.loss, end.n_iter, converged, runs_off
        )


def _is_isolated(problem: _Problem, end: sqp.Result, table: Array) -> bool:
    """Whether the score vanishes because this is a maximum, and not because cells do."""
    if end.stationary is None:
        return False
    local = end.stationary.expansion
    is_falling = problem.tiny_cells(table) & (local.log_change(local.score) < -_FALLING)
    return len(local.score) == problem.predictor.rank and not is_falling.any()
