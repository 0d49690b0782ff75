"""New samples like an observed survey: its clusters, drawn again within their strata."""

import numpy as np

from skcat._cells.counts import Counts
from skcat._inference.fit import Fit
from skcat._inference.nested import recode
from skcat._inference.resampling.population import Population
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# The bootstrap takes its variance for known. With fewer df a 5% test then rejects 8% or more.
_FEWEST_DF = 12


class ClusterPopulation(Population):
    """Rao and Wu's rescaled bootstrap, with the weights tilted so that the model holds.

    Each row's weight is multiplied by the ratio of its count under the fit to that under the
    `wider` model, which by default is the saturated one.
    """

    def __init__(self, fit: Fit, wider: Fit | None = None) -> None:
        assert fit.data.design is not None
        self._clusters = fit.data.design.clustered("Resampling")
        if self._clusters.df < _FEWEST_DF:
            warn(
                f"The design has only {self._clusters.df} df, so the bootstrap's p-value is too "
                "small and its intervals too short. rao_scott() and conf_int() allow for that.",
                DataWarning,
            )
        self._codes, self._strata = fit.counts.codes, fit.hypothesis.strata
        self._totals, logs = fit.hypothesis.totals, fit.fitted.log_at(self._codes)
        if wider is not None:
            self._tilt = np.exp(logs - wider.fitted.log_at(recode(fit, wider, self._codes)))
        elif fit.likelihood.has_saturated:
            self._tilt = np.exp(logs - fit.saturated.fitted.log_at(self._codes))
        else:
            self._tilt = np.ones(len(logs))

    def draw(self, rng: np.random.Generator) -> Counts:
        return self._at_full_size(self._clusters.resample(rng) * self._tilt)

    def for_intervals(self, drawn: Counts) -> Counts:
        return self._at_full_size(drawn.values / self._tilt)

    def _at_full_size(self, counts: Array) -> Counts:
        sizes = self._strata.totals(Counts(self._codes, counts))
        if not sizes.all():
            raise ValueError("The resampled clusters have nobody in one of the model's strata.")
        factors = (self._totals / sizes)[self._strata.locate(self._codes)]
        return Counts(self._codes, counts * factors)


def population_of(fit: Fit, wider: Fit | None = None) -> Population:
    return Population(fit) if fit.data.design is None else ClusterPopulation(fit, wider)
