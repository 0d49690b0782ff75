"""Samples of a table under any sampling scheme and gaps, and all the figures of a fit to one."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from skcat import Table
from tests.benchmarks.calibration import figures as take

# So large that only the first order matters, and so small that rounding does not.
LIMIT_SIZE = 10_000_000


@dataclass(frozen=True)
class Scheme:
    """A population, and how it is observed.

    Parameters
    ----------
    population : ndarray
        Shares of the cells. Those at zero are structural zeros.
    names : sequence of str
    strata : sequence of str
        The variables whose totals are fixed, unless the counts are Poisson.
    poisson : bool
    gaps : dict
        For each tuple of variables that go missing together, the chance of that in each cell.
    """

    population: np.ndarray
    names: tuple
    strata: tuple = ()
    poisson: bool = False
    gaps: dict = field(default_factory=dict)

    def _axes(self, names):
        return tuple(self.names.index(name) for name in names)

    @cached_property
    def _parts(self):
        """The shares of what can be observed: an array for complete cases, and for each gap."""
        p = self.population / self.population.sum()
        partial = [
            (p * chance).sum(self._axes(lost), keepdims=True) for lost, chance in self.gaps.items()
        ]
        return [p * (1 - sum(self.gaps.values())), *partial]

    @cached_property
    def _shares(self):
        return np.concatenate([part.ravel() for part in self._parts])

    @cached_property
    def _by_stratum(self):
        """For each stratum, the places in `_shares` that can be above zero."""
        shape = [n if name in self.strata else 1 for name, n in self._sizes.items()]
        number = np.arange(np.prod(shape)).reshape(shape)
        stratum = np.concatenate([np.broadcast_to(number, p.shape).ravel() for p in self._parts])
        return [np.flatnonzero((stratum == each) & (self._shares > 0)) for each in number.flat]

    @property
    def _sizes(self):
        return dict(zip(self.names, self.population.shape, strict=True))

    def _table(self, counts):
        complete, *partial = np.split(counts, np.cumsum([p.size for p in self._parts])[:-1])
        table = self._declared(complete.reshape(self.population.shape))
        for lost, values in zip(self.gaps, partial, strict=True):
            seen = [name for name in self.names if name not in lost]
            table = table.supplement(seen, values.reshape([self._sizes[name] for name in seen]))
        return table

    def _declared(self, counts):
        zeros = self.population == 0
        return Table(counts, list(self.names), structural_zeros=zeros if zeros.any() else None)

    def expected(self, size):
        """The expected table, with no gaps."""
        return self._declared(size * self.population / self.population.sum())

    def draw(self, rng, size):
        """One sample, with the size that it was drawn at."""
        means, counts = size * self._shares, np.zeros(len(self._shares))
        for places in self._by_stratum:
            total = means[places].sum()
            n = rng.poisson(total) if self.poisson else round(total)
            counts[places] = rng.multinomial(n, means[places] / total)
        return self._table(counts), size

    def nudges(self):
        """The expected counts of a huge sample, moved along each column of a root of their
        covariance in turn.

        In large samples a chi-square statistic, or a squared z, is a quadratic form in the
        errors of the counts. Its mean is then exactly its sum over these few tables.
        """
        means = LIMIT_SIZE * self._shares
        for places in self._by_stratum:
            m = means[places]
            fixed_total = 0.0 if self.poisson else np.outer(m, m) / m.sum()
            variances, axes = np.linalg.eigh(np.diag(m) - fixed_total)
            for variance, axis in zip(variances, axes.T, strict=True):
                if variance > 1:
                    counts = means.copy()
                    counts[places] += np.sqrt(variance) * axis
                    yield self._table(counts), LIMIT_SIZE


class Analysis:
    """Takes every figure from the fit of a true model to a sample of a `Scheme`.

    Parameters
    ----------
    scheme : Scheme
    model, wider : estimators
        `wider`, if given, has `model` nested in it.
    plain : estimator, optional
        The same hypothesis for complete data, if `model` is not. Its fit to the expected table
        must be perfect, and names the true parameters.
    margins : list, optional
        Margins whose mean scores are checked as well, through ``results.measure``.
    mcar : bool
        Whether there are gaps, and they are completely at random.
    """

    def __init__(self, scheme, model, wider=None, *, plain=None, margins=None, mcar=False):
        self.scheme, self.model, self.wider = scheme, model, wider
        self.plain, self.margins, self.mcar = plain or model, margins, mcar
        self._truths = {}

    def truth(self, size):
        if size not in self._truths:
            results = self.plain.fit(self.scheme.expected(size)).results_
            assert results.deviance < 1e-9 * size, "The population does not satisfy the model."
            means = self.margins and results.measure("mean", self.margins)["observed"]
            self._truths[size] = results.params.dropna(), means
        return self._truths[size]

    def __call__(self, sample):
        table, size = sample
        params, means = self.truth(size)
        results = self.model.fit(table).results_
        doubted = size < LIMIT_SIZE and take.in_doubt(results)
        found = take.tests_of_fit(results, doubted)
        found += take.intervals(results, params)
        found += take.residuals(results.resid_adjusted, doubted=doubted)
        if self.margins:
            frame = results.measure("mean", self.margins)
            half = take.Z_95 * frame["se"]
            limits = pd.DataFrame({"lower": frame.fitted - half, "upper": frame.fitted + half})
            found += take.intervals(limits, means)
            found += take.residuals(frame["resid_adjusted"], doubted=doubted)
        if self.mcar:
            test = results.mcar_test
            found += take.pvalue("mcar_test", test.pvalue, test.df, doubted=doubted)
        if self.wider is not None:
            wider = self.wider.fit(table).results_
            for name in ("compare_lr_test", "compare_pearson_test"):
                test = getattr(wider, name)(results)
                found += take.pvalue(name, test.pvalue, test.df, doubted=doubted)
        return found
