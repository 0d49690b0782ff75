"""The chi-bar-square distribution: a mixture of chi-squares, which tests of an order follow.

Project Z ~ N(0, V) on the non-negative orthant, in the metric V⁻¹. The weight w[j] is the
probability that the projection lies on a face of j dimensions (Kudô 1963; Shapiro 1988).
"""

import math
from functools import cache, lru_cache
from itertools import combinations

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse, special

from skcat._limits import LINKED_INEQUALITIES
from skcat._numerics.inequalities import nonnegative_least_squares
from skcat._numerics.linear_algebra import TINY
from skcat._progress import report_progress, with_progress
from skcat._typing import Array

# A correlation, or an eigenvalue of a matrix of them, that is smaller than this is rounding.
_ROUNDING = 1e-7
# Up to this many linked inequalities, summing over all faces is the quicker for its accuracy.
_MOST_BY_FACES = 12
# The integrals take this many nodes, and this many more for each unit of log condition number.
_FEWEST_NODES = 6
_NODES_PER_LOG = 1.5
# For k inequalities the number of draws is this work over k², within these bounds.
_DRAWING_WORK = 2e7
_FEWEST_DRAWS = 2**9
_MOST_DRAWS = 2**14
# These first draws decide whether to project on the cone or on its polar cone.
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


@with_progress("finding chi-bar-square weights")
def chi_bar_weights(covariance: Array) -> Array:
    """The weights of 0 to k. The variances must be positive, but V may be singular."""
    # The dimensions of independent groups add up, so their weights convolve.
    weights = np.ones(1)
    for number, correlation in enumerate(linked_groups(covariance)):
        report_progress(f"Still finding chi-bar-square weights: group {number + 1}")
        weights = np.convolve(weights, _weights_of_group(correlation))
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


def _weights_of_group(correlation: Array) -> Array:
    size = len(correlation)
    LINKED_INEQUALITIES.check(size, "The chi-bar-square distribution", "Use results.bootstrap().")
    root = correlation_root(correlation)
    is_few = root.shape[1] == size <= _MOST_BY_FACES
    return _by_faces(correlation) if is_few else _by_projections(root)


def _by_faces(correlation: Array) -> Array:
    """Each face's probability is the product of two orthant probabilities (Kudô 1963)."""
    of_free = _orthant_probabilities(np.linalg.inv(correlation))
    # The complements of the subsets come in the reverse order.
    of_binding = _orthant_probabilities(correlation)[::-1]
    sizes = [subset.bit_count() for subset in range(len(of_free))]
    weights = np.bincount(sizes, of_free * of_binding)
    return weights / weights.sum()


def _orthant_probabilities(precision: Array) -> Array:
    """P(Z_S > 0 given that the rest of Z is zero), for each subset S, numbered by its bits.

    By Plackett's (1954) identity, the probability for S changes by Σ P(S without i and j) times
    the change in arcsin(ρᵢⱼ) / 2π. That is integrated for all subsets together, from the smallest
    up, along the path `precision`ᵗ, which starts from independence at t = 0.
    """
    size = len(precision)
    values, vectors = np.linalg.eigh(_correlation(precision))
    n_nodes = _FEWEST_NODES + int(_NODES_PER_LOG * np.log(values[-1] / values[0]))
    nodes, differentiate, integrate = _chebyshev_calculus(n_nodes)
    path = (vectors * values ** nodes[:, None, None]) @ vectors.T
    probabilities = np.ones((n_nodes, 2**size))
    for dimension in range(1, size + 1):
        subsets = np.array(list(combinations(range(size), dimension)))
        bits = 1 << subsets
        numbers = bits.sum(axis=1)
        first, second = np.triu_indices(dimension, 1)
        covariances = np.linalg.inv(path[:, subsets[:, :, None], subsets[:, None, :]])
        angles = np.arcsin(_correlation(covariances)[:, :, first, second])
        without_pair = probabilities[:, numbers[:, None] - bits[:, first] - bits[:, second]]
        slopes = (np.tensordot(differentiate, angles, 1) * without_pair).sum(axis=2) / (2 * np.pi)
        probabilities[:, numbers] = 0.5**dimension + integrate @ slopes
    return probabilities[-1].clip(0.0)


@cache
def _chebyshev_calculus(n_nodes: int) -> tuple[Array, Array, Array]:
    """Nodes from 0 to 1, and the matrices that take values there to derivatives and integrals."""
    nodes = chebyshev.chebpts2(n_nodes)
    series = np.linalg.inv(chebyshev.chebvander(nodes, n_nodes - 1))
    differentiate = chebyshev.chebval(nodes, chebyshev.chebder(series, scl=2)).T
    integrate = chebyshev.chebval(nodes, chebyshev.chebint(series, lbnd=-1, scl=0.5)).T
    return (nodes + 1) / 2, differentiate, integrate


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
