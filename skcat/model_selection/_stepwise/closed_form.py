"""Judge the steps between decomposable models of complete counts, with no fit but the first.

The estimate is a product of observed margins, so a step's G² and df are those of a test of
conditional independence in the one clique that it changes.
"""

import math
from collections.abc import Sequence

from skcat._cells.counts import count_cells
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import junction_tree
from skcat._cells.tree.product import Product
from skcat._formula.terms import check_terms
from skcat._hypothesis.loglinear.structure import FEWER_CELLS
from skcat._inference.reference import ChiSquareTest, chi2_test
from skcat._limits import PARAMETERS, LimitError
from skcat.model_selection._stepwise.hierarchies import Step, Terms, highest
from skcat.model_selection._stepwise.refits import Figures
from skcat.model_selection._stepwise.rules import Outcome
from skcat.model_selection._stepwise.tallies import Tallies


class ClosedForm:
    """It answers as `Refits` does, from the `figures` and `df_model` of the first model."""

    def __init__(self, tallies: Tallies, criterion: str, figures: Figures, df_model: int) -> None:
        self._tallies, self._criterion = tallies, criterion
        self._figures, self._df_model = figures, df_model
        self._weights = {"aic": 2.0, "bic": math.log(tallies.data.total)}

    def judge(self, terms: Terms, steps: Sequence[Step]) -> list[Outcome | LimitError]:
        return [self._outcome(terms, step) for step in steps]

    def _outcome(self, terms: Terms, step: Step) -> Outcome | LimitError:
        if step.action == "add":
            n_params = self._df_model + step.n_params(self._tallies.shape)
            try:
                PARAMETERS.check(n_params + 1, "This loglinear model", FEWER_CELLS)
                check_terms(len(terms) + 2 ** len(step.given))
            except LimitError as error:
                return error
        is_weighted = self._criterion in self._weights
        saving = self._saving(step, self._weights[self._criterion]) if is_weighted else math.nan
        return Outcome(saving, self._test(step))

    def _test(self, step: Step) -> ChiSquareTest:
        return chi2_test(*self._tallies.independence(step.term, step.given)[:2])

    def _saving(self, step: Step, weight: float) -> float:
        """The fall in G² + weight × df_model."""
        excess = self._test(step).statistic - weight * step.n_params(self._tallies.shape)
        return excess if step.action == "add" else -excess

    def take(self, terms: Terms, step: Step) -> Figures:
        before = self._figures
        self._df_model += (1 if step.action == "add" else -1) * step.n_params(self._tallies.shape)
        self._figures = {
            "deviance": max(before["deviance"] - self._saving(step, 0.0), 0.0),
            "df_resid": self._df_resid(step.taken_from(terms)),
            **{name: before[name] - self._saving(step, w) for name, w in self._weights.items()},
            "pvalue": self._test(step).pvalue,
        }
        return self._figures

    def _df_resid(self, terms: Terms) -> int:
        """The cells fitted above zero, less the model's dimension on them."""
        tallies, tree = self._tallies, junction_tree(tuple(highest(terms)))
        tables = [tallies.table(axes)[None] for axes in tree.cliques]
        separators = [tallies.table(tree.separator(clique)) for clique in range(1, len(tables))]
        n_occupied = sum(int((table > 0).sum()) for table in tables)
        dimension = n_occupied - sum(int((table > 0).sum()) for table in separators)
        if n_occupied == sum(table.size for table in tables):
            return count_cells(tallies.shape, range(len(tallies.shape))) - dimension
        return Product(Strata.none(tallies.shape), tree, tables).count_positive() - dimension

    def finish(self) -> None:
        pass
