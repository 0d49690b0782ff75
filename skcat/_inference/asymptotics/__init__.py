"""The asymptotic distribution of an estimate: its degrees of freedom, covariance and p-values."""

from skcat._cells.distribution import Distribution
from skcat._fitting.methods import Method
from skcat._fitting.solution import Solution
from skcat._inference.asymptotics.complete import Asymptotics
from skcat._inference.asymptotics.gaps import AsymptoticsWithGaps
from skcat._inference.asymptotics.on_tree import AsymptoticsOnTree, AsymptoticsWithGapsOnTree
from skcat._likelihood.likelihood import Likelihood

__all__ = ["Asymptotics", "asymptotics_of", "listed_asymptotics", "saturated_asymptotics"]


def asymptotics_of(solution: Solution, likelihood: Likelihood, method: Method) -> Asymptotics:
    """On the junction tree if the model is computed there, and else on the list of cells."""
    if not likelihood.is_on_tree:
        return listed_asymptotics(solution, likelihood, method)
    kind = AsymptoticsOnTree if likelihood.is_complete else AsymptoticsWithGapsOnTree
    return kind(solution, likelihood, method)


def listed_asymptotics(solution: Solution, likelihood: Likelihood, method: Method) -> Asymptotics:
    """For any estimate of the observed table, whatever model the likelihood came with."""
    kind = Asymptotics if likelihood.is_complete else AsymptoticsWithGaps
    return kind(solution, likelihood, method)


def saturated_asymptotics(
    table: Distribution, likelihood: Likelihood, method: Method
) -> Asymptotics:
    """For the saturated estimate, if `table` is true. With gaps its cells are listed."""
    saturated = likelihood.hypothesis.saturated()
    if not likelihood.is_complete:
        table = Distribution.on(saturated.whole.space, table.margins(saturated.whole.space))
    return listed_asymptotics(Solution(saturated, table, ""), likelihood, method)
