"""Diagnostics of a latent fit: local maxima, identification, empty classes and the boundary."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.completions import codes_of_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._formula.terms import INTERCEPT
from skcat._inference.fit import Fit
from skcat._latent.augmented import augmented_fit, plain_asymptotics
from skcat._latent.covariates import patterns_of
from skcat._latent.e_steps.general import ListedEStep
from skcat._limits import LimitError
from skcat._numerics.boundary import typical_count
from skcat._results.diagnostics import Diagnostic, listing
from skcat._results.diagnostics import diagnose as diagnose_plain_fit
from skcat._results.reported import ReportedParameters
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat.exceptions import BoundaryWarning, DataWarning

# No message names more cells than this.
_MOST_NAMED = 6
# A class with less than this share of one individual is empty.
_EMPTY_CLASS = 0.01


def n_starts_at_best(fit: Fit) -> int:
    losses = fit.solution.losses
    return losses.count(losses[0]) if losses else 0


def diagnose_latent(
    fit: Fit, reported: ReportedParameters, thorough: bool = False
) -> Iterator[Diagnostic]:
    """A singular information matrix is checked for only in a small model, or if `thorough`."""
    if not fit.solution.converged:
        yield from diagnose_plain_fit(fit, reported)
        return
    if n_starts_at_best(fit) == 1 and fit.settings.n_init > 1:
        yield Diagnostic(
            f"Only 1 of {fit.settings.n_init} starts reached the best maximum, so there may be a "
            "better one. Raise n_init until several agree.",
            ConvergenceWarning,
        )
    hypothesis = plain_asymptotics(fit).hypothesis
    is_small = ListedEStep.suits(hypothesis.network, hypothesis.widen(fit.counts.codes))
    checks_information = thorough or is_small
    if empty := list(_empty_classes(fit)):
        yield from empty
    elif separated := list(_separation(fit, reported)):
        yield from separated
        # The likelihood is flat along an infinite coefficient, which needs no second warning.
        checks_information = False
    with suppress(LimitError):
        yield from _not_identified(fit, reported, checks_information)
    yield from _empty_margins(fit)
    yield from _boundary(fit, reported)


def _not_identified(
    fit: Fit, reported: ReportedParameters, checks_information: bool
) -> Iterator[Diagnostic]:
    asymptotics = plain_asymptotics(fit)
    identified, free = asymptotics.rank
    if identified < free:
        message = (
            f"The model is not identified: the data can tell apart only {identified} of its "
            f"{free} free parameters, and df_model counts those."
        )
    elif checks_information and asymptotics.covariance.null_space is not None:
        message = "The model is not identified at this estimate: the likelihood is flat there."
    else:
        return
    if names := reported.names_where("unidentified"):
        message += f" The unidentified parameters are NaN: {listing(names)}."
    remedy = "Use fewer classes, or more items or constraints."
    if asymptotics.hypothesis.marked:
        remedy = "Let the gaps depend on fewer variables, or see stats.bounds."
    yield Diagnostic(f"{message} {remedy}", DataWarning)


def _empty_classes(fit: Fit) -> Iterator[Diagnostic]:
    augmented = augmented_fit(fit)
    hypothesis = plain_asymptotics(fit).hypothesis
    empty = {}
    for axis in hypothesis.latent_axes:
        sizes = augmented.fitted.margins(Margins(Strata.none(augmented.data.shape), ((axis,),)))
        is_empty = sizes < _EMPTY_CLASS * min(typical_count(fit.counts.values), 1.0)
        empty[axis] = np.flatnonzero(is_empty).tolist()
    described = [augmented.data.describe_cell([k], [axis]) for axis in empty for k in empty[axis]]
    if not described:
        return
    if not hypothesis.is_chain or set.intersection(*map(set, empty.values())):
        yield Diagnostic(
            f"A class is empty: the fit puts nobody in {listing(described)}, so its probabilities "
            "mean nothing. Use fewer classes, or raise n_init.",
            BoundaryWarning,
        )
    elif hypothesis.has_covariates:
        # Without covariates this is an ordinary boundary, as when everyone starts in one state.
        yield Diagnostic(
            f"A class is empty at some waves: the fit puts nobody in {listing(described)}. The "
            "logits of being in it then are infinite, and so NaN.",
            BoundaryWarning,
        )


def _separation(fit: Fit, reported: ReportedParameters) -> Iterator[Diagnostic]:
    """Logit coefficients that are infinite (Albert and Anderson 1984)."""
    if (patterns := patterns_of(fit.data)) is None:
        return
    asymptotics = plain_asymptotics(fit)
    network = asymptotics.hypothesis.network
    involved: set[str] = set()
    for number, factor in enumerate(network.factors):
        involved |= factor.separating_terms(asymptotics.probabilities[network.cells(number)])
    if not (terms := [term for term in dict.fromkeys(patterns.terms) if term in involved]):
        return
    terms = [term for term in terms if term != INTERCEPT] or terms
    yield Diagnostic(
        f"The classes are separated by {listing(terms)}: at some of its values a class or a move "
        "never occurs. These coefficients are infinite, and so NaN: "
        f"{listing(reported.names_where('on_boundary'))}. Merge its rare levels, drop it, or use "
        "fewer classes. compare_lr_test can still test it.",
        BoundaryWarning,
    )


def _empty_margins(fit: Fit) -> Iterator[Diagnostic]:
    """Categories, and combinations that the model fits exactly, which nobody has."""
    asymptotics = plain_asymptotics(fit)
    if not asymptotics.observable.is_restricted:
        return
    shape = fit.data.shape
    possible = asymptotics.hypothesis.uniform_table
    observable = asymptotics.observable.uniform
    described: list[str] = []
    named: set[int] = set()
    for axes in sorted(asymptotics.hypothesis.observed_margins, key=len):
        margin = Margins(Strata.none(shape), (axes,))
        is_empty = (observable.margins(margin) == 0) & (possible.margins(margin) > 0)
        if is_empty.any() and named.isdisjoint(axes):
            named.update(axes)
            cells = codes_of_cells(np.flatnonzero(is_empty), [shape[axis] for axis in axes])
            described += [fit.data.describe_cell(codes, axes) for codes in cells[:_MOST_NAMED]]
    if described:
        yield Diagnostic(
            f"Nobody has {listing(described)}. These are fitted at 0, and the degrees of freedom "
            "leave them out.",
            BoundaryWarning,
        )


def _boundary(fit: Fit, reported: ReportedParameters) -> Iterator[Diagnostic]:
    asymptotics = plain_asymptotics(fit)
    marked = asymptotics.hypothesis.marked
    network = asymptotics.hypothesis.network
    is_zero = (
        asymptotics.observable.support
        & network.may_vanish
        & (asymptotics.probabilities == 0)
        & (network.contexts.sums(asymptotics.probabilities) > 0)
    )
    if not is_zero.any():
        return
    data = augmented_fit(fit).data
    described = []
    for number, factor in enumerate(network.factors):
        axes = factor.uses[0]
        n_given = factor.n_given
        cells = np.flatnonzero(is_zero[network.cells(number)])[:_MOST_NAMED]
        for codes in codes_of_cells(cells, [network.shape[axis] for axis in axes]):
            given = _describe(data, marked, axes[:n_given], codes)
            outcome = _describe(data, marked, axes[n_given:], codes[n_given:])
            described.append(f"P({outcome} | {given})" if given else f"P({outcome})")
    n_zeros = int(is_zero.sum())
    noun = "probability" if n_zeros == 1 else "probabilities"
    message = (
        f"The estimate is on the boundary, with {n_zeros:,} {noun} at 0: "
        f"{listing(described, n_zeros)}. Standard errors hold them fixed, and the degrees of "
        "freedom ignore them."
    )
    if fit.statement.labels is not None and (names := reported.names_where("on_boundary")):
        message += f" Parameters with no finite, unique estimate are NaN: {listing(names)}."
    yield Diagnostic(message, BoundaryWarning)


def _describe(data: TableData, marked: Axes, axes: Axes, codes: Array) -> str:
    """Values of variables, where those past the last of `data` are indicators of gaps."""
    return ", ".join(
        data.describe_cell([code], [axis])
        if axis < len(data.names)
        else f"{data.names[marked[axis - len(data.names)]]} {'missing' if code else 'seen'}"
        for axis, code in zip(axes, codes, strict=False)
    )
