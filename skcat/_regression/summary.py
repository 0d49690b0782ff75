"""The parts of a regression's summary that other results do not have."""

import numpy as np

from skcat._regression.fit import RegressionFit
from skcat._regression.inverse_links import BinaryInverse
from skcat._results.summary.draft import Draft, Priority
from skcat._results.summary.formatting import counted

# With fewer subjects, its 95% interval covers less than about 90% of the time.
_FEWEST_FOR_ASSOCIATION = 40
_METHODS = {"gee": "generalized estimating equations", "ml": "maximum likelihood"}
_COVARIANCES = {
    "robust": "robust (sandwich)",
    "bias_reduced": "bias-reduced sandwich (Mancl and DeRouen)",
    "model": "from the model, which assumes that the association is right",
}


def facts(fit: RegressionFit) -> dict[str, str]:
    panel = fit.panel
    estimate = fit.estimate
    sample = counted(round(panel.total, 6), "answer")
    if fit.roles.subject:
        sizes = fit.sample.sizes(panel)
        each = " to ".join(f"{size:.0f}" for size in sorted({sizes.min(), sizes.max()}))
        sample += f" from {counted(fit.n_subjects, 'subject')}, {each} each"
    if fit.sample.n_outside:
        sample += f"; outside the domain or of no weight: {counted(fit.sample.n_outside, 'row')}"
    if fit.rows.n_blank:
        sample += f"; left out for lack of a response: {counted(fit.rows.n_blank, 'row')}"
    if fit.rows.n_dropped:
        sample += f"; dropped for lack of a covariate: {counted(fit.rows.n_dropped, 'row')}"
    units = [f"{name} counts {unit.name}" for name, unit in fit.rows.reader.units.items()]
    # For independent rows the estimating equations are those of the likelihood.
    method = _METHODS["ml" if fit.has_likelihood or not fit.roles.subject else fit.options.method]
    if fit.options.penalty:
        method = fit.options.penalty.description
    method = fit.sample.describe_method(method)
    ending = "converged in" if estimate.converged else "DID NOT CONVERGE in"
    steps = counted(estimate.n_iter, "iteration")
    return {
        "Formula": fit.formula,
        "Response": _response(fit),
        **({"Offset": fit.roles.offset} if fit.roles.offset else {}),
        **({"Units": "; ".join(units)} if units else {}),
        "Sample": sample,
        "Method": f"{method}, {ending} {steps}",
        "Association": _association(fit),
        "Standard errors": fit.sample.describe_errors() or _covariance(fit),
    }


def _covariance(fit: RegressionFit) -> str:
    if fit.options.cov_type == "model" and fit.panel.largest == 1:
        return "from the model"
    return _COVARIANCES[fit.options.cov_type]


def _response(fit: RegressionFit) -> str:
    """The categories, and what the parameters are effects on."""
    model = fit.model
    name = fit.rows.response_name
    labels = model.categories
    link = fit.options.link.name
    if isinstance(model.inverse, BinaryInverse):
        event = f"{name} = {labels[model.inverse.event]}"
        kind = f"({labels[0]}, {labels[1]})"
        if fit.roles.trials:
            event = "event" if model.inverse.event else "no event"
            kind = f"counts events among {fit.roles.trials}"
        return (
            f"{name} {kind}; the model is of {'' if link == 'identity' else link + ' '}P({event})"
        )
    listed = (" < " if model.measure.ordinal else ", ").join(map(str, labels))
    component = model.measure._describe_level(labels)
    if link != "logit":
        event = "Y ≤ j" if model.measure.is_cumulative else "Y = j | Y ≥ j"
        component = f"{link} P({event})"
    return f"{name} ({listed}); component j is {component}"


def _association(fit: RegressionFit) -> str:
    name = fit.options.association
    if fit.estimate.fell_back:
        return f"independence, in place of {name}"
    if name == "independence":
        sizes = fit.sample.sizes(fit.panel) if fit.roles.subject else fit.panel.sizes
        return name if sizes.max() > 1 else "none: each subject has one answer"
    if fit.options.method == "ml":
        kind = "correlation of underlying normals"
    else:
        kind = f"working {'correlation' if len(fit.model.categories) == 2 else 'local odds ratios'}"
    return f"{name} {kind}" + (f", for one unit of {fit.roles.time}" if name == "ar1" else "")


def write_association_notes(fit: RegressionFit, draft: Draft) -> None:
    estimate = fit.estimate
    if estimate.bound == "lower":
        draft.explain(
            "The correlation is estimated at its lower bound of 0, and has no standard error. If "
            "a subject's answers may be negatively associated, the model's standard errors can be "
            "too small: use method='gee'."
        )
    elif estimate.association is not None and np.isnan(estimate.association.errors).any():
        draft.explain(
            "An association with no standard error is at a bound, or rests on too few pairs of "
            "answers. The parameters remain valid."
        )
    if estimate.association is not None and fit.n_subjects < _FEWEST_FOR_ASSOCIATION:
        draft.note("With so few subjects the association's intervals can be too short.")
    if estimate.is_shrunk:
        draft.note(
            "The estimated association gives some subjects no proper covariance matrix, so the "
            "equations used a weaker one. The estimates and a sandwich covariance remain valid.",
            Priority.CAUTION,
        )
