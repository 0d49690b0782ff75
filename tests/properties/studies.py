"""Small random studies of a, b and c, with any of strata, structural zeros and gaps."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcat import SupplementedMarginsModel

NAMES = list("abc")
SHAPE = (3, 3, 2)
CELLS = np.array(list(np.ndindex(SHAPE)))
A, B, C = CELLS.T
# For each kind of gaps, the chance in each cell that just these variables are missing.
GAPS = {
    "complete": {},
    "scattered": {"a": 0.1, "b": 0.2, "ab": 0.1},
    "dropout": {"b": 0.1 + 0.2 * A},
    "skip": {"b": 1.0 * (A == 2)},
    "unasked_group": {"b": 1.0 * (C == 1)},
    "never_together": {"a": 0.4, "b": 0.6},
}


@dataclass(frozen=True)
class Study:
    """If there are strata, they are c."""

    gaps: str = "complete"
    stratified: bool = False
    poisson: bool = False
    zeros: tuple = ()

    def __str__(self):
        switches = [name for name in ("stratified", "poisson", "zeros") if getattr(self, name)]
        return "-".join([self.gaps, *switches])

    @property
    def possible(self):
        return np.array([tuple(cell) not in self.zeros for cell in CELLS.tolist()])

    def observation(self):
        """The rows that can be observed, and the chance that each cell shows as each of them."""
        patterns = {"": 1 - sum(GAPS[self.gaps].values()), **GAPS[self.gaps]}
        rows, chances = [], []
        for lost, chance in patterns.items():
            shown = np.where([name in lost for name in NAMES], -1, CELLS)
            for row in np.unique(shown, axis=0):
                rows.append(row)
                chances.append((shown == row).all(axis=1) * chance * self.possible)
        occurs = np.array(chances).any(axis=1)
        return np.array(rows)[occurs], np.array(chances)[occurs]

    def records(self, cells, rng=None):
        """Weighted rows with the counts that these cells expect, or with a draw around them."""
        rows, chances = self.observation()
        counts = chances @ cells if rng is None else rng.poisson(chances @ cells)
        return pd.DataFrame(rows, columns=NAMES).where(rows >= 0).astype("Int64").assign(n=counts)

    def fit(self, model, records, **options):
        columns = [name for name in records if name != "n"]
        shared = {
            "strata": ["c"] if self.stratified else None,
            "sampling": "poisson" if self.poisson else "multinomial",
            # Families smooth their scores in different ways.
            "smoothing": 1e-8,
            "categories": {name: list(range(k)) for name, k in zip(NAMES, SHAPE, strict=True)},
            "structural_zeros": [
                tuple(cell[NAMES.index(name)] for name in columns) for cell in self.zeros
            ]
            or None,
            **options,
        }
        model = clone(model) if self.gaps == "complete" else SupplementedMarginsModel(model)
        return model.set_params(**shared).fit(records, sample_weight="n")


def studies(seed, gaps=GAPS, each=1):
    """For each kind of gaps, some settings of the other options, chosen at random."""
    rng = np.random.default_rng(seed)
    switches = list(itertools.product([False, True], repeat=3))
    for kind in gaps:
        for number in rng.choice(len(switches), each, replace=False):
            stratified, poisson, has_zeros = switches[number]
            i, j, k = (*rng.choice(3, 2, replace=False).tolist(), int(rng.integers(2)))
            yield Study(kind, stratified, poisson, ((i, j, k), (j, i, k)) * has_zeros)
