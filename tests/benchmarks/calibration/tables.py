"""Samples of a table under any sampling scheme and gaps, and all the figures of a fit to one."""

import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcat import Table
from tests.benchmarks.calibration import figures as take
from tests.benchmarks.calibration.row import Row

# So large that only the first order matters, and so small that rounding does not.
LIMIT_SIZE = 10_000_000
# From this size on, a cell's probability must have a normal interval.
LARGE = 1_000
# At the limit size, a residual under this share of its count's spread is of the second order.
PRODUCT = 0.01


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

    @cached_property
    def _rows(self):
        """The records that `_shares` are the shares of."""
        parts = zip(self._parts, [(), *self.gaps], strict=True)
        return pd.concat(
            pd.DataFrame(np.ndindex(part.shape), columns=self.names).drop(columns=list(lost))
            for part, lost in parts
        ).astype("Int64")

    def observable(self):
        """The rows that can be observed, gaps and all, and their shares."""
        is_possible = self._shares > 0
        return self._rows[is_possible], self._shares[is_possible]

    def _table(self, counts):
        zeros = self.population == 0
        categories = {name: list(range(n)) for name, n in self._sizes.items()}
        with warnings.catch_warnings():
            # Expected counts are fractions, though no survey's.
            warnings.filterwarnings("ignore", "The weights look like survey weights")
            rows = self._rows[: len(counts)]
            return Table.from_records(rows, counts, categories, zeros if zeros.any() else None)

    def expected(self, size):
        """The expected table, with no gaps."""
        return self._table(size * self.population.ravel() / self.population.sum())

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
        return ((self._table(counts), LIMIT_SIZE) for counts in self._nudged_counts())

    def nudged_records(self):
        """The nudges as records with a column `count`, for an estimator that takes no table."""
        return (
            self._rows.assign(count=counts).query("count > 0") for counts in self._nudged_counts()
        )

    def _nudged_counts(self):
        means = LIMIT_SIZE * self._shares
        for places in self._by_stratum:
            m = means[places]
            fixed_total = 0.0 if self.poisson else np.outer(m, m) / m.sum()
            variances, axes = np.linalg.eigh(np.diag(m) - fixed_total)
            for variance, axis in zip(variances, axes.T, strict=True):
                if variance > 1:
                    counts = means.copy()
                    counts[places] += np.sqrt(variance) * axis
                    yield counts


class Truth(NamedTuple):
    params: pd.Series
    probabilities: pd.Series
    means: pd.Series | None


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
            self._truths[size] = Truth(results.params.dropna(), results.probabilities, means)
        return self._truths[size]

    def __call__(self, sample):
        table, size = sample
        results = self.model.fit(table).results_
        wider = None if self.wider is None else self.wider.fit(table).results_
        figures = [*self._tests(results, wider), *self._intervals(results, self.truth(size))]
        return [figure._replace(source=results) for figure in figures]

    def _tests(self, results, wider):
        yield from take.tests_of_fit(results)
        residuals = results.resid_adjusted
        if results.nobs > LIMIT_SIZE / 2:  # The nudges cannot measure a product of two errors.
            residuals = residuals[~(results.resid_pearson.abs() < PRODUCT * residuals.abs())]
        yield from take.residuals(residuals, "cell ")
        tests = {"mcar_test": results.mcar_test} if self.mcar else {}
        if wider is not None:
            tests["compare_lr_test"] = wider.compare_lr_test(results)
            tests["compare_pearson_test"] = wider.compare_pearson_test(results)
            if self.margins and not self._has_products(results):
                frame = results.measure("mean", self.margins, against=wider)
                yield from take.residuals(frame["resid_adjusted"], "within ")
        for name, test in tests.items():
            yield from take.pvalue(name, test.pvalue, test.df, statistic=test.statistic)

    def _intervals(self, results, truth):
        # A parameter that the strata's sizes fix is off by no more than their rounding.
        is_fixed = (results.bse < take.FIXED) & (
            (results.params - truth.params).abs().reindex(results.params.index) < 4 / results.nobs
        )
        truth = truth._replace(params=truth.params.drop(results.params.index[is_fixed]))
        yield from take.intervals(results, truth.params)
        # One contrast of all the parameters, to check their covariances.
        names = results.bse[truth.params.index].dropna().index
        weights = np.cos(np.arange(len(names)))
        se = np.sqrt(abs(weights @ results.cov_params().loc[names, names] @ weights))
        yield from take.around(
            "contrast", weights @ results.params[names], se, weights @ truth.params[names]
        )
        if results.nobs > LARGE:
            cells = results.probabilities, results.probabilities_se, truth.probabilities
            yield from take.around("first cell", *(each.iloc[0] for each in cells))
        if self.margins:
            frame = results.measure("mean", self.margins)
            for label, value in truth.means.items():
                yield from take.around(
                    str(label), frame["fitted"][label], frame["se"][label], value
                )
            if not self._has_products(results):
                yield from take.residuals(frame["resid_adjusted"])

    def _has_products(self, results):
        """Gaps completely at random make some residuals a product of two errors. These are normal
        but no quadratic form, so the nudges cannot measure them and the other stages must."""
        return self.mcar and results.nobs > LIMIT_SIZE / 2


def table_row(group, name, build, **options):
    """A row whose `Analysis` comes from ``build()``, on first use so that listing rows is quick."""
    analysis = cache(build)
    return Row(
        group,
        name,
        lambda rng, size: analysis().scheme.draw(rng, size),
        lambda sample: analysis()(sample),
        **{"cost": 2, "nudges": lambda: analysis().scheme.nudges(), **options},
    )
