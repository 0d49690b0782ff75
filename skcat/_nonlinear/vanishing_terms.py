"""How far a table is from one in which a log-multiplicative term, or a dimension, vanishes.

There the scores are not identified. Tests at such a table do not follow chi-square (Haberman
1981), and estimates near it are not normal.
"""

from typing import NamedTuple

from skcat._cells.distribution import Distribution
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._nonlinear.newton import fit_predictor, fully_classified
from skcat._nonlinear.tangent import sites_of
from skcat._numerics.settings import Settings

# A table whose G² for each individual is below this lies in a model.
_WITHIN = 1e-9
# A few starts, since a local maximum would overstate the distance.
_SETTINGS = Settings(n_init=3)


class Distance(NamedTuple):
    """G² of the model without a term's last dimension, and the parameters that it lacks."""

    statistic: float
    df: int


def distances(hypothesis: Hypothesis, table: Distribution) -> list[Distance]:
    """One for each term in turn, with the counts of `table` taken for data."""
    found = []
    for site in sites_of(hypothesis):
        counts = site.cells_of(table)
        data, rank = fully_classified(site.margins, counts), site.predictor.on(counts > 0).rank
        for simpler in site.predictor.simpler():
            best = fit_predictor(simpler, counts > 0, data, _SETTINGS)[0]
            found.append(Distance(2 * best.loss, rank - best.inner.rank))
    return found


def check_chi_square(wider: Hypothesis, restricted: Distribution) -> None:
    """Refuse a test within `wider` if one of its terms vanishes at the `restricted` fit."""
    found = distances(wider, restricted)
    if any(each.statistic < _WITHIN * restricted.total for each in found):
        raise ValueError(
            "This test does not follow chi-square. The restricted model lacks a log-multiplicative "
            "term or dimension of the wider one, whose scores then have no meaning. For a p-value, "
            "use restricted.bootstrap(against=wider), with the two models' results_."
        )
