"""The class of results that suits a fit."""

from skcat._inference.fit import Fit
from skcat._latent.incomplete_results import IncompleteResults
from skcat._latent.results import LatentResults
from skcat._results.multiplicative.results import MultiplicativeResults
from skcat._results.ordered import OrderRestrictedResults
from skcat._results.results import Results


def results_of(fit: Fit) -> Results:
    """It follows from the hypothesis, so a model keeps its own members inside any other."""
    if fit.hypothesis.latent_sizes:
        return LatentResults(fit)
    if fit.hypothesis.explains_gaps:
        return IncompleteResults(fit)
    if fit.statement.hypothesis.is_multiplicative:
        return MultiplicativeResults(fit)
    return (OrderRestrictedResults if fit.is_ordered else Results)(fit)
