"""What the reader of a fit must be told: in warnings when it is made, and in its summary."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.counts import count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.diagnostics import find_small_strata, fragile_parameters, harmful_unmatched
from skcat._inference.fit import Fit
from skcat._inference.goodness import mcar_test
from skcat._limits import format_size
from skcat._results.as_regression import regression_remedy
from skcat._results.reported import Reported
from skcat._typing import Array, Axes
from skcat.exceptions import BoundaryWarning, DataWarning

_SHOWN = 6
# Up to this many cells, looking for a flat likelihood costs little beside the fit.
_QUICK_CHECK = 500
# A summary can afford to list this many.
_THOROUGH_CHECK = 100_000
# A stricter level would let a bias of two standard errors pass in silence too often.
_MCAR_LEVEL = 0.05


class Finding(NamedTuple):
    message: str
    category: type[Warning]


def listing(items: Sequence[str], total: int | None = None) -> str:
    more = (len(items) if total is None else total) - min(len(items), _SHOWN)
    return "; ".join(items[:_SHOWN]) + (f"; and {format_size(more)} more" if more > 0 else "")


def findings(fit: Fit, reported: Reported, thorough: bool = False) -> Iterator[Finding]:
    """Unless `thorough`, a costly search for unidentified parameters waits for a reason."""
    yield from _small_strata(fit)
    if fit.solution.runs_off:
        # The engine that found the divergence reports it, since it knows which terms diverge.
        return
    if not fit.solution.converged:
        yield Finding(
            f"The fit did not converge (iterations: {fit.solution.n_iter}), so its estimates and "
            "tests are not to be trusted. Raise max_iter or n_init, or simplify the model.",
            ConvergenceWarning,
        )
        return
    if fit.has_zeros and fit.statement.labels is not None:
        yield from _boundary(fit, reported)
    if fit.hypothesis.n_cells <= (_THOROUGH_CHECK if thorough else _QUICK_CHECK):
        yield from _short_errors(fit, reported)
    yield from _gaps_not_mcar(fit)
    yield from _unmatched_rows(fit)
    if fit.hypothesis.poisson and fit.n_blank:
        yield Finding(
            f"Rows that observe nothing are left out ({fit.n_blank:.10g} individuals). If they are "
            "events, then under Poisson sampling the expected counts and rates are too low by "
            f"{fit.n_blank / (fit.n_blank + fit.data.total):.1%}.",
            DataWarning,
        )
    worth_it = thorough or not fit.has_complete_cases or fit.n_positive <= _QUICK_CHECK
    if not (worth_it and fit.asymptotics.may_be_unidentified):
        return
    if names := reported.names_where("unidentified"):
        yield Finding(
            "The patterns of missing values do not identify these parameters, which have no "
            f"estimate or standard error: {listing(names)}. {_never_together(fit)}Fitted cells "
            "that depend on them are one of many equally likely solutions.",
            DataWarning,
        )


def _short_errors(fit: Fit, reported: Reported) -> Iterator[Finding]:
    if not (fragile := set(fragile_parameters(fit))):
        return
    labels = reported.labels
    pairs = zip(labels.names, labels.places, strict=True)
    if names := [name for name, place in pairs if place in fragile]:
        yield Finding(
            f"Empty cells make these standard errors too small: {listing(names)}. One more "
            "individual would raise them by a fifth or more. Test these parameters with "
            "compare_lr_test, not by their z values or intervals.",
            BoundaryWarning,
        )


def _gaps_not_mcar(fit: Fit) -> Iterator[Finding]:
    harm = fit.method.harm_unless_mcar(fit.likelihood)
    if harm and (pvalue := mcar_test(fit).pvalue) < _MCAR_LEVEL:
        yield Finding(
            f"Values do not seem to be missing completely at random (mcar_test: p = {pvalue:.2g}), "
            f"and {harm}.",
            DataWarning,
        )


def _unmatched_rows(fit: Fit) -> Iterator[Finding]:
    if not (n_unmatched := harmful_unmatched(fit)):
        return
    advice = (
        "Join it with a model of the association in a SimultaneousModel, and test it against "
        "that model alone by compare_lr_test."
    )
    if regression := regression_remedy(fit.data, fit.statement):
        call = regression
        if (
            fit.statement.measures[0].measure.name == "probabilities"
            and not fit.hypothesis.strata.axes
        ):
            call = 'Test equal margins by stats.stuart_maxwell(X, missing="available").'
        advice = (
            f"{call} That is valid if values are missing completely at random. If they are not, "
            f"keep this model. {advice}"
        )
    yield Finding(
        "The tests of fit are too small, and so are tests between such models: their p-values "
        "are too large, and the bootstrap does not mend them. The table is sparse, and "
        f"{n_unmatched:.0f} individuals lack an answer that nobody like them gave, so a model of "
        f"margins alone can fill their gaps to suit the hypothesis. {advice}",
        DataWarning,
    )


def _small_strata(fit: Fit) -> Iterator[Finding]:
    small = find_small_strata(fit.statement.hypothesis, fit.settings.method)
    if small is not None:
        regression = regression_remedy(fit.data, fit.statement)
        yield Finding(
            "The strata are too small for this model, so expect bias in its estimates, and "
            "standard errors that are too small. Each stratum has nuisance parameters of its own, "
            f"for which it needs about {small.wanted:,} individuals, and the median stratum has "
            f"{small.typical:.3g}. Merge the strata into fewer and larger ones, as by binning a "
            f"predictor. {regression or 'Or fit a logit model to one response at a time.'}",
            DataWarning,
        )


def _never_together(fit: Fit) -> str:
    seen = (fit.data.codes >= 0).astype(float)
    first, second = np.nonzero(np.triu(seen.T @ seen == 0, 1))
    pairs = [
        f"{fit.data.names[a]} and {fit.data.names[b]}" for a, b in zip(first, second, strict=True)
    ]
    return f"Never observed together: {listing(pairs)}. " if pairs else ""


def _boundary(fit: Fit, reported: Reported) -> Iterator[Finding]:
    names, lost = reported.names_where("on_boundary"), fit.df_nominal - fit.asymptotics.df_complete
    if not (names or lost):
        return
    message = f"The estimate is on the boundary. Fitted at zero: {_zeros(fit)}."
    if lost:
        message += (
            f" Tests use df = {format_size(fit.df_resid)} in place of the nominal "
            f"{format_size(fit.df_nominal)}."
        )
    if names:
        message += f" Parameters with no finite, unique estimate are NaN: {listing(names)}."
    yield Finding(message, BoundaryWarning)


def _zeros(fit: Fit) -> str:
    """The smallest margins that are fitted at zero, or else the cells."""
    data, found = fit.data, []
    explained: list[tuple[Axes, Array]] = []
    for margins in _suspects(fit):
        (axes,) = margins.axes
        codes = margins.cell_codes(np.flatnonzero(fit.point.margins(margins) == 0)[:1000])
        axes = tuple(sorted(margins.strata.axes + axes))
        new = np.ones(len(codes), dtype=bool)
        for earlier, cells in [*explained, (tuple(range(len(data.names))), data.zeros[:1000])]:
            if set(earlier) <= set(axes):
                equal = codes[:, None, list(earlier)] == cells[None, :, list(earlier)]
                new &= ~equal.all(axis=2).any(axis=1)
        if new.any():
            explained.append((axes, codes[new]))
            kind = "cell" if len(axes) == len(data.names) else "margin"
            found += [f"{kind} ({data.describe_cell(row[list(axes)], axes)})" for row in codes[new]]
        if len(found) > _SHOWN:
            return "; ".join(found[:_SHOWN]) + "; and others"
    return "; ".join(found) or f"{format_size(fit.hypothesis.n_cells - fit.n_positive)} cells"


def _suspects(fit: Fit) -> Iterator[Margins]:
    hypothesis = fit.hypothesis
    strata, pooled = hypothesis.strata, Strata.none(hypothesis.shape)
    if isinstance(hypothesis.joint, Hierarchy):
        yield from (Margins(pooled, (term,)) for term in hypothesis.joint.terms if term)
    else:
        yield from (Margins(pooled, ((axis,),)) for axis in strata.other_axes)
    for block in hypothesis.blocks:
        within = pooled if block.pooled else strata
        yield from (Margins(within, (axes,)) for axes in block.listed_margins)
    if len(strata) * count_cells(hypothesis.shape, strata.other_axes) <= 1_000_000:
        yield Margins.whole(strata)
