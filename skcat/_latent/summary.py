"""The parts of a summary that differ with latent variables or `missingness=`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._latent.augmented import plain_asymptotics
from skcat._latent.covariates import patterns_of
from skcat._latent.dimension import LISTED_ROWS
from skcat._results.diagnostics import listing
from skcat._results.fit_statistics import FitStatistics
from skcat._results.summary.draft import Draft, Parts, Priority
from skcat._results.summary.formatting import counted, rounded, whole
from skcat._results.summary.notes import sparse_cells, too_small

# With more classes than this, a line has no room for standard errors.
_FEW_CLASSES = 4
# A table with this few cells has its tests of fit shown, however small the sample.
_FEW_CELLS = 1_000
_SHOWN_RESIDUALS = 3
# The usual rule of thumb, from the 5% point of chi-square on one df.
_LARGE_RESIDUAL = 3.84


def note_other_maxima(results: FitStatistics, draft: Draft) -> None:
    fit = results._fit
    losses = np.unique(fit.solution.losses)
    if len(losses) > 1:
        others = listing([rounded(results.llf + losses[0] - loss, 3) for loss in losses[1:]])
        draft.note(f"Other starts ended at lower log-likelihoods: {others}.", Priority.DETAIL)


def note_small_counts(fit: Fit, draft: Draft) -> None:
    asymptotics = plain_asymptotics(fit)
    hypothesis = asymptotics.hypothesis
    if not fit.likelihood.has_saturated:
        return
    if not hypothesis.marked:
        found = sparse_cells(fit)
    elif hypothesis.n_saturated_params > LISTED_ROWS:
        n_rows = asymptotics.observable.n_saturated_params + 1
        found = f"{counted(n_rows, 'row')} could be observed"
    else:
        expected = asymptotics.point.whole.at(hypothesis.widen(asymptotics.observable.rows))
        found = too_small(expected, "rows that can be observed")
        if (n_zeros := int((expected == 0).sum())) > 1 and fit.df_resid:
            draft.note(
                f"{n_zeros:,} rows that could be observed are fitted at zero, and df counts them, "
                "so the p-values of fit are too large. results.bootstrap() gives a fair one."
            )
    if found:
        draft.note(
            f"Expected counts are too small for the chi-square approximation: {found}. The Wald "
            "intervals can be too short. results.bootstrap() gives a p-value and intervals that do "
            "not rest on large counts."
        )


def note_absent_tests(draft: Draft) -> None:
    draft.explain(
        "G² and the other tests of fit need the saturated fit, and with gaps this table is too "
        "large for one. Compare models by AIC, BIC or cross-validation. Estimates assume that "
        "values are missing at random."
    )


def with_covariates(fit: Fit, facts: dict[str, str]) -> dict[str, str]:
    """The head of the summary, in which the covariate pattern is no variable and no stratum."""
    data = fit.data
    if (patterns := patterns_of(data)) is None:
        return facts
    variables = [f"{data.names[axis]} ({data.shape[axis]})" for axis in range(patterns.axis)]
    facts["Variables (levels)"] = listing(variables)
    n_patterns = counted(len(patterns.matrix), "covariate pattern")
    facts["Table"] = f"{counted(patterns.axis, 'variable')}, at {n_patterns}"
    if patterns.n_dropped:
        facts["Sample"] += f", after {patterns.n_dropped:,.0f} that lack a covariate"
    if facts["Sampling"].startswith("product-multinomial"):
        facts["Sampling"] = "multinomial, given the covariates" + " and strata" * bool(
            patterns.strata
        )
    return facts


def _is_large(fit: Fit) -> bool:
    """Whether the table is so sparse that its tests of fit say nothing."""
    return (
        fit.hypothesis.n_cells > max(fit.data.total, _FEW_CELLS) or not fit.likelihood.has_saturated
    )


def without_tests_if_large(results: FitStatistics, parts: Parts) -> Parts:
    """The short summary of a large model has the criteria in place of the tests of fit."""
    if not _is_large(results._fit):
        return parts

    def only_if_full(write: Callable[[Draft], None], draft: Draft) -> None:
        if draft.full:
            write(draft)

    def criteria(draft: Draft) -> None:
        figures = {"Log-likelihood": results.llf, "AIC": results.aic, "BIC": results.bic}
        row = ["", whole(results.df_model), *(rounded(value, 3) for value in figures.values())]
        title = "Likelihood and information criteria (a lower criterion is better)"
        draft.add_table(title, ["", "Free parameters", *figures], [row])
        if (reason := results._fit.data.design.why_no_bic) and np.isnan(results.bic):
            draft.explain(f"BIC is NaN. {reason}")
        if results._fit.likelihood.has_saturated and not draft.full:
            draft.explain(
                "There are more cells than individuals, so G² is not chi-square and is left out. "
                "Compare models by BIC, and judge the fit by the bivariate residuals."
            )

    costly = ["design effect", "check of expected counts", "partition of the test", "MCAR test"]
    costly += ["table of tests"] * results._fit.likelihood.has_saturated
    parts |= {name: partial(only_if_full, parts[name]) for name in costly if name in parts}
    return parts | {"table of information criteria": criteria}


def write_bivariate_residuals(fit: Fit, residuals: pd.Series, draft: Draft) -> None:
    """The largest bivariate residuals, if they are large or are the only check of the fit."""
    largest = residuals.dropna().nlargest(_SHOWN_RESIDUALS)
    is_dependent = bool((largest > _LARGE_RESIDUAL).any())
    if largest.empty or not (draft.full or is_dependent or _is_large(fit)):
        return
    rows = [[f"{one} and {other}", rounded(value, 2)] for (one, other), value in largest.items()]
    draft.add_table("Largest bivariate residuals", ["", "X² / df"], rows)
    if is_dependent:
        remedy = "Add a class"
        if not plain_asymptotics(fit).hypothesis.is_chain:
            remedy += f", or give LatentClassModel dependent=[{largest.index[0]!r}]"
        draft.note(
            f"A bivariate residual above {_LARGE_RESIDUAL:g} suggests that two items are "
            f"associated within the classes. {remedy}."
        )


def note_missingness(draft: Draft) -> None:
    draft.note(
        "The estimates rest on the stated model of missingness. Others may fit as well and give "
        "other estimates, and the data cannot choose between them: try several, and see "
        "stats.bounds. Observed values are the counts as this fit completes them."
    )


def write_by_class(draft: Draft, title: str, level: str, frames: dict[str, pd.DataFrame]) -> None:
    """One table of several estimate frames, with a column for each value of their index's `level`.

    A frame's key leads the labels of its rows.
    """
    texts = [_as_text(frame, level, key, draft.full) for key, frame in frames.items()]
    table = draft.cut(pd.concat(texts).fillna(""), f"rows of {title!r}", "The results have all.")
    rows = [[label, *cells] for label, *cells in table.itertuples()]
    has_errors = any("(" in cell for row in rows for cell in row[1:])
    title += " (standard errors in brackets)" * has_errors
    draft.add_table(title, ["", *(f"{level} {column}" for column in table.columns)], rows)
    if any(cell.endswith("*") for row in rows for cell in row[1:]):
        draft.explain("* On the boundary: estimated at 0 or 1, and held there.")


def _as_text(frame: pd.DataFrame, level: str, key: str, full: bool) -> pd.DataFrame:
    """The short summary leaves out the first of an item's two categories."""
    names = list(frame.index.names)
    # A stratum may have the same name as the level, and comes before it.
    place = len(names) - 1 - names[::-1].index(level)
    del names[place]
    with_errors = "se" in frame and frame.index.get_level_values(place).nunique() <= _FEW_CLASSES
    cells: dict[tuple, dict] = {}
    for labels, value, *errors in frame.itertuples():
        labels = labels if names else (labels,)
        text = rounded(value, 3) + "*" * (value in (0, 1))
        if with_errors and 0 < value < 1:
            text += f" ({rounded(errors[0], 3)})"
        cells.setdefault(labels[:place] + labels[place + 1 :], {})[labels[place]] = text
    if names[-2:] == ["variable", "category"] and not full:
        items: dict[tuple, list[tuple]] = {}
        for row in cells:
            items.setdefault(row[:-1], []).append(row)
        cells = {row: cells[row] for rows in items.values() for row in rows[len(rows) == 2 :]}
    return pd.DataFrame(list(cells.values()), index=[_label(key, names, row) for row in cells])


def _label(key: str, names: list, row: tuple) -> str:
    words = [f"{name} {value}" for name, value in zip(names, row, strict=True)]
    if names[-2:] == ["variable", "category"]:
        words[-2:] = [f"{row[-2]} = {row[-1]}"]
    return ", ".join([key] * bool(key) + words)
