"""A score test of whether dropout depends on the last answer, after Ridout (1991)."""

import numpy as np
from scipy import sparse

from skcat._inference.reference import reference_on
from skcat._regression.panel import Panel
from skcat._regression.panel_model import PanelModel
from skcat._typing import Array

# Times are a schedule if each has so many answers on average. Otherwise visits are only counted.
_SCHEDULED = 5
# With fewer subjects than this leaving, or staying, the test has neither its level nor any power.
_FEWEST_EVENTS = 5
# The columns have a mean square of 1, so one with less than this left was a function of time.
_NOTHING_LEFT = 1e-9


def dropout_pvalue(model: PanelModel, probabilities: Array, is_ordered: bool) -> float:
    """The p-value of the hypothesis that, given the covariates, leaving ignores the last answer.

    Dependence on the covariates and the time does no harm to estimating equations, so it is
    taken out. Leaving for good and missing the next visit are tested apart, with Bonferroni's
    correction. The result is 1 if too few go missing.
    """
    panel = model.panel
    visits, following = _visits(panel)
    at_risk = np.flatnonzero(visits < visits.max())
    events = [following < 0]
    if ((following >= 0) & (following != visits + 1)).any():
        events.append(following != visits + 1)
    residuals = panel.chosen - probabilities
    residuals = np.arange(len(residuals))[None] @ residuals if is_ordered else residuals[1:]
    pvalues = [
        _score_test(model, visits, at_risk, event[at_risk], residuals[:, at_risk])
        for event in events
    ]
    return min(len(events) * min(pvalues), 1.0)


def _visits(panel: Panel) -> tuple[Array, Array]:
    """The number of each answer's visit, and that of its subject's next, or −1."""
    visits = panel.occasions.copy()
    following = np.empty_like(panel.occasions)
    for group in panel.groups:
        if panel.total < _SCHEDULED * panel.n_occasions:
            group.put(visits, np.arange(group.size)[:, None])
        group.put(following, np.pad(group.take(visits)[1:], ((0, 1), (0, 0)), constant_values=-1))
    return visits, following


def _score_test(
    model: PanelModel, visits: Array, rows: Array, event: Array, answers: Array
) -> float:
    """Test the answers' slopes in a linear regression of the event, with a sandwich variance."""
    panel = model.panel
    weights = panel.row_weights[rows]
    strata = visits[rows]
    if min(weights @ event, weights @ ~event) < _FEWEST_EVENTS:
        return 1.0
    tested = _residuals(model, rows, strata, np.vstack([event, answers]))
    if weights @ tested[0] ** 2 < 1:  # the covariates and the time tell who leaves
        return 1.0
    owners = panel.subjects[rows]
    size = len(panel.weights)
    scores = np.array([np.bincount(owners, tested[0] * own, size) for own in tested[1:]])
    total = scores @ panel.weights
    variance = panel.root.covariance(scores.T)
    if len(total) > panel.sampling.df:
        return 1.0
    statistic = float(total @ np.linalg.pinv(variance) @ total)
    return reference_on(panel.sampling.df).joint_pvalue(float(statistic), len(total))


def _residuals(model: PanelModel, rows: Array, strata: Array, values: Array) -> Array:
    """The residuals of `values` (any, rows) from a regression on the strata and the design."""
    matrix = model.predictor.matrix
    weights = model.panel.row_weights[rows] / model.panel.row_weights[rows].sum()
    _, strata = np.unique(strata, return_inverse=True)
    totals = np.bincount(strata, weights)

    def centred(each: Array) -> Array:
        return each - (np.bincount(strata, weights * each) / totals)[strata]

    def in_all_rows(each: Array) -> Array:
        return np.bincount(rows, weights * each, matrix.n_rows)

    values = np.array([centred(each) for each in values])
    sums = matrix.cross(sparse.csr_array((weights, (strata, rows)), (len(totals), matrix.n_rows)))
    within_strata = matrix.gram(in_all_rows(np.ones(len(rows)))) - (sums.T / totals) @ sums
    sizes, axes = np.linalg.eigh(within_strata)
    is_kept = sizes > _NOTHING_LEFT
    inverse = (axes[:, is_kept] / sizes[is_kept]) @ axes[:, is_kept].T
    slopes = matrix.cross(np.array([in_all_rows(each) for each in values])) @ inverse
    return values - np.array([centred(each[rows]) for each in matrix.times(slopes)])
