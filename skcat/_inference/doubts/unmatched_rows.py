"""Whether a model of margins alone is free to invent the answers that are missing.

Such a model leaves the association free. If nobody who gave an answer agrees with a row on the
rest, the likelihood does not depend on what that row's gap hides. The fit then fills the gap with
whatever suits the hypothesis, and its statistics of fit are too small.
"""

import numpy as np

from skcat._inference.fit import Fit

# In simulation G² fell by about 1.3 times the unmatched individuals for each variable over the
# root of the sample size. At this ratio it has lost a tenth, and a 5% test rejects about 3%.
_HARMFUL_RATIO = 0.07


def harmful_unmatched(fit: Fit) -> float:
    """The number of individuals with such a gap, or 0 if they are too few to matter."""
    likelihood, hypothesis = fit.likelihood, fit.hypothesis
    is_marginal = hypothesis.joint is None and bool(hypothesis.blocks)
    if not (is_marginal and likelihood.has_sparse_gaps):
        return 0.0
    if not (fit.is_ordered or fit.df_nominal):
        return 0.0
    data, strata = likelihood.observations, hypothesis.strata
    modelled = {axis for block in hypothesis.blocks for axes in block.margins for axis in axes}
    axes = sorted(modelled - set(strata.axes))
    is_observed = data.partial.codes[:, axes] >= 0
    is_unmatched = np.zeros(is_observed.shape, dtype=bool)
    for column, has_answer in enumerate(is_observed.T):
        cells_with_answer = data.complete + data.incidence.T @ has_answer
        is_unmatched[:, column] = data.incidence @ cells_with_answer == 0
    per_variable = data.partial.values * is_unmatched.mean(axis=1)
    by_stratum = np.bincount(strata.locate(data.partial.codes), per_variable, len(strata))
    ratio = by_stratum @ np.sqrt(hypothesis.totals) / hypothesis.totals.sum()
    if per_variable.sum() < 1 or ratio < _HARMFUL_RATIO:
        return 0.0
    return float(data.partial.values @ is_unmatched.any(axis=1))
