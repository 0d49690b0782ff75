"""Diagnostics of a fit: the warnings when it is made, which its summary repeats as notes."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._formula import quote
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.diagnostics import find_small_strata, fragile_parameters, harmful_unmatched
from skcat._inference.fit import Fit
from skcat._inference.goodness import mcar_test
from skcat._inference.statement import Statement
from skcat._limits import format_size
from skcat._results.reported import ReportedParameters
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat.exceptions import BoundaryWarning, DataWarning

_SHOWN = 6
# The most cells for which a fit checks its standard errors and identifiability.
_QUICK_CHECK = 500
# The most cells for which a summary checks the standard errors.
_THOROUGH_CHECK = 100_000
# A stricter level would let a bias of two standard errors pass in silence too often.
_MCAR_LEVEL = 0.05


class Diagnostic(NamedTuple):
    message: str
    category: type[Warning]


def listing(items: Sequence[str], total: int | None = None) -> str:
    """The first few items as text, and how many more there are."""
    more = (len(items) if total is None else total) - min(len(items), _SHOWN)
    return "; ".join(items[:_SHOWN]) + (f"; and {format_size(more)} more" if more > 0 else "")


def diagnose(
    fit: Fit, reported: ReportedParameters, thorough: bool = False
) -> Iterator[Diagnostic]:
    """A fit's warnings. The costly checks of a large table are made only if `thorough`."""
    yield from _small_strata(fit)
    if fit.solution.diverges:
        # The engine that found the divergence reports it, since it knows which terms diverge.
        return
    if not fit.solution.converged:
        yield Diagnostic(
            f"The fit did not converge (iterations: {fit.solution.n_iter}), so its estimates and "
            "tests are not to be trusted. Raise max_iter or n_init, or simplify the model.",
            ConvergenceWarning,
        )
        return
    if fit.has_zeros and fit.statement.labels is not None:
        yield from _boundary(fit, reported)
    if fit.hypothesis.n_cells <= (_THOROUGH_CHECK if thorough else _QUICK_CHECK):
        yield from _understated_errors(fit, reported)
    yield from _gaps_not_mcar(fit)
    yield from _unmatched_rows(fit)
    if fit.hypothesis.poisson and fit.n_blank:
        yield Diagnostic(
            f"Rows that observe nothing are left out ({fit.n_blank:.10g} individuals). If they are "
            "events, then under Poisson sampling the expected counts and rates are too low by "
            f"{fit.n_blank / (fit.n_blank + fit.data.total):.1%}.",
            DataWarning,
        )
    is_checked = thorough or not fit.has_complete_cases or fit.n_positive <= _QUICK_CHECK
    if not (is_checked and fit.asymptotics.may_be_unidentified):
        return
    if names := reported.names_where("unidentified"):
        yield Diagnostic(
            "The patterns of missing values do not identify these parameters, which have no "
            f"estimate or standard error: {listing(names)}. {_pairs_never_observed(fit)}"
            "Fitted cells that depend on them are one of many equally likely solutions.",
            DataWarning,
        )


def _understated_errors(fit: Fit, reported: ReportedParameters) -> Iterator[Diagnostic]:
    if not (fragile := set(fragile_parameters(fit))):
        return
    labels = reported.labels
    pairs = zip(labels.names, labels.places, strict=True)
    if names := [name for name, place in pairs if place in fragile]:
        yield Diagnostic(
            f"Empty cells make these standard errors too small: {listing(names)}. One more "
            "individual would raise them by a fifth or more. Test these parameters with "
            "compare_lr_test, not by their z values or intervals.",
            BoundaryWarning,
        )


def _gaps_not_mcar(fit: Fit) -> Iterator[Diagnostic]:
    if fit.solution.is_by_pattern:
        harm = 'method="wls" then has a bias in its estimates and tests: use "two_stage" or "ml"'
    elif fit.likelihood.information_kind == "expected":
        harm = 'information="expected" then gives wrong standard errors: use "observed"'
    else:
        return
    if (pvalue := mcar_test(fit).pvalue) < _MCAR_LEVEL:
        yield Diagnostic(
            f"Values do not seem to be missing completely at random (mcar_test: p = {pvalue:.2g}), "
            f"and {harm}.",
            DataWarning,
        )


def _unmatched_rows(fit: Fit) -> Iterator[Diagnostic]:
    if not (n_unmatched := harmful_unmatched(fit)):
        return
    advice = (
        "join this model with one of the association in a SimultaneousModel, and test it against "
        "that one alone by compare_lr_test."
    )
    if call := _test_of_available_cases(fit):
        advice = f"{call} That needs values missing completely at random. Otherwise {advice}"
    else:
        advice = f"Instead, {advice}"
    yield Diagnostic(
        "The tests of fit are too small, and so are tests between such models: their p-values "
        "are too large, and the bootstrap does not correct them. The table is sparse, and "
        f"{n_unmatched:.0f} individuals lack an answer that nobody like them gave, so a model of "
        f"margins alone can fill their gaps to suit the hypothesis. {advice}",
        DataWarning,
    )


