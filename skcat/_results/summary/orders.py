"""The parts of a summary that an order restriction replaces."""

import numpy as np
import pandas as pd

from skcat._inference.fit import Fit
from skcat._inference.order_tests import OrderTests
from skcat._results.measuring import Measurement
from skcat._results.summary.cautions import fitted_margins, sparse_cells, too_small
from skcat._results.summary.draft import Draft, Gravity
from skcat._results.summary.figures import decimal, probability, rounded

NO_MIXTURE = "So the chi-bar-square weights, the p-values and AIC are NaN."
# A p-value below this counts as evidence, in the note on how to read the two tests.
_EVIDENCE = 0.05


def tests(order: OrderTests, deviance: float, draft: Draft) -> None:
    statistic, pvalue, _ = order.against_equality()
    rows = [["Equality, against the order", rounded(statistic, 4), probability(pvalue)]]
    of_fit = order.pvalue_of_fit(deviance)
    if not np.isnan(deviance):
        rows.append(["The order, against any table", rounded(deviance, 4), probability(of_fit)])
    title = "Chi-bar-square tests (a small p-value is evidence against the first named)"
    draft.add_table(title, ["", "G²", "p-value"], rows)
    if order.obstacle:
        draft.note(f"{order.obstacle}. {NO_MIXTURE}")
    elif order.forces_equality:
        draft.note(
            "Some inequalities can hold only as equations, because others oppose them or the rest "
            "of the model ties them. Probabilities, which sum to one, cannot all rise: for a shift "
            'in a distribution, order its "cumulative_logits" or its "mean".'
        )
    if of_fit < _EVIDENCE:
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
            f"Expected counts are too small for the chi-bar-square approximation: {found}. "
            "results.bootstrap() tests the order without it, and equal.bootstrap(against=results) "
            "tests the results `equal` of the model with no difference."
        )


def _sparse_table(fit: Fit) -> str:
    """A loglinear part is tested in the cells, and any other only in its margins."""
    return "" if fit.hypothesis.joint is None else sparse_cells(fit)


def parameters(params: pd.Series, active: pd.Series, draft: Draft) -> None:
    frame = draft.cut(params.to_frame(), "parameters", "All are in results.params.")
    marks = {name: "active" if binds else "" for name, binds in active.items()}
    rows = [[str(name), decimal(value), marks.get(name, "")] for name, value in frame.itertuples()]
    title = f"Parameters ({active.sum()} of the {len(active)} inequalities are active)"
    draft.add_table(title, ["", "estimate", ""], rows)
    draft.note(
        "Estimates under an order are not normal, so standard errors, Wald tests and adjusted "
        "residuals are NaN. For intervals, fit the model without the order. AIC is Anraku's.",
        Gravity.GAP,
    )


def margins(fit: Fit, draft: Draft) -> None:
    shown = ["observed", "fitted"] if fit.likelihood.has_saturated else ["fitted"]
    for focus in fit.statement.focus:
        name = focus.measure.name
        with draft.attempt(f"table of {name}"):
            frame = Measurement(fit, focus).frame()[shown]
            title = f"{' and '.join(shown).capitalize()} {name}"
            draft.add_frame(title, frame, "results.measure()")
