"""What a summary says in place of the tests of fit, where gaps put the saturated fit past reach."""

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.cliques import cliques_of
from skcat._hypothesis.loglinear_structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._inference.nested import nested_test
from skcat._results.summary.cautions import too_small
from skcat._results.summary.draft import Draft, Gravity
from skcat._results.summary.figures import TEST_NAMES, probability, rounded, whole


def tests(fit: Fit, draft: Draft) -> None:
    """The models of margins, if there are any, within the loglinear part."""
    draft.note(
        "G², the other tests of fit, the MCAR test and observed margins need the saturated fit, "
        "and with gaps this table is too large for one. Test a model within a wider one by "
        "compare_lr_test, or compare their AIC or BIC. Estimates assume that the loglinear model "
        "holds, and that values are missing at random.",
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
    joint, (codes, counts) = fit.hypothesis.joint, fit.counts
    assert isinstance(joint, Hierarchy)
    margins = Margins(Strata.none(joint.shape), cliques_of(joint).generators)
    expected = fit.fitted.margins(margins)
    for number, axes in enumerate(margins.axes):
        expected[margins.positions(number)] *= (
            counts @ (codes[:, axes] >= 0).all(axis=1) / counts.sum()
        )
    if found := too_small(expected, "cells of the model's terms"):
        draft.note(
            f"Few individuals are seen in some cells: {found}. Tests between models and Wald "
            "intervals are then rough. For a p-value that does not rest on large counts, use "
            "results.bootstrap(against=wider).",
        )
