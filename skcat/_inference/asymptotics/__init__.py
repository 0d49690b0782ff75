"""The large-sample law of an estimate, with one class for each kind of likelihood."""

from skcat._fitting.methods import Method
from skcat._fitting.solution import Solution
from skcat._inference.asymptotics.complete import Asymptotics
from skcat._inference.asymptotics.gaps import AsymptoticsWithGaps
from skcat._inference.asymptotics.on_tree import AsymptoticsOnTree, AsymptoticsWithGapsOnTree
from skcat._likelihood.base import Likelihood
from skcat._likelihood.complete import CompleteCounts
from skcat._likelihood.gaps import CountsWithGaps
from skcat._likelihood.on_tree import CompleteOnTree, GapsOnTree

__all__ = ["Asymptotics", "asymptotics_of"]

_BY_LIKELIHOOD: dict[type[Likelihood], type[Asymptotics]] = {
    CompleteCounts: Asymptotics,
    CountsWithGaps: AsymptoticsWithGaps,
    CompleteOnTree: AsymptoticsOnTree,
    GapsOnTree: AsymptoticsWithGapsOnTree,
}


def asymptotics_of(solution: Solution, likelihood: Likelihood, method: Method) -> Asymptotics:
    return _BY_LIKELIHOOD[type(likelihood)](solution, likelihood, method)
