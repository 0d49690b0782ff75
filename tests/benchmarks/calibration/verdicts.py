"""The rules by which figures hold or fail."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import special, stats

LEVEL = 0.05
# The rates of rejection that a stage allows, before Monte Carlo error.
RATES = {"small": (0.01, 0.10), "large": (0.045, 0.055)}
# The least share of p-values that must be at most one half, where their mean cannot be judged.
BELOW_HALF = {"small": 0.25, "large": 0.45}
# How far a statistic's mean may be from its df, as a ratio, before Monte Carlo error.
MEAN_RATIO = {"large": 1.05, "limit": 1.02}
# The chance that a run fails although every figure is calibrated.
FALSE_ALARM = 0.01
# Evidence this strong earns a row more replicates.
SUSPICIOUS = 0.001
# Above this a p-value has too few digits left to give its statistic.
NEAR_ONE = 1 - 1e-10


class Check(NamedTuple):
    """`chance` is that of so extreme a finding if the figure were within its limits.

    `error` is the relative error that a check with no Monte Carlo error found.
    """

    chance: float
    finding: str
    suspicious: bool
    error: float = 0.0


def checks(stage, samples):
    """The checks on one row's figures, given as a list for each sample."""
    series = defaultdict(list)
    for figures in samples:
        for figure in figures:
            series[figure.kind, figure.label].append(figure)
    for (kind, label), figures in series.items():
        name = f"{kind} {label}"
        is_smooth = not any(figure.discrete or figure.conservative for figure in figures)
        if stage == "limit":
            yield from [_sum(name, figures)] if is_smooth else []
            continue
        yield _rate(stage, name, figures)
        if is_smooth:
            yield _mean(name, figures) if stage == "large" else _far_too_small(name, figures)
        elif not figures[0].conservative:
            yield _median(stage, name, figures)


def _rate(stage, name, figures):
    n, rejected = len(figures), sum(figure.pvalue <= LEVEL for figure in figures)
    least, most = RATES[stage]
    chance = special.bdtrc(rejected - 1, n, most)
    if not figures[0].conservative:
        chance = min(chance, special.bdtr(rejected, n, least))
    # A small sample's limit is far above 5%, so a rate near it would never be looked into.
    inflated = rejected > most * n and special.bdtrc(rejected - 1, n, LEVEL) < SUSPICIOUS
    return Check(chance, f"{name} rejects {rejected} of {n}", inflated or chance < SUSPICIOUS)


def _median(stage, name, figures):
    """A test that never rejects shows far sooner at the level of one half than at 5%."""
    n, below = len(figures), sum(figure.pvalue <= 0.5 for figure in figures)
    chance = special.bdtr(below, n, BELOW_HALF[stage])
    is_low = below < BELOW_HALF[stage] * n and special.bdtr(below, n, 0.5) < SUSPICIOUS
    return Check(chance, f"{name} is conservative: {below} of {n} p-values are ≤ 0.5", is_low)


def _statistics(figures):
    """The chi-square values that have these p-values, and their degrees of freedom."""
    df = np.array([figure.df for figure in figures], dtype=float)
    pvalues, given = np.transpose([(figure.pvalue, figure.statistic) for figure in figures])
    return np.where((pvalues > NEAR_ONE) & ~np.isnan(given), given, special.chdtri(df, pvalues)), df


def _mean(name, figures):
    """The sum of independent chi-squares is one too, and shows a wrong df or standard error."""
    total, df = (values.sum() for values in _statistics(figures))
    ratio = MEAN_RATIO["large"]
    chance = min(special.chdtrc(df, total / ratio), special.chdtr(df, total * ratio))
    finding = f"{name} has {total / df:.2f} times its due mean in {len(figures)} samples"
    return Check(chance, finding, chance < SUSPICIOUS)


def _far_too_small(name, figures):
    """Whether the statistic is below a chi-square that is scaled to reject at the least rate."""
    values, df = _statistics(figures)
    scale = special.chdtri(df, LEVEL) / special.chdtri(df, RATES["small"][0])
    scaled, due = (values / scale).sum(), df.sum()
    is_low = scaled < due and special.chdtr(due, values.sum()) < SUSPICIOUS
    finding = f"{name} is conservative: {values.sum() / due:.2f} times its due mean"
    return Check(special.chdtr(due, scaled), f"{finding} in {len(figures)} samples", is_low)


def _sum(name, figures):
    """Over the nudges a statistic sums to its large-sample mean, with no Monte Carlo error."""
    values, df = _statistics(figures)
    given = np.array([figure.per_df for figure in figures])
    ratio, limit = np.where(np.isnan(given), values / df, given).sum(), MEAN_RATIO["limit"]
    holds = 1 / limit <= ratio <= limit
    return Check(float(holds), f"{name} has {ratio:.3f} times its due mean", False, abs(ratio - 1))


def ratio_checks(stage, ratios):
    """For each label, a paired t test that the ratio of the totals is within its limits."""
    series = defaultdict(list)
    for each in ratios:
        series[each.label].append(each)
    for label, found in series.items():
        values, references = np.transpose([(each.value, each.reference) for each in found])
        ratio, (least, most) = values.sum() / references.sum(), found[0].limits
        finding = f"{label} is {ratio:.3f}"
        if least <= ratio <= most or stage == "limit" or len(found) < 2 or np.isnan(ratio):
            yield Check(float(least <= ratio <= most), finding, False, abs(ratio - 1))
            continue
        excess = values - np.clip(ratio, least, most) * references
        se = stats.sem(excess)
        chance = stats.t.sf(abs(excess.mean()) / se, len(found) - 1) if se else 0.0
        yield Check(chance, f"{finding} in {len(found)} samples", True)


class Rate(NamedTuple):
    value: float
    se: float
    n: int


def pooled_rate(samples, kind):
    """The share of a kind's figures that reject, with a standard error that allows for their
    dependence within a sample. None if there are too few."""
    sizes, rejected = np.zeros((2, len(samples)))
    for place, figures in enumerate(samples):
        values = [f.pvalue for f in figures if f.kind == kind and not f.conservative]
        sizes[place], rejected[place] = len(values), sum(value <= LEVEL for value in values)
    if (n := np.count_nonzero(sizes)) < 2:
        return None
    rate = rejected.sum() / sizes.sum()
    spread = np.sqrt(((rejected - rate * sizes) ** 2).sum())
    # Few rejections show too little spread, so take at least what a calibrated figure has.
    spread = max(spread, np.sqrt(LEVEL * (1 - LEVEL) * (sizes**2).sum()) * (rate < LEVEL))
    return Rate(rate, spread / sizes.sum(), n)


def pooled_check(stage, name, rate):
    least, most = RATES[stage]
    excess = max(rate.value - most, least - rate.value)
    chance = stats.t.sf(excess / rate.se, rate.n - 1) if rate.se else float(excess <= 0)
    return Check(chance, f"{name} rejects {rate.value:.1%} ± {rate.se:.1%}", False)


def threshold(n_checks, n_looks):
    """Bonferroni's bound, over both tails of every check and every look at it."""
    return FALSE_ALARM / (2 * max(n_checks, 1) * n_looks)
