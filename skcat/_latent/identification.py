"""Sufficient conditions for a model to be identified (Allman, Matias and Rhodes 2009).

Where one holds, the rank of the model need not be computed.
"""

import math
from collections.abc import Sequence

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._estimators.study import Study
from skcat._latent.covariates import own_strata
from skcat._typing import Array, Axes


def are_classes_identified(study: Study, groups: list[Axes], n_classes: int, strata: Axes) -> bool:
    """Whether the rows that meet Kruskal's (1977) condition cover every item and stratum.

    They must cover the items separately in `strata` that have their own probabilities.
    """
    codes = study.data.codes
    stratum = cell_keys(codes, study.data.shape, strata)
    is_enough = np.zeros(len(codes), dtype=bool)
    for key in np.unique(stratum):
        members = stratum == key
        answers = codes[members]
        is_seen = np.column_stack([(answers[:, list(each)] >= 0).all(axis=1) for each in groups])
        sizes = [_n_answers(answers, group) for group in groups]
        is_enough[members] = _meets_kruskal(is_seen, sizes, n_classes)
        if not is_seen[is_enough[members]].any(axis=0).all():
            return False
    return _in_each_stratum(study, is_enough)


def _meets_kruskal(is_seen: Array, sizes: list[int], n_classes: int) -> Array:
    """Whether the items that each row has meet Kruskal's condition.

    They must split into three parts with enough cells to tell the classes apart. Each item in turn
    joins the part that has the fewest.
    """
    needed = 2 * n_classes + 2 if n_classes > 1 else 0
    parts = np.ones((len(is_seen), 3), dtype=np.intp)
    is_met = np.full(len(is_seen), not needed)
    for group in np.argsort(sizes)[::-1]:
        rows = np.flatnonzero(is_seen[:, group] & ~is_met)
        smallest = parts[rows].argmin(axis=1)
        parts[rows, smallest] = np.minimum(parts[rows, smallest] * sizes[group], n_classes)
        is_met[rows] = parts[rows].sum(axis=1) >= needed
    return is_met


def is_chain_identified(study: Study, waves: Sequence[Axes], n_classes: int) -> bool:
    """Whether three successive waves identify the probabilities of the answers, and with them each
    pair of waves its transitions."""
    codes = study.data.codes
    items = (codes[:, list(axes)].ravel() for axes in zip(*waves, strict=True))
    n_answers = math.prod(len(np.unique(item[item >= 0])) for item in items)
    has_wave = np.array([(codes[:, list(wave)] >= 0).all(axis=1) for wave in waves])
    has_pair = has_wave[:-1] & has_wave[1:]
    return bool(
        n_classes <= n_answers
        and (has_pair[:-1] & has_pair[1:]).any()
        and has_pair.any(axis=1).all()
        and _in_each_stratum(study, has_wave[0])
    )


def _in_each_stratum(study: Study, is_chosen: Array) -> bool:
    """Whether some chosen row is in each stratum. Covariate patterns share their parameters."""
    strata = own_strata(study.data, study.strata.axes)
    keys = cell_keys(study.data.codes, study.data.shape, strata)
    return len(np.unique(keys[is_chosen])) == len(np.unique(keys))


def _n_answers(codes: Array, group: Axes) -> int:
    """How many distinct answers to a group of items occur."""
    answers = codes[:, list(group)]
    answers = answers[(answers >= 0).all(axis=1)]
    sizes = (answers.max(axis=0, initial=0).astype(int) + 1).tolist()
    return len(np.unique(cell_keys(answers, sizes, range(len(sizes)))))
