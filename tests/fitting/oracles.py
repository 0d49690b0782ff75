"""Dense textbook computations that share no code with the package."""

import warnings

import numpy as np
from scipy import optimize


def margin(table, *axes):
    return np.einsum(table, range(table.ndim), axes)


def shares(table, *axes):
    return margin(table, *axes) / table.sum()


def jacobian(function, point):
    """By the complex step, which is exact to rounding."""
    steps = 1e-30j * np.eye(len(point))
    return np.array([np.ravel(function(point + step)).imag for step in steps]).T * 1e30


def ranks(size):
    return np.arange(1.0, size + 1)


def variance(p):
    return p @ ranks(len(p)) ** 2 - (p @ ranks(len(p))) ** 2


def covariance(p):
    return ranks(len(p)) @ (p - np.outer(p.sum(1), p.sum(0))) @ ranks(p.shape[1])


def concordance(p):
    rows, columns = (np.tri(size, k=-1) for size in p.shape)
    return 2 * np.array([(p * (rows @ p @ columns.T)).sum(), (p * (rows @ p @ columns)).sum()])


def excess(p):
    return concordance(p) @ [1, -1]


def untied(p):
    return 1 - (p**2).sum()


def gamma(p):
    return excess(p) / concordance(p).sum()


def kappa(p):
    chance = p.sum(0) @ p.sum(1)
    return (np.trace(p) - chance) / (1 - chance)


def cronbach_alpha(p):
    items = variance(p.sum(0)) + variance(p.sum(1))
    return 2 * (1 - items / (items + 2 * covariance(p)))


def global_log_odds_ratios(p):
    low, left = (np.tri(size - 1, size) for size in p.shape)
    high, right = 1 - low, 1 - left
    return np.log((low @ p @ left.T) * (high @ p @ right.T)) - np.log(
        (low @ p @ right.T) * (high @ p @ left.T)
    )


def conditional(p):
    return p / p.sum(1, keepdims=True)


def above(p):
    return p[::-1].cumsum()[::-1][1:]


OF_ONE = {
    "probabilities": lambda p: p,
    "log_probabilities": np.log,
    "entropy": lambda p: -(p * np.log(p)).sum(),
    "diversity": untied,
    "logits": lambda p: np.log(p[1:] / p[0]),
    "cumulative_logits": lambda p: np.log(p.cumsum()[:-1] / above(p)),
    "adjacent_logits": lambda p: np.diff(np.log(p)),
    "continuation_logits": lambda p: np.log(p[:-1] / above(p)),
    "mean": lambda p: p @ ranks(len(p)),
    "variance": variance,
    "std": lambda p: np.sqrt(variance(p)),
}
OF_TWO = {
    "local_log_odds_ratios": lambda p: np.diff(np.diff(np.log(p)), axis=0),
    "global_log_odds_ratios": global_log_odds_ratios,
    "concordance": concordance,
    "gamma": gamma,
    "tau_a": excess,
    "tau_b": lambda p: excess(p) / np.sqrt(untied(p.sum(0)) * untied(p.sum(1))),
    "tau_c": lambda p: excess(p) / (1 - 1 / min(p.shape)),
    "covariance": covariance,
    "correlation": lambda p: covariance(p) / np.sqrt(variance(p.sum(0)) * variance(p.sum(1))),
    "kappa": kappa,
    "cronbach_alpha": cronbach_alpha,
    "conditional_probabilities": conditional,
    "difference_of_proportions": lambda p: conditional(p)[:-1] - conditional(p)[-1],
    "somers_d": lambda p: excess(p) / untied(p.sum(1)),
}
LINKS = {
    "identity": lambda z: z,
    "log": np.log,
    "logit": lambda z: np.log(z / (1 - z)),
    "log_hyperbolic": lambda z: np.log((1 + z) / (1 - z)),
}


def loss(method, counts, fitted):
    """G², Neyman's X² or the discrimination information."""
    n, m = counts[counts > 0], fitted[counts > 0]
    if method == "ml":
        return 2 * (n @ np.log(n / m) + fitted.sum() - n.sum())
    return ((n - m) ** 2 / n).sum() if method == "gee" else 2 * (m @ np.log(m / n) + (n - m).sum())


def independent_rows(matrix):
    """Combinations of the rows that have full rank."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    rank = (values > 1e-6 * values.max(initial=1e-3)).sum()
    return (vectors[:, :rank] / values[:rank]).T


def minimise(method, counts, constraints, start, near):
    """SLSQP's table, or None if it fails. Redundant constraints are found at `near`."""
    total = counts.sum()
    combine = independent_rows(jacobian(constraints, near) * np.sqrt(near * total))
    scale = np.sqrt(start * total)

    def objective(x):
        return loss(method, counts, x * scale) / total

    def equations(x):
        return combine @ constraints(x * scale)

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = optimize.minimize(
            objective,
            start / scale,
            jac=lambda x: jacobian(objective, x)[0],
            method="SLSQP",
            bounds=[(1e-10, None)] * len(start),
            constraints={"type": "eq", "fun": equations, "jac": lambda x: jacobian(equations, x)},
            options={"ftol": 1e-13, "maxiter": 200},
        )
        fitted = result.x * scale
        return fitted if np.abs(constraints(fitted)).max() < 1e-7 else None


def projected(weights, slopes):
    """D − D H (Hᵀ D H)⁻¹ Hᵀ D (Aitchison and Silvey 1958), and the rank of H."""
    whitened = slopes * np.sqrt(weights)
    basis = independent_rows(whitened * np.sqrt(weights.sum())) @ whitened * np.sqrt(weights.sum())
    lost = basis * np.sqrt(weights)
    return np.diag(weights) - lost.T @ lost, len(basis)


def standard_errors(slopes, matrix):
    return np.sqrt(np.einsum("ij,jk,ik->i", slopes, matrix, slopes).clip(0))
