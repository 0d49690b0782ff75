"""Survey samples of any population: at random, and with no Monte Carlo error."""

import numpy as np
import pandas as pd
from scipy import special

from skcat import Table
from tests.benchmarks.calibration.figures import pvalue

# Two clusters in each stratum, as in NHANES: the factor m/(m − 1) of the variance is then largest.
N_PAIRS = 40
# How far a cluster's weighted counts are from their means, as a share of them.
SPREAD = 0.01


def clustered(draw, rng, size, by, per_cluster=10):
    """A weighted cluster sample of about `size` rows of ``draw(rng, n)``, with `w` and `psu`.

    A third of a cluster's members copy one individual, which leaves the population as it is.
    Those with a 1 in the column `by` are drawn half as often.
    """
    n_clusters = round(size / per_cluster / 0.75)
    psu = np.repeat(np.arange(n_clusters), per_cluster)
    people = draw(rng, len(psu))
    copies = rng.random(len(psu)) < 1 / 3
    people = people.iloc[np.where(copies, psu * per_cluster, np.arange(len(psu)))]
    people = people.reset_index(drop=True)
    people = people.assign(psu=psu, w=np.where(people[by] == 1, 2.0, 1.0))
    return people[rng.random(len(people)) < 1 / people["w"]].reset_index(drop=True)


def paired_clusters(rows, shares):
    """Surveys whose totals deviate from `shares` along each column of a root of their covariance.

    Each has the columns of `rows`, and `w`, `h` and `psu`: a row for each kind of individual in
    each cluster. The two clusters of a stratum lie at ± d from their mean, so the unbiased estimate
    of the totals' covariance is 4 Σ d dᵀ in every one of them. The deviations have just that
    covariance, so a squared t sums to 1 over these samples (see `tables.Scheme.nudges`).
    """
    rng = np.random.default_rng(0)
    shape = N_PAIRS, len(shares)
    # Strata differ, which must add no variance; and clusters differ most in one direction.
    levels = rng.uniform(0.7, 1.3, shape)
    means = shares * levels / levels.mean(axis=0)
    trend = np.outer(rng.normal(size=N_PAIRS), np.cos(np.arange(len(shares))))
    halves = SPREAD * shares * (rng.normal(size=shape) + 2 * trend)
    _, lengths, axes = np.linalg.svd(2 * halves, full_matrices=False)
    psu = np.repeat(np.arange(2 * N_PAIRS), len(shares))
    records = pd.concat([rows] * 2 * N_PAIRS, ignore_index=True).assign(h=psu // 2, psu=psu)
    for deviation in lengths[:, None] * axes:
        centres = means + deviation / (2 * N_PAIRS)
        yield records.assign(w=np.stack([centres + halves, centres - halves], axis=1).ravel())


def as_survey(records, jackknife=False, **options):
    """The table of records with `w`, `psu` and perhaps `h`; or with the jackknife's replicates,
    for which the strata must have equally many clusters."""
    if not jackknife:
        stratum = "h" if "h" in records else None
        return Table.from_survey(records, weights="w", stratum=stratum, cluster="psu", **options)
    stratum = records.groupby("psu")["h"].first()
    m = len(stratum) // stratum.nunique()
    is_left_out = records[["psu"]].to_numpy() == stratum.index.to_numpy()
    is_beside = records[["h"]].to_numpy() == stratum.to_numpy()
    factors = np.where(is_left_out, 0.0, 1 + is_beside / (m - 1))
    replicates = pd.DataFrame(factors * records[["w"]].to_numpy(), records.index).add_prefix("r")
    return Table.from_survey(
        records.drop(columns=["h", "psu"]).join(replicates),
        weights="w",
        replicates=list(replicates),
        replicate_scale=(m - 1) / m,
        **options,
    )


def rao_scott(label, value, frame, design_df, **options):
    """A p-value of second order. `frame` is ``results.rao_scott(...)``, for Satterthwaite's df."""
    df_num = frame["df_num"].iloc[0]
    f = special.fdtri(df_num, df_num * design_df, 1 - value)
    return pvalue(label, value, per_df=f, **options)


def survey_tests_of_fit(results, design_df):
    """Every row of `gof` in a survey."""
    frame, options = results.rao_scott(), {"kind": "fit", "source": results}
    for row in results.gof.itertuples():
        if row.Index == "wald":
            yield from pvalue("wald", row.pvalue, per_df=row.statistic / row.df, **options)
        else:
            yield from rao_scott(row.Index, row.pvalue, frame, design_df, **options)
