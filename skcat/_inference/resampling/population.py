"""New samples like the observed one: drawn from the fit, with the same scheme and gaps."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._inference.fit import Fit

# The strata hold the whole fit if they lack less than this share of it, which is rounding.
_LACKING = 1e-9


class Population:
    def __init__(self, fit: Fit) -> None:
        fit.require_distribution("resample")
        hypothesis = fit.hypothesis
        self._fitted, self._strata = fit.fitted, hypothesis.strata
        self._poisson, self._totals = hypothesis.poisson, hypothesis.totals
        if self._poisson:
            self._totals = fit.fitted.margins(hypothesis.stratum_totals)
            if self._totals.sum() < (1 - _LACKING) * fit.fitted.total:
                raise ValueError(
                    "The fit expects counts in a stratum that has none, and a refit could not "
                    "use them. Under Poisson sampling this model needs no strata: leave them out."
                )
        self._likelihood = fit.likelihood

    def draw(self, rng: np.random.Generator) -> Counts:
        """Rows of the result may repeat."""
        if self._poisson:
            sizes, weights = rng.poisson(self._totals), np.ones(len(self._totals))
        else:
            # Some hypotheses are stated in terms of the totals, so these stay as they were.
            sizes = np.maximum(self._totals.round(), 1).astype(np.int64)
            weights = self._totals / sizes
        if not sizes.any():
            raise ValueError("The resampled table is empty.")
        codes, counts = self._likelihood.draw(self._fitted, sizes, rng)
        return Counts(codes, counts * weights[self._strata.locate(codes)])

    def for_intervals(self, drawn: Counts) -> Counts:
        """The form of a drawn table whose parameters vary as the estimates do."""
        return drawn
