"""Maximum likelihood for loglinear models: closed forms, Newton's method, proportional fitting.

On the boundary the fit is the extended estimate of Fienberg and Rinaldo (2012).
"""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.tree.junction_tree import Tree
from skcat._cells.tree.product import Product
from skcat._fitting.solution import Solution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import Design, TensorDesign
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.ipf import TargetMargin, rake
from skcat._numerics.line_search import ROUNDING, halvings
from skcat._numerics.linear_algebra import divide
from skcat._numerics.settings import LOG_RANGE, Settings
from skcat._typing import Array

# Newton's method stops when the gain in G² that is left is this share of tol times the least
# count, or, as rounding keeps it from zero, this share of the total.
_GAIN_LEFT = 1e-3
_GAIN_FLOOR = 1e-22
# A step that gains less than this share of the least count leaves the information as it was.
_SAME_INFORMATION = 1e-6


class ComponentFit(NamedTuple):
    values: Array
    solver: str
    converged: bool = True
    n_iter: int = 1


def fit_loglinear(
    hypothesis: Hypothesis,
    counts: Counts,
    settings: Settings,
    start: Distribution | None = None,
    smoothing: float = 0.0,
) -> Solution:
    """Fit each component to its own margin, to which `smoothing` adds an even spread."""
    # Each component reads a few columns, and bincount would copy read-only weights every time.
    counts = Counts(np.asfortranarray(counts.codes), counts.values.copy())
    components = [component for power, component in hypothesis.components if power > 0]
    fits = []
    for component in components:
        table = component.space.tabulate(counts)
        if smoothing:
            table += smoothing * component.allowed / component.allowed.sum()
        guess = (
            None if start is None or component.design is None else start.margins(component.space)
        )
        fits.append(fit_component(component, table, settings, guess))
    strata = components[0].space.strata
    shape = hypothesis.shape
    split = len(components) > 1 and isinstance(hypothesis.joint, Hierarchy)
    tree = hypothesis.joint.tree if split else Tree(components[0].space.axes, (-1,))  # type: ignore[union-attr]
    tables = [
        fit.values.reshape(len(strata), *(shape[axis] for axis in axes))
        for fit, axes in zip(fits, tree.cliques, strict=True)
    ]
    slowest = max(fits, key=lambda fit: (fit.solver != "closed form", fit.n_iter))
    converged = all(fit.converged for fit in fits)
    fitted = Distribution(shape, product=Product(strata, tree, tables))
    return Solution(hypothesis, fitted, slowest.solver, converged, slowest.n_iter)


def fit_component(
    component: LoglinearComponent, counts: Array, settings: Settings, start: Array | None = None
) -> ComponentFit:
    """Fit one component to its counts, on the cells that it does not send to zero."""
    design = component.design
    occupied = counts > 0
    if design is None:
        return ComponentFit(counts, "closed form")
    if isinstance(design, TensorDesign) and not FACTORED_PARAMETERS.allows(design.n_params):
        # Without a factorisation there is no rank, so only a fit with no zeros can be reported.
        positive = component.allowed.all() and not design.implied_zeros(occupied).any()
        if positive and settings.solver != "newton":
            return _proportional_fit(design, counts, component.allowed, settings)
    support = facial_set(component, occupied)
    if settings.solver == "ipf" and isinstance(design, TensorDesign):
        return _proportional_fit(design, counts, support, settings)
    return newton(
        component.basis_on(support).design, component.offset, counts, support, settings, start
    )


def _expected(logs: Array, support: Array, groups: Array | None, counts: Array) -> Array:
    """The expected counts: exp(logs) on the support, with each group scaled to its total.

    They may overwrite `logs`, since making a large table takes as long as computing it.
    """
    if groups is None:
        np.exp(logs.clip(*LOG_RANGE, out=logs), out=logs)
        return logs if support.all() else np.multiply(logs, support, out=logs)
    highest = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(highest, groups[support], logs[support])
    shares = np.exp((logs - highest[groups]).clip(*LOG_RANGE)) * support
    return shares * divide(np.bincount(groups, counts), np.bincount(groups, shares))[groups]


def newton(
    design: Design,
    offset: Array | float,
    counts: Array,
    support: Array,
    settings: Settings,
    start: Array | None,
) -> ComponentFit:
    """Newton's method with step halving, for a design of full rank on `support`."""
    occupied = np.flatnonzero(counts != 0)
    observed = counts[occupied]
    has_offset = np.any(offset)

    def evaluate(params: Array) -> tuple[Array, float]:
        logs = design.apply(params) + offset if has_offset else design.apply(params)
        fitted = _expected(logs, support, design.groups, counts)
        return fitted, float(observed @ np.log(fitted.take(occupied) / observed) - fitted.sum())

    if not design.n_params:
        return ComponentFit(evaluate(np.zeros(0))[0], "closed form")
    total = observed.sum()
    least = observed.min()
    if start is None or (support & (start == 0)).any():
        start = counts + min(0.5 * least, total / np.count_nonzero(support))
    params = design.project(start * support, np.log(np.where(support, start, 1.0)) - offset)
    fitted, likelihood = evaluate(params)
    enough = max(_GAIN_LEFT * settings.tol * least, _GAIN_FLOOR * total)
    gain_left = np.inf
    for iteration in range(1, settings.max_iter + 1):
        if gain_left > _SAME_INFORMATION * least:
            solve = design.solver(fitted)
        score = design.totals(counts - fitted)
        step = solve(score)
        gain_left = abs(float(score @ step))
        settings.report("newton", iteration, gain_left)
        for shortened in halvings(step):
            trial, trial_likelihood = evaluate(params + shortened)
            if trial_likelihood >= likelihood - ROUNDING * abs(likelihood):
                break
        else:
            break
        params = params + shortened
        fitted = trial
        likelihood = trial_likelihood
        if gain_left <= enough:
            return ComponentFit(fitted, "newton", True, iteration)
    return ComponentFit(fitted, "newton", False, iteration)


def _proportional_fit(
    design: TensorDesign, counts: Array, support: Array, settings: Settings
) -> ComponentFit:
    """Iterative proportional fitting to the sufficient margins."""
    table = counts.reshape(design.shape)
    margins = [
        TargetMargin.of_table(table, tuple(set(range(table.ndim)).difference(generator)))
        for generator in design.generators
    ]
    raked = rake(support.reshape(design.shape), margins, settings)
    return ComponentFit(raked.values.ravel(), "ipf", raked.converged, raked.n_iter)
