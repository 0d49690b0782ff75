"""A table that meets a hypothesis, for methods whose own estimate only comes near it.

Some constraints repeat each other only where the model holds. Equal log probabilities of four
categories are three constraints on the model, and four anywhere else. Ranks must therefore be
taken at a table on the model.
"""

from skcat._cells.distribution import Distribution
from skcat._fitting.choice import maximise_likelihood, minimise_on_occupied_cells
from skcat._likelihood.likelihood import Likelihood
from skcat._numerics.settings import Settings


def table_on_model(likelihood: Likelihood) -> Distribution | None:
    """An estimate with no negative cell that meets the model exactly; None if none is found."""
    hypothesis, counts = likelihood.hypothesis, likelihood.counts
    try:
        if likelihood.is_complete:
            # Unlike the ML fit, this needs only the occupied cells, however the margins overlap.
            solution = minimise_on_occupied_cells(hypothesis, counts, Settings(method="mdi"))
        else:
            solution = maximise_likelihood(hypothesis, counts, Settings())
    except ValueError:  # The constraints contradict each other, or the fit is past a limit.
        return None
    return solution.fitted if solution.converged else None
