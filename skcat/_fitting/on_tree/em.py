"""EM for a table that is free on each clique of a tree. Its cost is linear in the cliques."""

from dataclasses import dataclass

import numpy as np

from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._hypothesis.loglinear.cliques import Cliques
from skcat._numerics.settings import LOG_RANGE
from skcat._numerics.squarem import FLOOR, EMStep
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class TreeEM:
    """EM for the `evidence`, and for complete individuals whose table is `added`.

    The unknowns are each clique's probabilities given its separator, on the cells of `support`.
    """

    cliques: Cliques
    evidence: Evidence
    added: Array
    support: Array

    def step(self, conditionals: Array) -> EMStep:
        posterior = Posterior(self.evidence, conditionals)
        of_added = float(self.added @ np.log(np.where(self.support, conditionals, 1.0)))
        # Rows that say nothing of a clique are not counted there, or dropout would slow EM.
        counts = posterior.informative_counts() + self.added
        return EMStep(posterior.log_likelihood + of_added, counts, self._normalised(counts))

    def from_logs(self, logs: Array) -> Array:
        return self._normalised(np.exp(logs.clip(*LOG_RANGE)))

    def _normalised(self, counts: Array) -> Array:
        conditionals = self.cliques.conditionals(np.maximum(counts, FLOOR) * self.support)
        return np.maximum(conditionals, FLOOR) * self.support
