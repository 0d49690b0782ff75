"""Messages on a junction tree give what a list of every cell gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.junction_tree import Tree, junction_tree
from skcat._cells.tree.posterior import Posterior

GRAPHS = {
    "chain": [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)],
    "star": [(axis, 3) for axis in (0, 1, 2, 4, 5)],
    "cycle": [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (2, 5)],
    "forest": [(0, 2, 4), (2, 4, 5), (1,), (3,)],
    "one clique": [(0, 1, 2, 3, 4, 5)],
}


class Listed:
    """Random tables with some zeros, rows with gaps, and each row's chances over every cell."""

    def __init__(self, graph, seed):
        rng = np.random.default_rng(seed)
        shape, tree = tuple(rng.integers(1 + seed % 2, 4, 6).tolist()), junction_tree(tuple(graph))
        stacked = Margins(Strata.none(shape), tree.cliques)
        tables = rng.gamma(1.0, size=stacked.size) * (rng.random(stacked.size) > 0.1)
        codes = np.where(rng.random((60, 6)) < 0.4, -1, rng.integers(shape, size=(60, 6)))
        self.cells = np.indices(shape).reshape(6, -1).T
        self.indicators = stacked.incidence(self.cells).toarray().T
        agrees = ((codes[:, None] < 0) | (codes[:, None] == self.cells)).all(axis=2)
        joint = agrees * tables[stacked.locate_all(self.cells)].prod(axis=1)
        self.totals = joint.sum(axis=1)
        self.chances = joint / np.where(self.totals > 0, self.totals, 1.0)[:, None]
        self.posterior = Posterior(Evidence(shape, tree, codes), tables)
        self.shape, self.codes, self.rng = shape, codes, rng


@pytest.fixture(params=[(name, seed) for name in GRAPHS for seed in range(3)], ids=str)
def listed(request):
    return Listed(GRAPHS[request.param[0]], request.param[1])


def test_probabilities_counts_and_moments(listed):
    posterior, chances, weights = listed.posterior, listed.chances, listed.rng.normal(size=60)
    assert_allclose(np.exp(posterior.logs), listed.totals)
    assert_allclose(posterior.counts(weights), weights @ chances @ listed.indicators, atol=1e-12)
    draws = listed.rng.normal(size=(listed.indicators.shape[1], 400))
    statistics = sparse.csr_array(draws * (np.abs(draws) > 2.3))
    values = listed.indicators @ statistics
    means = chances @ values
    assert_allclose(posterior.means(statistics), means, atol=1e-12)
    covariance = (values.T * (weights @ chances)) @ values - (means.T * weights) @ means
    assert_allclose(posterior.covariance(statistics, weights), covariance, atol=1e-11)


def test_likeliest_completion(listed):
    best = listed.cells[listed.chances.argmax(axis=1)]
    expected = np.where(listed.totals[:, None] > 0, best, listed.codes)
    assert np.array_equal(listed.posterior.likeliest(), expected)


@pytest.mark.parametrize("name", GRAPHS)
def test_draws_follow_the_chances(name):
    listed = Listed(GRAPHS[name], 1)
    row, evidence = (listed.chances > 0).sum(axis=1).argmax(), listed.posterior.evidence
    copies = Evidence(listed.shape, evidence.tree, np.tile(listed.codes[row], (20_000, 1)))
    drawn = Posterior(copies, listed.posterior._tables).draw(listed.rng)
    counts = np.bincount(np.ravel_multi_index(drawn.T, listed.shape), minlength=len(listed.cells))
    expected = 20_000 * listed.chances[row]
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected) + (expected > 0)).all()


def test_thousands_of_items_on_one_unseen_class_do_not_underflow():
    rng, n_items = np.random.default_rng(0), 1500
    tree = Tree(((0,), *((0, item + 1) for item in range(n_items))), (-1,) + (0,) * n_items)
    tables, answers = rng.dirichlet([0.3, 0.3], (n_items, 2)), rng.integers(2, size=(4, n_items))
    codes = np.column_stack([np.full(4, -1), answers])
    posterior = Posterior(Evidence((2,) * (n_items + 1), tree, codes), np.append([1, 3], tables))
    logs = np.log(tables[np.arange(n_items), :, answers]).sum(axis=1) + np.log([1, 3])
    assert_allclose(posterior.logs, special.logsumexp(logs, axis=1))
