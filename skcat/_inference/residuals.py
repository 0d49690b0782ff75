"""Adjusted residuals (Haberman 1973), and when they are not standard normal.

If a model hardly moves an estimate, its residual and the residual's standard error are both small.
The second-order term of the residual's Taylor expansion can then dominate their ratio.
"""

import numpy as np

from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.asymptotics.base import VariancesOf
from skcat._inference.fit import Fit
from skcat._typing import Array

# Variances are found to about this share of themselves, so a smaller difference is none.
_NO_VARIANCE = 1e-9
# A residual within this share of its standard deviation is the solver's error.
_NO_RESIDUAL = 1e-4
# The second-order term can dominate a residual whose share of the estimate's variance is below
# both _SWAMPED_INDIVIDUALS / N and _SWAMPED_SHARE.
_SWAMPED_INDIVIDUALS = 5.0
_SWAMPED_SHARE = 0.05
# Under expected information the residual is nearly the one in the likelihood equations, so this
# smaller number of individuals suffices.
_SWAMPED_IF_EXPECTED = 0.1
# Curvature that moves a residual by less than this share of its standard error does no harm.
_MOST_CURVATURE = 0.5
# What rounding leaves of a residual that has no variance at all.
_ROUNDING = 1e-12


def adjusted_residuals(
    fit: Fit,
    raw: Array,
    variances_of: VariancesOf,
    against: Hypothesis | None = None,
    curvature: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Residuals from the saturated model, or from that of `against`, over their standard errors.

    A residual that the model forces to zero is 0, and any other with too little variance is NaN.
    `curvature` is the part of each that is of the second order in a measure. The ratios that it
    swamps are kept, since other programs print them, and the second array marks them.
    """
    if fit.is_ordered:
        return np.full(len(raw), np.nan), np.zeros(len(raw), dtype=bool)
    wider, variance = fit.asymptotics.residual_variances(variances_of, against)
    with np.errstate(invalid="ignore"):
        is_curved = np.square(curvature) > _MOST_CURVATURE**2 * variance
        is_curved &= variance < _share(fit, _SWAMPED_INDIVIDUALS) * wider
        least = np.where(is_curved, _NO_VARIANCE, _least_share(fit, against))
        is_zero = np.abs(raw) <= _NO_RESIDUAL * np.sqrt(wider) + _ROUNDING
        forced = ~(variance > _NO_VARIANCE * wider) & is_zero & ~np.isnan(variance)
        ratio = raw / np.sqrt(np.where(variance > least * wider, variance, np.nan))
        if fit.on_model is not None:
            # Off the model both such a residual and its variance are small, but not their ratio.
            wider, variance = fit.on_model.residual_variances(variances_of, against)
            forced |= (variance <= _NO_VARIANCE * wider) & (wider > 0) & np.isfinite(raw)
            ratio = np.where(variance < least * wider, np.nan, ratio)
    is_given = np.isfinite(ratio) & ~forced
    return np.where(is_given, ratio, np.where(forced, 0.0, np.nan)), is_curved & is_given


def _least_share(fit: Fit, against: Hypothesis | None) -> float:
    """The share of an estimate's variance that its residual needs for their ratio to be normal.

    If the estimating equations are linear in this residual, it shrinks in step with its
    standard error, and any share will do.
    """
    individuals = _SWAMPED_INDIVIDUALS
    if against is None and fit.asymptotics.is_linear_in_residuals:
        is_observed = fit.likelihood.information_kind == "observed"
        individuals = 0.0 if is_observed else _SWAMPED_IF_EXPECTED
    return _share(fit, individuals)


def _share(fit: Fit, individuals: float) -> float:
    return max(min(individuals / fit.data.total, _SWAMPED_SHARE), _NO_VARIANCE)
