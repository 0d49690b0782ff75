"""The chi-bar-square distribution: a mixture of chi-squares, which tests of an order follow.

Project Z ~ N(0, V) on the non-negative orthant, in the metric V⁻¹. The weight w[j] is the
probability that the projection lies on a face of j dimensions (Kudô 1963; Shapiro 1988).
"""

import math
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import sparse, special

from skcat._limits import LINKED_INEQUALITIES
from skcat._numerics.inequalities import nonnegative_least_squares
from skcat._numerics.linear_algebra import TINY
from skcat._progress import report_progress, watched
from skcat._typing import Array

# A correlation, or an eigenvalue of a matrix of them, that is smaller than this is rounding.
_ROUNDING = 1e-7
# Up to this many linked inequalities, summing over all faces is the quicker for its accuracy.
_MOST_BY_FACES = 12
# Points for the integrals: over all the faces of one dimension, and at most for one face.
_POINTS_IN_ALL = 2**17
_MOST_POINTS = 2**13
# Projections are drawn until their number times k² reaches the first, but within the next two.
_DRAWING_WORK = 2e7
_FEWEST_DRAWS = 2**9
_MOST_DRAWS = 2**14
_PILOT_DRAWS = 16
# In few dimensions Sobol points do with fewer draws: this many, doubled for each dimension.
_LOW_RANK_DRAWS = 2**11
# A statistic below this is the solver's rounding of zero, where the mixture has an atom.
_ZERO = 1e-7


def chi_bar_pvalue(statistic: float, weights: Array, dfs: Array) -> float:
    """The upper tail of the mixture with these weights and df; NaN if it is never positive."""
    if math.isnan(statistic) or np.isnan(weights).any():
        return math.nan
    if statistic < _ZERO:
        return 1.0
    if not weights[dfs > 0].any():
        return math.nan
    return float(weights[dfs > 0] @ special.chdtrc(dfs[dfs > 0].astype(float), statistic))


@watched("finding chi-bar-square weights")
def chi_bar_weights(covariance: Array) -> Array:
    """The weights of 0 to k. The variances must be positive, but V may be singular."""
    # The dimensions of independent groups add up, so their weights convolve.
    weights = np.ones(1)
    for number, correlation in enumerate(linked_groups(covariance)):
        report_progress(f"Still finding chi-bar-square weights: group {number + 1}")
        weights = np.convolve(weights, _of_linked(correlation))
    return weights


def linked_groups(covariance: Array) -> list[Array]:
    """The correlation matrix of each group of contrasts that is uncorrelated with the rest."""
    from scipy.sparse.csgraph import connected_components

    correlation = _correlation(covariance)
    n_groups, groups = connected_components(sparse.csr_array(np.abs(correlation) > _ROUNDING))
    members = (np.flatnonzero(groups == group) for group in range(n_groups))
    return [correlation[np.ix_(rows, rows)] for rows in members]


def correlation_root(covariance: Array) -> Array:
    """F with F Fᵀ the correlation matrix, and as many columns as its rank."""
    values, vectors = np.linalg.eigh(_correlation(covariance))
    return vectors[:, values > _ROUNDING] * np.sqrt(values[values > _ROUNDING])


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / deviations[..., None] / deviations[..., None, :]


def _of_linked(correlation: Array) -> Array:
    size = len(correlation)
    LINKED_INEQUALITIES.check(size, "The chi-bar-square distribution", "Use results.bootstrap().")
    root = correlation_root(correlation)
    is_few = root.shape[1] == size <= _MOST_BY_FACES
    return _by_faces(correlation) if is_few else _by_projections(root)


def _by_faces(correlation: Array) -> Array:
    """Each face's probability is the product of two orthant probabilities (Kudô 1963)."""
    size = len(correlation)
    precision = np.linalg.inv(correlation)

    def orthants(matrix: Array, dimension: int) -> Array:
        subsets = np.array(list(combinations(range(size), dimension)), dtype=np.intp)
        inverses = np.linalg.inv(matrix[subsets[:, :, None], subsets[:, None, :]])
        n_points = min(_POINTS_IN_ALL >> len(subsets).bit_length(), _MOST_POINTS)
        return _orthant_probabilities(_correlation(inverses), n_points)

    # The complements of the subsets of one size come in the reverse order.
    weights = np.array(
        [orthants(precision, j) @ orthants(correlation, size - j)[::-1] for j in range(size + 1)]
    )
    return weights / weights.sum()


def _orthant_probabilities(correlations: Array, n_points: int) -> Array:
    """P(Z > 0) for each of a batch: exact up to three dimensions, then by Genz's (1992) method."""
    n_matrices, size, _ = correlations.shape
    if size <= 3:
        first, second = np.triu_indices(size, 1)
        angles = np.arcsin(correlations[:, first, second].clip(-1.0, 1.0)).sum(axis=1)
        return (1 + 2 * angles / np.pi) / 2**size
    factors = np.linalg.cholesky(correlations)
    factors /= np.diagonal(factors, axis1=1, axis2=2)[:, :, None]
    # Each matrix gets the points shifted in its own way, so that their errors cancel in a sum.
    points = _sobol_points(n_points, size - 1).T
    shifts = np.random.default_rng(0).random((size - 1, n_matrices, 1))
    normals = np.zeros((n_matrices, size, n_points))
    conditional = np.full((n_matrices, n_points), 0.5)
    probabilities = conditional.copy()
    for axis in range(1, size):
        uniform = np.abs(2 * ((points[axis - 1] + shifts[axis - 1]) % 1) - 1)
        normals[:, axis - 1] = special.ndtri(np.maximum(uniform * conditional, TINY))
        conditional = special.ndtr(-factors[:, axis, None, :axis] @ normals[:, :axis])[:, 0]
        probabilities *= conditional
    return probabilities.mean(axis=1)


@lru_cache(maxsize=16)
def _sobol_points(n_points: int, dimension: int) -> Array:
    """The same well-spread points of the unit cube at every call. `n_points` is a power of two."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, seed=0).random(n_points)


def _by_projections(root: Array) -> Array:
    """Project seeded draws u on the cone `root` @ u ≥ 0, and count the dimensions that are left.

    The projection's multipliers solve a non-negative least-squares problem, and those that are
    positive belong to independent rows.
    """
    size, rank = root.shape
    n_draws = 2 ** int(np.log2(np.clip(_DRAWING_WORK / size**2, _FEWEST_DRAWS, _MOST_DRAWS)))
    n_draws = min(n_draws, _LOW_RANK_DRAWS << rank)
    draws = special.ndtri(np.maximum(_sobol_points(n_draws, rank), TINY))
    columns = root.T
    # The polar cone gives the complementary count, and the solver is faster for the smaller one.
    by_polar = size == rank and _count_positive(columns, draws[:_PILOT_DRAWS]).mean() > rank / 2
    if by_polar:
        n_free = _count_positive(-np.linalg.inv(root), draws)
    else:
        n_free = np.maximum(rank - _count_positive(columns, draws), 0)
    return np.bincount(n_free, minlength=size + 1) / n_draws


def _count_positive(columns: Array, draws: Array) -> Array:
    """For each draw, the columns that its projection on their cone uses."""
    columns = np.ascontiguousarray(columns)
    counts = np.empty(len(draws), dtype=np.intp)
    for number, draw in enumerate(draws):
        report_progress(f"Still finding chi-bar-square weights: draw {number} of {len(draws)}")
        counts[number] = np.count_nonzero(nonnegative_least_squares(columns, draw))
    return counts
