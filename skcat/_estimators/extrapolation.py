"""What the formula of a logit model says of strata that its data lacked."""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._hypothesis.block import Block
from skcat._limits import FACTORED_PARAMETERS
from skcat._typing import Array, Sparse
from skcat.measures._functions import Function


def extrapolate(model: ConstraintFitter, codes: Array) -> Array:
    """The distribution of the last variable given all others, which are the strata.

    A row is NaN unless the model's formula and the fitted strata determine it.
    """
    fit = model.results_._fit
    seen, size = fit.hypothesis.strata, fit.data.shape[-1]
    strata = Strata.of(seen.shape, seen.axes, np.vstack([fit.data.codes, codes]))
    probabilities = np.full((len(strata), size), np.nan)
    if (block := _restate(model, strata)) is not None:
        (function,) = block.functions
        old = strata.locate(seen.cell_codes((), np.arange(len(seen))))
        table = fit.fitted.margins(Margins(seen, (seen.other_axes,))).reshape(-1, size)
        values = np.full((len(strata), size - 1), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            values[old] = function.value(table / table.sum(axis=1, keepdims=True))
        values = _extend(sparse.csr_array(block.design), values.ravel() - block.offset)
        values = (values + block.offset).reshape(len(strata), -1)
        rows = np.intersect1d(strata.locate(codes), np.flatnonzero(np.isfinite(values).all(axis=1)))
        probabilities[rows] = _invert(function, values[rows])
    return probabilities[strata.locate(codes)]


def _restate(model: ConstraintFitter, strata: Strata) -> Block | None:
    """The model on more strata, if it is one formula for a full set of logits or the like."""
    fit = model.results_._fit
    saturated = replace(fit.hypothesis.saturated(), strata=strata, totals=np.ones(len(strata)))
    try:
        hypothesis = model._state(
            Study(fit.data, saturated, fit.scores, fit.settings.method)
        ).hypothesis
    except ValueError:  # A given design or offset has no rows for the new strata.
        return None
    if hypothesis.joint is not None or len(hypothesis.blocks) != 1:
        return None
    (block,) = hypothesis.blocks
    is_full = block.design.shape[0] == len(strata) * (fit.data.shape[-1] - 1)
    is_plain = not block.pooled and len(block.functions) == 1
    is_small = FACTORED_PARAMETERS.allows(block.design.shape[1])
    return block if is_full and is_plain and is_small else None


def _extend(design: Sparse, values: Array) -> Array:
    """design β, where the finite `values` fix β; NaN in rows that they leave open."""
    known = np.flatnonzero(np.isfinite(values))
    lengths = np.sqrt(design[known].power(2).sum(axis=0))
    design = sparse.csr_array(design @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)))
    spread, vectors = np.linalg.eigh((design[known].T @ design[known]).toarray())
    kept = spread > 1e-11 * spread.max(initial=0.0)
    params = vectors[:, kept] @ (
        vectors[:, kept].T @ (design[known].T @ values[known]) / spread[kept]
    )
    # One arbitrary direction in the null space moves every row that any would.
    probe = vectors[:, ~kept] @ (np.sqrt(np.arange((~kept).sum()) + np.pi) % 1 + 1)
    is_open = np.abs(design @ probe) > 1e-6 * abs(design).sum(axis=1)
    return np.where(is_open, np.nan, design @ params)


def _invert(function: Function, targets: Array) -> Array:
    """The distributions with these values, by Newton's method; NaN where there is none."""
    size = targets.shape[1] + 1
    logs = np.zeros((len(targets), size))
    waiting = np.arange(len(targets))
    for _ in range(200):
        table = special.softmax(logs[waiting], axis=1)
        error = targets[waiting] - function.value(table)
        slopes = function.jacobian(table) * table[:, None, :]
        is_far = np.abs(error).max(axis=1, initial=0.0) > 1e-10
        waiting, table, error, slopes = (each[is_far] for each in (waiting, table, error, slopes))
        if not len(waiting):
            break
        slopes -= slopes.sum(axis=2, keepdims=True) * table[:, None, :]
        step = (np.linalg.pinv(slopes[:, :, 1:]) @ error[:, :, None])[:, :, 0]
        logs[waiting, 1:] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1.0)
    probabilities = special.softmax(logs, axis=1)
    probabilities[waiting] = np.nan
    return probabilities
