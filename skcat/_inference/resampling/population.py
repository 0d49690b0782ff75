"""New samples like the observed one: drawn from the fit, with the same scheme and gaps."""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts, cell_keys, find_keys, gap_patterns
from skcat._inference.fit import Fit
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Axes


class Population:
    def __init__(self, fit: Fit) -> None:
        if fit.fitted.is_negative:
            raise ValueError(
                f'method="{fit.settings.method}" gave a negative fitted count, so the fit is no '
                'distribution to resample from. Use method="ml".'
            )
        hypothesis = fit.hypothesis
        self._fitted, self._strata = fit.fitted, hypothesis.strata
        self._poisson, self._totals = hypothesis.poisson, hypothesis.totals
        if self._poisson:
            self._totals = fit.fitted.margins(hypothesis.stratum_totals)
            if self._totals.sum() < (1 - 1e-9) * fit.fitted.total:
                raise ValueError(
                    "The fit expects counts in a stratum that has none, and a refit could not "
                    "use them. Under Poisson sampling this model needs no strata: leave them out."
                )
        self._gaps = Missingness(fit) if fit.data.has_gaps else None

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
        drawn = self._fitted.draw(self._strata, sizes, rng)
        codes, counts = drawn if self._gaps is None else self._gaps.hide(drawn, rng)
        return Counts(codes, counts * weights[self._strata.locate(codes)])


class _Pattern(NamedTuple):
    """The chance that just `axes` are observed, for each of their observed cells and then 0."""

    axes: Axes
    keys: Array
    chances: Array
    in_stratum: Array


class Missingness:
    """The ML estimate of a mechanism that is missing at random, for any set of patterns.

    A pattern's chance, given what it shows, is that row's count over its saturated fit. By the
    likelihood equations these chances sum to one in each cell that the saturated fit gives mass
    to, and to no more in the others (Gill, van der Laan and Robins 1997).
    """

    def __init__(self, fit: Fit) -> None:
        codes, counts = fit.counts
        self._strata = strata = fit.hypothesis.strata
        chances = counts / fit.saturated.fitted.at(codes)
        self._patterns = []
        for axes, rows in sorted(gap_patterns(codes), key=lambda pattern: len(pattern[0])):
            keys = cell_keys(codes[rows], strata.shape, axes)
            order = np.argsort(keys)
            in_stratum = np.bincount(strata.locate(codes[rows]), minlength=len(strata)) > 0
            own = np.append(chances[rows[order]], 0.0)
            self._patterns.append(_Pattern(axes, keys[order], own, in_stratum))

    def hide(self, complete: Counts, rng: np.random.Generator) -> Counts:
        """Deal each cell's individuals among the patterns."""
        codes, left = complete.codes, complete.values.astype(np.int64)
        stratum, chance_left = self._strata.locate(codes), np.ones(len(left))
        shown = np.zeros((len(self._patterns), codes.shape[1]), dtype=bool)
        # Those left over take the fullest pattern, preferring one that has no estimate for them.
        fullest, unestimated = np.full(len(left), -1), np.full(len(left), -1)
        parts = []
        for number, (axes, keys, chances, in_stratum) in enumerate(self._patterns):
            shown[number, list(axes)] = True
            chance = chances[find_keys(keys, cell_keys(codes, self._strata.shape, axes))]
            taken = rng.binomial(left, divide(chance, np.maximum(chance_left, chance)))
            left, chance_left = left - taken, chance_left - chance
            parts.append((np.where(shown[number], codes[taken > 0], -1), taken[taken > 0]))
            fullest[in_stratum[stratum]] = number
            unestimated[in_stratum[stratum] & (chance == 0)] = number
        last = np.where(unestimated >= 0, unestimated, fullest)[left > 0]
        parts.append((np.where(shown[last], codes[left > 0], -1), left[left > 0]))
        return Counts(*(np.concatenate(column) for column in zip(*parts, strict=True)))
