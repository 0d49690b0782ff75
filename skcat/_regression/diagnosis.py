"""What the reader of a regression must be told: in warnings, and again in the summary."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcat._numerics.linear_algebra import TINY
from skcat._numerics.settings import Settings
from skcat._regression.core.independence import fit_independent
from skcat._regression.core.predictor import Predictor
from skcat._regression.dropout import dropout_pvalue
from skcat._regression.fit import RegressionFit
from skcat._results.diagnosis import Finding, listing
from skcat._table.labels import show
from skcat._typing import Array
from skcat.exceptions import BoundaryWarning, DataWarning

# Strict enough that data missing completely at random seldom raise the alarm.
_DROPOUT_LEVEL = 0.01
# For each cov_type, the fewest subjects in all, for each parameter, and in effect behind any one
# parameter, with which a 95% interval still covers about 90% of the time or more.
_FEWEST_SUBJECTS = {"robust": (40, 5, 12), "bias_reduced": (10, 2, 4), "model": (20, 2, 0)}
# Directions of the design with less than this share of the largest variance are collinear.
_COLLINEAR = 1e-9


def findings(fit: RegressionFit) -> Iterator[Finding]:
    if not fit.estimate.converged:
        yield Finding(
            f"The fit did not converge (iterations: {fit.estimate.n_iter}), so its estimates and "
            "tests are not to be trusted. Raise max_iter. With few subjects and a strong "
            "association there may be no solution: then use association='independence', or a "
            "simpler model.",
            ConvergenceWarning,
        )
    for check in (_absent_categories, _collinearity, _separation, _crossing, _association):
        yield from check(fit)
    if fit.start.free.size:
        yield from _dropout(fit)
        yield from _few_subjects(fit)


def _absent_categories(fit: RegressionFit) -> Iterator[Finding]:
    if absent := [label for label in fit.rows.classes if label not in fit.model.categories]:
        yield Finding(
            f"No answer to {fit.rows.response_name!r} is {show(absent)}. The model is one of the "
            "other categories, and predicts a probability of 0 there.",
            DataWarning,
        )


def _collinearity(fit: RegressionFit) -> Iterator[Finding]:
    names, found = fit.model.design.names, []
    for column, _, partners in fit.model.aliases:
        others = ", ".join(names[partner] for partner in partners)
        found.append(f"{names[column]} is {f'a combination of {others}' if others else 'all zero'}")
    if found:
        yield Finding(
            f"The covariates are collinear: {listing(found)}. Such a column is left out, its "
            "parameters are NaN, and the others take up its effect. Drop or recode a term.",
            DataWarning,
        )


def _separation(fit: RegressionFit) -> Iterator[Finding]:
    if not fit.start.flat.size:
        return
    names, terms = fit.model.labels.names, fit.model.labels.terms
    involved = [name for name, at in terms.items() if fit.is_unbounded[at].any()]
    involved = [name for name in involved if name != "Intercept"] or involved
    alone = [name for name in involved if len(involved) == 1 or _separates_alone(fit, name)]
    cause = ", ".join(alone) if alone else f"a combination of {', '.join(involved)}"
    unbounded = [names[at] for at in np.flatnonzero(fit.is_unbounded)]
    yield Finding(
        f"The responses are separated by {cause}: some answers are fitted as certain or "
        f"impossible. Parameters with no finite, unique estimate are NaN: {listing(unbounded)}. "
        "Drop the term, or merge sparse categories.",
        BoundaryWarning,
    )


def _separates_alone(fit: RegressionFit, term: str) -> bool:
    model, rows = fit.model, fit.rows
    chosen = [c for c in model.kept if model.design.terms[c].name in (term, "Intercept")]
    columns = model.design.fitted_columns(rows)[chosen][:, fit.problem.panel.order]
    predictor = Predictor(columns, int(model.is_own[chosen].sum()), len(model.components))
    problem = fit.problem._replace(predictor=predictor.orthonormal()[0])
    return bool(fit_independent(problem, model.overall, Settings()).flat.size)


def _crossing(fit: RegressionFit) -> Iterator[Finding]:
    if n_crossed := int((fit.probabilities.min(axis=0) < 0).sum()):
        yield Finding(crossing_message(n_crossed, len(fit.rows.weights)), BoundaryWarning)


def crossing_message(n_crossed: int, n_rows: int) -> str:
    return (
        f"The fitted cumulative probabilities cross in {n_crossed:,} of {n_rows:,} rows, where "
        "the model gives some category a negative probability. Predictions put them back in "
        "order. Drop a level: term, or use measure='adjacent_logits' or 'continuation_logits', "
        "which cannot cross."
    )


def _association(fit: RegressionFit) -> Iterator[Finding]:
    choice = fit.choice
    if fit.estimate.bound == "upper":
        yield Finding(
            "The correlation is estimated at its upper bound, and is held there for the standard "
            "errors: subjects hardly ever change their answers. Check for repeated rows.",
            BoundaryWarning,
        )
    is_repeated = fit.problem.panel.largest > 1
    if choice.cov_type == "model" and choice.association == "independence" and is_repeated:
        yield Finding(
            "These standard errors take a subject's answers as independent, and are wrong if they "
            "are not. Use cov_type='robust', or another association.",
            DataWarning,
        )


def _dropout(fit: RegressionFit) -> Iterator[Finding]:
    choice, panel = fit.choice, fit.problem.panel
    is_safe = choice.method == "ml" and choice.association != "independence"
    if is_safe or panel.largest == 1 or panel.n_occasions == 1:
        return
    is_ordered = fit.model.measure.ordinal or panel.n_categories == 2
    if (pvalue := dropout_pvalue(fit.problem, fit.probabilities, is_ordered)) < _DROPOUT_LEVEL:
        remedy = "method='ml' with association='exchangeable' or 'ar1' is safer"
        if not is_ordered:
            remedy += ", if the categories can be ordered (measure='cumulative_logits') or made two"
        yield Finding(
            f"Dropout depends on the last answer (p = {max(pvalue, TINY):.2g}), so the answers "
            f"are not missing completely at random, and these estimates may be biased. {remedy}: "
            "it stays valid when they are missing at random.",
            DataWarning,
        )


def _few_subjects(fit: RegressionFit) -> Iterator[Finding]:
    cov_type, n_params = fit.choice.cov_type, fit.start.free.shape[1]
    in_all, for_each, in_effect = _FEWEST_SUBJECTS[cov_type]
    if fit.n_subjects < max(in_all, for_each * n_params):
        reason = f"{fit.n_subjects:,.4g} subjects for {n_params} parameters"
    elif (counts := _effective_subjects(fit)).min() < in_effect:
        name = fit.model.labels.names[int(counts.argmin())]
        reason = f"{name} rests in effect on {counts.min():.0f} of the {fit.n_subjects:,.0f}"
    else:
        return
    if cov_type == "robust":
        what, remedy = "the plain sandwich", "cov_type='bias_reduced' corrects for it."
    else:
        what, remedy = "normal tests and intervals", "Take them as rough, or simplify the model."
    yield Finding(
        f"There are too few subjects for {what} ({reason}), so intervals may be too narrow and "
        f"p-values too small. {remedy}",
        DataWarning,
    )


def _effective_subjects(fit: RegressionFit) -> Array:
    """For each named parameter, how many subjects of equal weight would inform it as evenly.

    It is Kish's count, of the subjects' shares in the variance of a weighted regression on the
    design. Few subjects in one arm, or one huge cluster, make it small. It is infinite for the
    intercept and for the columns of a curve, which nobody reads one by one.
    """
    panel, model = fit.problem.panel, fit.model
    columns = model.predictor.columns * np.sqrt(np.abs(1 - (fit.probabilities**2).sum(axis=0)))
    gram = (columns * panel.row_weights) @ columns.T
    influences = model.mixing @ np.linalg.pinv(gram, rtol=_COLLINEAR, hermitian=True)
    influences /= np.abs(influences).max(axis=1, keepdims=True) + TINY
    shares = panel.totals((influences @ columns) ** 2)
    counts = np.full(len(model.design.names), np.inf)
    counts[model.kept] = (shares @ panel.weights) ** 2 / (shares**2 @ panel.weights + TINY)
    counts[[not term.factors or term.has_curve for term in model.design.terms]] = np.inf
    return np.where(fit.is_unbounded, np.inf, counts[model.column_of])
