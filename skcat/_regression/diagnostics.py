"""A regression's diagnostics. Each is given as a warning, and again in the summary."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning

from skcat._numerics.linear_algebra import TINY, divide, row_batches
from skcat._numerics.settings import Settings
from skcat._regression.dropout import dropout_pvalue
from skcat._regression.fit import RegressionFit
from skcat._regression.independence import fit_independence
from skcat._results.diagnostics import Diagnostic, listing
from skcat._survey.variances import ClusterSample
from skcat._table.labels import show
from skcat._typing import Array, Sparse
from skcat.exceptions import BoundaryWarning, DataWarning

# Strict enough that data missing completely at random seldom raise the alarm.
_DROPOUT_LEVEL = 0.01
# For each cov_type, the fewest subjects with which a 95% interval covers about 90% of the time:
# in all, for each parameter, and as the effective sample size of any one parameter.
_FEWEST_SUBJECTS = {"robust": (40, 5, 12), "bias_reduced": (10, 2, 4), "model": (20, 2, 0)}
# Of each factor with many levels, only so many of the least precise are checked.
_LEVELS_CHECKED = 8
# With fewer clusters in effect, a survey's 95% interval covers less than about 90% of the time.
_FEWEST_CLUSTERS = 6
# Directions of the design with less than this share of the largest variance are collinear.
_COLLINEAR = 1e-9
# With a standard error this many times too small, a 95% interval covers 90% of the time.
_ERROR_RATIO = 1.2
# The checks of a design or an association ask for evidence of this many standard deviations.
_EVIDENCE = 3.5
# Matched sets have a fixed number of cases, though a few may have lost a row.
_SHARE_MATCHED = 0.9
# A parameter for each group of m answers inflates the other estimates by about 1 / (m - 1).
_FEWEST_GROUPS = 10
_FEWEST_ANSWERS_IN_A_GROUP = 10
_CONDITIONAL_LOGIT = "conditional logistic regression: statsmodels' ConditionalLogit"


def diagnose_regression(fit: RegressionFit) -> Iterator[Diagnostic]:
    if not fit.estimate.converged:
        yield Diagnostic(
            f"The fit did not converge (iterations: {fit.estimate.n_iter}), so its estimates and "
            "tests are not to be trusted. Raise max_iter. With few subjects and a strong "
            "association there may be no solution: then use association='independence', or a "
            "simpler model.",
            ConvergenceWarning,
        )
    for check in (_absent_categories, _collinearity, _separation, _crossing, _edge, _association):
        yield from check(fit)
    if fit.start.free.size:
        yield from _dropout(fit)
        if fit.sample.is_simple:
            effective_subjects = _effective_subjects(fit)
            yield from _few_subjects(fit, effective_subjects)
            yield from _model_errors_too_small(fit, effective_subjects)
        else:
            yield from _few_clusters(fit)
        yield from _matched_sets(fit)
        yield from _incidental_parameters(fit)


def _absent_categories(fit: RegressionFit) -> Iterator[Diagnostic]:
    if absent := [label for label in fit.rows.classes if label not in fit.model.categories]:
        yield Diagnostic(
            f"No answer to {fit.rows.response_name!r} is {show(absent)}. The model is one of the "
            "other categories, and predicts a probability of 0 there.",
            DataWarning,
        )


def _collinearity(fit: RegressionFit) -> Iterator[Diagnostic]:
    names = fit.model.design.names
    found = []
    for column, contrast in fit.model.aliases:
        others = ", ".join(names[other] for other in np.flatnonzero(contrast) if other != column)
        found.append(f"{names[column]} is {f'a combination of {others}' if others else 'all zero'}")
    if found:
        yield Diagnostic(
            f"The covariates are collinear: {listing(found)}. Such a column is left out, its "
            "parameters are NaN, and the others take up its effect. Drop or recode a term.",
            DataWarning,
        )


def _separation(fit: RegressionFit) -> Iterator[Diagnostic]:
    if not fit.start.flat.size:
        return
    names = fit.model.labels.names
    terms = fit.model.labels.terms
    involved = [name for name, at in terms.items() if fit.is_unbounded[at].any()]
    involved = [name for name in involved if name != "Intercept"] or involved
    alone = [name for name in involved if len(involved) == 1 or _separates_alone(fit, name)]
    cause = ", ".join(alone) if alone else f"a combination of {', '.join(involved)}"
    interval = "score" if fit.has_score_test else "profile"
    remedy = f"conf_int(interval={interval!r}) gives their finite limits."
    if fit.has_likelihood and fit.panel.largest == 1 and not fit.model.inverse.constrained:
        remedy = "Use penalty='firth', with interval='profile'."
    unbounded = [names[at] for at in np.flatnonzero(fit.is_unbounded)]
    yield Diagnostic(
        f"The responses are separated by {cause}: some answers are fitted as certain or "
        f"impossible. Parameters with no finite, unique estimate are NaN: {listing(unbounded)}. "
        f"{remedy} Or merge sparse categories.",
        BoundaryWarning,
    )


def _separates_alone(fit: RegressionFit, term: str) -> bool:
    model = fit.model
    is_chosen = np.array([model.design.terms[c].name in (term, "Intercept") for c in model.kept])
    reduced = fit.panel_model._replace(
        predictor=model.predictor_with(is_chosen, fit.rows, fit.panel)
    )
    try:
        return bool(fit_independence(reduced, model.overall, Settings()).flat.size)
    except ValueError:  # With an offset or no intercept, one term may give no valid probabilities.
        return False


def _crossing(fit: RegressionFit) -> Iterator[Diagnostic]:
    if n_crossed := int((fit.probabilities.min(axis=0) < 0).sum()):
        yield Diagnostic(crossing_message(n_crossed, len(fit.rows.weights)), BoundaryWarning)


def crossing_message(n_crossed: int, n_rows: int) -> str:
    return (
        f"The fitted cumulative probabilities cross in {n_crossed:,} of {n_rows:,} rows, where "
        "the model gives some category a negative probability. Predictions put them back in "
        "order. Drop a level: term, or use measure='adjacent_logits' or 'continuation_logits', "
        "which cannot cross."
    )


def _edge(fit: RegressionFit) -> Iterator[Diagnostic]:
    link = fit.options.link.name
    if fit.estimate.fell_back:
        yield Diagnostic(
            f"Under link={link!r} the equations with association={fit.options.association!r} "
            "reach the edge of the valid range, so working independence was used in its place.",
            BoundaryWarning,
        )
    if fit.panel_model.is_on_edge(fit.estimate.params):
        yield Diagnostic(
            f"Under link={link!r} the estimate is on the edge of the valid range: some rows have a "
            "fitted risk of 0 or 1, and are held there for the standard errors, so Wald intervals "
            "can be too short. Use link='logit', and results.effects for a ratio or a difference.",
            BoundaryWarning,
        )


def _association(fit: RegressionFit) -> Iterator[Diagnostic]:
    options = fit.options
    if fit.estimate.bound == "upper":
        yield Diagnostic(
            "The correlation is estimated at its upper bound, and is held there for the standard "
            "errors: subjects hardly ever change their answers. Check for repeated rows.",
            BoundaryWarning,
        )
    is_repeated = fit.panel.largest > 1
    if options.cov_type == "model" and fit.estimate.association is None and is_repeated:
        yield Diagnostic(
            "These standard errors take a subject's answers as independent, and are wrong if they "
            "are not. Use cov_type='robust', or another association.",
            DataWarning,
        )


def _dropout(fit: RegressionFit) -> Iterator[Diagnostic]:
    options = fit.options
    panel = fit.panel
    is_safe = options.method == "ml" and options.association != "independence"
    if is_safe or panel.largest == 1 or panel.n_occasions == 1 or fit.roles.trials:
        return
    is_ordered = fit.model.measure.ordinal or panel.n_categories == 2
    if (pvalue := dropout_pvalue(fit.panel_model, fit.probabilities, is_ordered)) < _DROPOUT_LEVEL:
        remedy = "method='ml' with association='exchangeable' or 'ar1' is safer"
        if not is_ordered:
            remedy += ", if the categories can be ordered (measure='cumulative_logits') or made two"
        yield Diagnostic(
            f"Dropout depends on the last answer (p = {max(pvalue, TINY):.2g}), so the answers "
            f"are not missing completely at random, and these estimates may be biased. {remedy}: "
            "it stays valid when they are missing at random.",
            DataWarning,
        )


def _few_subjects(fit: RegressionFit, counts: Array) -> Iterator[Diagnostic]:
    cov_type = fit.options.cov_type
    n_params = fit.start.free.shape[1]
    least_total, least_per_param, least_effective = _FEWEST_SUBJECTS[cov_type]
    if fit.n_subjects < max(least_total, least_per_param * n_params):
        reason = f"{fit.n_subjects:,.4g} subjects for {n_params} parameters"
    elif counts.min() < least_effective:
        name = fit.model.labels.names[int(counts.argmin())]
        reason = f"{name} rests in effect on {counts.min():.0f} of the {fit.n_subjects:,.0f}"
    else:
        return
    if cov_type == "robust":
        what = "the plain sandwich"
        remedy = "cov_type='bias_reduced', with use_t=True, corrects for it."
    else:
        what = "normal tests and intervals"
        remedy = "Take them as rough, or simplify the model."
    yield Diagnostic(
        f"There are too few subjects for {what} ({reason}), so intervals may be too narrow and "
        f"p-values too small. {remedy}",
        DataWarning,
    )


def _few_clusters(fit: RegressionFit) -> Iterator[Diagnostic]:
    """A t test allows for few clusters in all, but not for a parameter that rests on far fewer."""
    weights = fit.panel.weights
    # Replicate weights hide the clusters, which leaves only the subjects to count.
    members = sparse.eye_array(len(weights), format="csc")
    copies = np.ones(len(weights), dtype=np.intp)
    if isinstance(fit.variance, ClusterSample):
        stage = fit.variance.first_stage
        members = stage.by_unit.copy()
        copies = stage.copies
    # A subject adds to its cluster's variance in proportion to its squared weight.
    members.data = np.repeat(weights**2, np.diff(members.indptr)) / copies[members.indices]
    counts = _effective_clusters(fit, members, copies)
    if counts.min() < min(_FEWEST_CLUSTERS, fit.variance.df / 2):
        yield Diagnostic(
            f"{fit.model.labels.names[int(counts.argmin())]} rests in effect on "
            f"{counts.min():.0f} of the {copies.sum():,} clusters, so its interval may be too "
            "narrow and its p-value too small. Merge sparse categories, or look for extreme "
            "weights.",
            DataWarning,
        )


def _model_errors_too_small(fit: RegressionFit, counts: Array) -> Iterator[Diagnostic]:
    """Compare the model's standard errors with the sandwich's, as White (1982) does."""
    options = fit.options
    estimate = fit.estimate
    to_named = fit.model.to_named
    if (
        options.cov_type != "model"
        or options.association == "independence"
        or not estimate.converged
    ):
        return
    if estimate.bound == "lower":  # the summary has a note on this case
        return
    robust, own = (
        ((to_named @ matrix) * to_named).sum(axis=1)
        for matrix in (estimate.covariances.sandwich, estimate.covariance)
    )
    ratios = np.sqrt(np.abs(np.where(fit.is_unbounded, 0.0, np.nan_to_num(divide(robust, own)))))
    if ratios.max() <= _ERROR_RATIO:
        return
    # A standard error from n subjects has a relative error of about 1 / √(2n).
    noise = 1 / np.sqrt(2 * np.minimum(counts, fit.n_subjects) + TINY)
    ratios = np.where(ratios > 1 + _EVIDENCE * noise, ratios, 0.0)
    if ratios.max() > _ERROR_RATIO:
        yield Diagnostic(
            f"The sandwich's standard error of {fit.model.labels.names[int(ratios.argmax())]} is "
            f"{ratios.max():.2f} times the model's, so association={options.association!r} does "
            "not describe these answers, and intervals are too narrow. Use cov_type='robust'.",
            DataWarning,
        )


def _matched_sets(fit: RegressionFit) -> Iterator[Diagnostic]:
    """Find subjects whose number of events, or share of them, was fixed by the design."""
    panel = fit.panel
    if panel.n_categories > 2 or panel.largest == 1:
        return
    weights = panel.weights * (panel.sizes > 1)
    for chosen, fitted in zip(panel.chosen, fit.probabilities, strict=True):
        events = panel.totals(chosen)
        # Rows up to a first event have one event each too, but it comes last.
        last_answers = np.concatenate([group.take(chosen)[-1] for group in panel.groups])
        if panel.n_occasions > 1 and events.max() == 1 and (last_answers == events).all():
            return
        mean = panel.totals(fitted)
        spread = np.sqrt(panel.totals(fitted * (1 - fitted)) + TINY)
        for fixed in np.median(events), np.median(events / panel.sizes) * panel.sizes:
            is_matched = np.isclose(events, fixed) & (events > 0) & (events < panel.sizes)
            if (observed := weights @ is_matched) < _SHARE_MATCHED * weights.sum():
                continue
            # What the covariates alone would give, as when nearly all improve after a baseline.
            below, above = (special.ndtr((fixed + side - mean) / spread) for side in (-0.5, 0.5))
            expected = above - below
            variance = weights @ (expected * (1 - expected))
            if observed - weights @ expected > _EVIDENCE * np.sqrt(variance + 1):
                yield Diagnostic(
                    f"The subjects look like matched sets: {observed / weights.sum():.0%} have the "
                    "same number or share of events. A marginal model ignores the matching, which "
                    f"biases its odds ratios. Use {_CONDITIONAL_LOGIT}.",
                    DataWarning,
                )
                return


def _incidental_parameters(fit: RegressionFit) -> Iterator[Diagnostic]:
    """Find a factor with so few answers in a level that it biases the rest (Andersen 1970)."""
    design = fit.model.design
    widths = Counter(design.terms[column] for column in fit.model.kept)
    for term, width in widths.items():
        answers = fit.panel.total / (width + 1)
        is_sparse = width >= _FEWEST_GROUPS and answers < _FEWEST_ANSWERS_IN_A_GROUP
        has_others = any(other.factors for other in widths if other != term)
        if is_sparse and has_others and not (term.has_curve or fit.options.penalty):
            yield Diagnostic(
                f"{term.name} has a parameter for every {answers:.2g} answers, which biases the "
                "other estimates away from 0, however many its levels. If these are matched "
                f"sets, use {_CONDITIONAL_LOGIT}. If they are subjects or clusters, name them in "
                "subject= and drop the term.",
                DataWarning,
            )


def _effective_subjects(fit: RegressionFit) -> Array:
    weights = fit.panel.weights
    return _effective_clusters(fit, sparse.diags_array(weights), weights)


def _effective_clusters(fit: RegressionFit, members: Sparse, copies: Array) -> Array:
    """Kish's (1965) effective number of independent clusters for each named parameter.

    The weights are the clusters' shares in the parameter's variance, in a weighted linear
    regression on the design. Few subjects in one arm, or one huge cluster, make it small. It is
    infinite for the intercept and for the columns of a curve, which are not read one by one.
    A row of `members` weighs the subjects' variances in one cluster, which has so many `copies`.
    """
    panel = fit.panel
    model = fit.model
    matrix = model.predictor.matrix
    variances = np.abs(1 - (fit.probabilities**2).sum(axis=0))
    gram = matrix.gram(variances * panel.row_weights)
    influences = model.mixing @ np.linalg.pinv(gram, rtol=_COLLINEAR, hermitian=True)
    checked = _columns_to_check(fit, (influences * model.mixing).sum(axis=1))
    influences /= np.abs(influences).max(axis=1, keepdims=True) + TINY
    counts = np.full(len(model.design.names), np.inf)
    for batch in row_batches(len(checked), matrix.n_rows):
        some = checked[batch]
        by_row = matrix.times(influences[some])
        by_row *= by_row
        by_row *= variances
        shares = np.array([members @ each for each in panel.totals(by_row)])
        counts[model.kept[some]] = shares.sum(axis=1) ** 2 / (shares**2 @ (1 / copies) + TINY)
    counts[[not term.factors or term.has_curve for term in model.design.terms]] = np.inf
    return np.where(fit.is_unbounded, np.inf, counts[model.column_of])


def _columns_to_check(fit: RegressionFit, variances: Array) -> Array:
    """Which of the kept columns, with these `variances`, may rest on the fewest subjects."""
    model = fit.model
    is_sparse = model.design.is_sparse
    has_estimate = np.isin(model.kept, np.compress(~fit.is_unbounded, model.column_of))
    n_checked: Counter = Counter()
    checked = []
    for place in np.argsort(-variances):
        column = model.kept[place]
        term = model.design.terms[column]
        if has_estimate[place] and (not is_sparse[column] or n_checked[term] < _LEVELS_CHECKED):
            n_checked[term] += 1
            checked.append(place)
    return np.array(checked, dtype=np.intp)
