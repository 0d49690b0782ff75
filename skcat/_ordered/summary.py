"""The parts of a summary that an order restriction replaces."""

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._inference.goodness import likelihood_ratio
from skcat._ordered.inference import OrderTests
from skcat._results.measuring import Measurement
from skcat._results.summary.draft import Draft
from skcat._results.summary.formatting import decimal, probability, rounded
from skcat._results.summary.notes import fitted_margins, sparse_cells, too_small

NO_MIXTURE = "So the chi-bar-square weights, the p-values and AIC are NaN."
# A p-value below this counts as evidence, in the note on how to read the two tests.
_EVIDENCE = 0.05


def tests(order: OrderTests, draft: Draft) -> None:
    found = {"Equality, against the order": order.against_equality()[:2]}
    if order.fit.df_nominal:
        found["The order, against the rest of the model"] = order.within_rest()[:2]
    if order.fit.likelihood.has_saturated:
        deviance = likelihood_ratio(order.fit)
        whole = "The whole model" if order.fit.df_nominal else "The order"
        found[f"{whole}, against any table"] = deviance, order.pvalue_of_fit(deviance)
    rows = [[name, rounded(value, 4), probability(p)] for name, (value, p) in found.items()]
    title = "Chi-bar-square tests (a small p-value is evidence against the first named)"
    draft.add_table(title, ["", "G²", "p-value"], rows)
    if order.why_no_mixture:
        draft.note(f"{order.why_no_mixture}. {NO_MIXTURE}")
    elif order.forces_equality:
        draft.note(
            "Some inequalities can hold only as equations, because others oppose them or the rest "
            "of the model ties them. Probabilities, which sum to one, cannot all rise: for a shift "
            'in a distribution, order its "cumulative_logits" or its "mean".'
        )
    if any(pvalue < _EVIDENCE for _, pvalue in list(found.values())[1:]):
        draft.note(
            "The data contradict the model. The test of equality assumes the order, so a small "
            "p-value there shows a difference, but does not show that the order holds."
        )
    if draft.full:
        weights = [[str(j), decimal(weight)] for j, weight in enumerate(order.weights)]
        draft.add_table("Chi-bar-square weights", ["free contrasts", "weight"], weights)


def on_small_counts(order: OrderTests, draft: Draft) -> None:
    """Cochran's rule at the equality fit, where the tests' distributions are taken."""
    if (fit := order.equality) is None:
        return
    margins = np.concatenate([fitted_margins(fit, block) for block in fit.hypothesis.blocks])
    if found := too_small(margins, "marginal cells") or _sparse_table(fit):
        draft.note(
            f"Expected counts are too small for the chi-square mixture: {found}. "
            "results.bootstrap() tests the order without it. To test equality so, fit that as a "
            "model of its own, and call bootstrap(against=results) on its results."
        )


def _sparse_table(fit: Fit) -> str:
    """A loglinear part is tested in the cells, and any other only in its margins."""
    return "" if fit.hypothesis.joint is None else sparse_cells(fit)


def parameters(params: pd.Series, active: pd.Series, draft: Draft) -> None:
    rest = "All are in results.params."
    frame = draft.cut(pd.concat([params[active.index], active], axis=1), "contrasts", rest)
    rows = [[str(name), decimal(value), "yes" * binds] for name, value, binds in frame.itertuples()]
    title = f"Fitted contrasts ({active.sum()} of {len(active)} are active, or at their bound)"
    draft.add_table(title, ["", "estimate", "active"], rows)
    others = params.drop(active.index).to_frame("estimate")
    if len(others) and (draft.full or len(others) <= draft.room()):
        draft.add_frame("Other parameters", others, "results.params")
    elif len(others):
        draft.explain(f"The {len(others):,} other parameters are left out. {rest}")
    draft.explain(
        "Estimates under an order are not normal, so standard errors, Wald tests and adjusted "
        "residuals are NaN. For intervals, fit the model without the order. AIC is Anraku's."
    )


def margins(fit: Fit, draft: Draft) -> None:
    shown = ["observed", "fitted"] if fit.likelihood.has_saturated else ["fitted"]
    for spec in fit.statement.measures:
        name = spec.measure.name
        with draft.attempt(f"table of {name}"):
            frame = Measurement(fit, spec).frame()[shown]
            title = f"{' and '.join(shown).capitalize()} {name}"
            draft.add_frame(title, frame, "results.measure()")