def _test_of_available_cases(fit: Fit) -> str | None:
    """A sentence with a call that tests one-way margins from every answer, if there is one."""
    if (regression := regression_remedy(fit.data, fit.statement)) is None:
        return None
    spec = fit.statement.measures[0]
    is_one_sample = fit.data.design.is_simple and not fit.hypothesis.strata.axes
    if spec.measure.name != "probabilities" or not is_one_sample:
        return regression
    names = [fit.data.names[axis] for (axis,) in spec.margins]
    rows = "X" if len(names) == len(fit.data.names) else f"X[{names!r}]"
    return f'Test equal margins by stats.stuart_maxwell({rows}, missing="available").'


def _small_strata(fit: Fit) -> Iterator[Diagnostic]:
    small = find_small_strata(fit.statement.hypothesis, fit.settings.method)
    if small is not None:
        regression = regression_remedy(fit.data, fit.statement)
        yield Diagnostic(
            "The strata are too small for this model, so expect bias in its estimates, and "
            "standard errors that are too small. Each stratum has nuisance parameters of its own, "
            f"for which it needs about {small.wanted:,} individuals, and the median stratum has "
            f"{small.typical:.3g}. Merge the strata into fewer and larger ones, as by binning a "
            f"predictor. {regression or 'Or fit a logit model to one response at a time.'}",
            DataWarning,
        )


def _pairs_never_observed(fit: Fit) -> str:
    seen = (fit.data.codes >= 0).astype(float)
    first, second = np.nonzero(np.triu(seen.T @ seen == 0, 1))
    pairs = [
        f"{fit.data.names[a]} and {fit.data.names[b]}" for a, b in zip(first, second, strict=True)
    ]
    return f"Never observed together: {listing(pairs)}. " if pairs else ""


def _boundary(fit: Fit, reported: ReportedParameters) -> Iterator[Diagnostic]:
    names = reported.names_where("on_boundary")
    lost = fit.df_nominal - fit.asymptotics.df_complete
    if not (names or lost):
        return
    message = f"The estimate is on the boundary. Fitted at zero: {_describe_zeros(fit)}."
    if lost:
        # With sparse gaps the exact df may need the saturated fit, which is too slow to make here.
        if fit.likelihood.has_sparse_gaps:
            df = f"{format_size(fit.asymptotics.df_complete)} at most,"
        else:
            df = format_size(fit.df_resid)
        message += f" Tests use df = {df} in place of the nominal {format_size(fit.df_nominal)}."
    if names:
        message += f" Parameters with no finite, unique estimate are NaN: {listing(names)}."
    yield Diagnostic(message, BoundaryWarning)


def _describe_zeros(fit: Fit) -> str:
    """The smallest margins that are fitted at zero, or else the cells."""
    data = fit.data
    found = []
    explained: list[tuple[Axes, Array]] = []
    for margins in _candidate_margins(fit):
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


def _candidate_margins(fit: Fit) -> Iterator[Margins]:
    hypothesis = fit.hypothesis
    strata = hypothesis.strata
    pooled = Strata.none(hypothesis.shape)
    if isinstance(hypothesis.joint, Hierarchy):
        yield from (Margins(pooled, (term,)) for term in hypothesis.joint.terms if term)
    else:
        yield from (Margins(pooled, ((axis,),)) for axis in strata.other_axes)
    for block in hypothesis.blocks:
        within = pooled if block.pooled else strata
        yield from (Margins(within, (axes,)) for axes in block.listed_margins)
    if strata.n_cells <= 1_000_000:
        yield Margins.whole(strata)


def regression_remedy(data: TableData, statement: Statement) -> str | None:
    """A sentence with the equivalent regression, if the margins are on one scale."""
    margins = [axes for spec in statement.measures for axes in spec.margins]
    if not margins or any(len(axes) > 1 for axes in margins):
        return None
    answers = list(dict.fromkeys(axis for (axis,) in margins))
    if len({data.labels[axis] for axis in answers}) > 1:
        return None
    names = [data.names[axis] for axis in answers]
    predictors = [data.names[axis] for axis in statement.hypothesis.strata.axes]
    rows = "X"
    if (long := data.occasions) is not None:
        if not set(names) <= set(long.times):
            return None
        response = long.response
        terms = [*predictors, long.name]
        roles = {"subject": long.subject, "time": long.name}
        whose = "the long data X"
    elif len(names) == 1:
        response = names[0]
        terms = predictors
        roles = {}
        whose = "the records X"
    else:
        taken = (*data.names, *data.design.columns)
        response, subject, time = (_unused(name, taken) for name in ("y", "id", "item"))
        terms = [*predictors, time]
        roles = {"subject": subject}
        whose = "the records X"
        rows = (
            f"X.assign({subject}=range(len(X)))"
            f".melt([{subject!r}, *X.columns.drop({names!r})], {names!r}, {time!r}, {response!r})"
        )
    measure = statement.measures[0].measure
    if len(data.labels[answers[0]]) > 2 and measure.name != "probabilities":
        roles["measure"] = measure.name if measure.is_logit else "cumulative_logits"
    formula = f"{quote(str(response))} ~ {' + '.join(quote(str(term)) for term in terms)}"
    options = "".join(f", {name}={value!r}" for name, value in roles.items())
    given = "any counts as sample_weight"
    if not data.design.is_simple:
        options += ", survey=design"
        given = "design a dict of the design's arguments to Table.from_survey"
    return (
        f"A regression needs no strata: for {whose}, use MarginalRegression({formula!r}{options})"
        f".fit({rows}), with {given}."
    )


def _unused(name: str, taken: Collection) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
