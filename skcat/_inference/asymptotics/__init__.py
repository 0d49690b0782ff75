"""The asymptotic distribution of an estimate: its degrees of freedom, covariance and p-values."""

from skcat._cells.distribution import Distribution
from skcat._fitting.methods import Method
from skcat._fitting.solution import Solution
from skcat._inference.asymptotics.base import Asymptotics
from skcat._inference.asymptotics.complete import CompleteAsymptotics
from skcat._inference.asymptotics.gaps import IncompleteAsymptotics
from skcat._inference.asymptotics.on_tree import CompleteOnTree, IncompleteOnTree
from skcat._likelihood.likelihood import Likelihood

__all__ = ["Asymptotics", "asymptotics_of", "saturated_asymptotics"]


def asymptotics_of(solution: Solution, likelihood: Likelihood, method: Method) -> Asymptotics:
    """For an estimate of the observed table. Least squares never uses the junction tree."""
    kind: type[Asymptotics]
    is_on_tree = likelihood.is_on_tree and solution.step is None
    if likelihood.is_complete:
        kind = CompleteOnTree if is_on_tree else CompleteAsymptotics
    else:
        kind = IncompleteOnTree if is_on_tree else IncompleteAsymptotics
    return kind(solution, likelihood, method)


def saturated_asymptotics(
    table: Distribution, likelihood: Likelihood, method: Method
) -> Asymptotics:
    """For the saturated estimate, if `table` is true. With gaps its cells are listed."""
    saturated = likelihood.hypothesis.saturated()
    if not likelihood.is_complete:
        table = Distribution.on(saturated.whole.space, table.margins(saturated.whole.space))
    return asymptotics_of(Solution(saturated, table, ""), likelihood, method)
