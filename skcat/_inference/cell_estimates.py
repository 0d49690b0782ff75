"""Fitted values, probabilities and residuals of a chosen list of cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._inference.covariance import Forms, check_covariance_size
from skcat._inference.fit import Fit
from skcat._inference.residuals import adjusted_residuals
from skcat._limits import LimitError
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """A fit at the cells `codes`.

    Residuals compare it with the saturated fit, which is the counts if none has a gap.
    """

    fit: Fit
    codes: Array

    @cached_property
    def observed(self) -> Array:
        return Distribution(self.fit.data.shape, self.fit.counts.complete).at(self.codes)

    @cached_property
    def fitted(self) -> Array:
        return self.fit.fitted.at(self.codes)

    @cached_property
    def _saturated(self) -> Array:
        return self.fit.reference.at(self.codes)

    @cached_property
    def _distribution(self) -> Array:
        """The fitted values, or NaN if a negative one means that they are no distribution."""
        return self.fitted * (np.nan if self.fit.fitted.is_negative else 1.0)

    @cached_property
    def _strata(self) -> Margins:
        return self.fit.hypothesis.stratum_totals

    @cached_property
    def _totals(self) -> Array:
        """The fitted total of each cell's stratum; NaN for a stratum with nobody in it."""
        totals = np.append(self.fit.fitted.margins(self._strata), 0.0)[self._stratum]
        return np.where(totals != 0, totals, np.nan)

    @cached_property
    def _stratum(self) -> Array:
        return self._strata.strata.locate(self.codes)

    @property
    def probabilities(self) -> Array:
        return self.fitted / self._totals

    @cached_property
    def probability_variances(self) -> Array:
        if self.fit.is_ordered:
            return np.full(len(self.codes), np.nan)
        covariance = self.fit.covariance
        variances = covariance.cell_variances(self.codes)
        if self.fit.hypothesis.poisson:
            # A probability divides by a total that is itself estimated.
            totals = Forms(self._strata, sparse.eye_array(self._strata.size, format="csr"))
            own = covariance.of(totals).diagonal()[self._stratum]
            cross = covariance.with_totals(self.codes, totals)
            variances = variances - 2 * self.probabilities * cross + self.probabilities**2 * own
        return np.maximum(variances, 0.0) / self._totals**2

    @property
    def probability_covariance(self) -> Array:
        check_covariance_size(len(self.codes))
        space = Margins.whole(self._strata.strata)
        same_stratum = self._stratum[:, None] == np.arange(space.size) // space.width
        indicators = space.incidence(self.codes).T.toarray()
        slopes = indicators - same_stratum * self.probabilities[:, None]
        forms = Forms(space, np.nan_to_num(slopes / self._totals[:, None]))
        mask = np.where(np.isnan(self.probability_variances), np.nan, 1.0)
        return self.fit.covariance.of(forms).matrix() * np.outer(mask, mask)

    @property
    def completed(self) -> Array:
        return self.fit.likelihood.completed(self.fit.fitted).at(self.codes)

    @property
    def resid_response(self) -> Array:
        return self._saturated - self.fitted

    @cached_property
    def _share(self) -> Array | float:
        """The root of the share of the complete data's information that each cell keeps."""
        return np.sqrt(self.fit.asymptotics.information_share(self.codes))

    @property
    def resid_pearson(self) -> Array:
        return divide(self.resid_response, np.sqrt(self._distribution)) * self._share

    @property
    def resid_deviance(self) -> Array:
        observed = self._saturated
        raw = self.resid_response
        fitted = self._distribution
        deviances = 2 * np.abs(xlogy(observed, divide(observed, fitted)) - raw)
        # A cell of which the data say nothing has no residual, even if it is fitted at zero.
        deviances = np.where(self._share == 0, 0.0, deviances)
        return np.where(np.isnan(fitted), np.nan, np.sign(raw) * np.sqrt(deviances) * self._share)

    @property
    def resid_adjusted(self) -> Array:
        return adjusted_residuals(
            self.fit, self.resid_response, lambda _, each: each.cell_variances(self.codes)
        )[0]

    @property
    def resid_log(self) -> Array:
        """√(m / (1 − p)) log(n/m) (Ghoreishi and Meshkani 2013); NaN for an empty cell."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.sqrt(self._distribution / (1 - self.probabilities))
            values = scale * np.log(self._saturated / self.fitted)
        return np.where(np.isfinite(values), values, np.nan) * self._share


class CellParameters:
    """The cell probabilities, as the parameters of a model that has no others."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self.on_boundary = np.isnan(cells.probabilities)

    @cached_property
    def unidentified(self) -> Array:
        try:
            if self._cells.fit.asymptotics.may_be_unidentified:
                return np.isnan(self.variances) & ~self.on_boundary
        except LimitError:
            pass
        return np.zeros_like(self.on_boundary)

    @property
    def values(self) -> Array:
        return np.where(self.unidentified, np.nan, self._cells.probabilities)

    @property
    def variances(self) -> Array:
        return self._cells.probability_variances

    @property
    def matrix(self) -> Array:
        return self._cells.probability_covariance
