"""What a summary says in place of the tests of fit, where gaps put the saturated fit past reach."""

from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._inference.nested import nested_test
from skcat._likelihood.observations import AvailableMargins
from skcat._results.summary.cautions import too_small
from skcat._results.summary.draft import Draft, Gravity
from skcat._results.summary.figures import TEST_NAMES, probability, rounded, whole


def tests(fit: Fit, draft: Draft) -> None:
    """The models of margins, if there are any, within the loglinear part."""
    reason = "with gaps this table is too large for one"
    if fit.likelihood.can_fit_saturated:
        reason = "it is slow on a table of this size: results.gof and mcar_test make it"
    draft.note(
        "G², the other tests of fit, the MCAR test and observed margins need the saturated fit, "
        f"and {reason}. Test a model within a wider one by compare_lr_test, or compare their AIC "
        "or BIC. Estimates assume that the model holds, and that values are missing at random.",
        Gravity.GAP,
    )
    for name, statement in fit.statement.parts.items():
        if fit.hypothesis.blocks and statement.hypothesis.is_loglinear:
            wider = fit.refit(fit.data, statement)
            statistic, pvalue, df = nested_test(wider, fit)
            flag = "" if wider.solution.converged else " (NOT CONVERGED)"
            label = TEST_NAMES["likelihood_ratio"] + flag
            draft.add_table(
                f"Test of the other parts within {name} (a small p-value is evidence against them)",
                ["", "statistic", "df", "p-value"],
                [[label, rounded(statistic, 4), whole(df), probability(pvalue)]],
            )
            return


def on_small_counts(fit: Fit, draft: Draft) -> None:
    """Cochran's rule, for the margins that the model fits and the rows that show them."""
    if not isinstance(joint := fit.hypothesis.joint, Hierarchy):
        return
    expected = AvailableMargins.of_terms(joint, fit.counts).expected(fit.fitted)
    if found := too_small(expected, "cells of the model's terms"):
        draft.note(
            f"Few individuals are seen in some cells: {found}. Tests between models and Wald "
            "intervals are then rough. For a p-value that does not rest on large counts, use "
            "results.bootstrap(against=wider).",
        )
