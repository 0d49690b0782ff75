"""When a model is fitted on its tree, and what to tell those whose table allows no other way."""

import math

import numpy as np

from skcat._cells.completions import count_completions
from skcat._cells.counts import Counts, count_cells
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import cliques_of
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._limits import FACTORED_PARAMETERS, LISTED_CELLS, MATRIX_ENTRIES
from skcat._numerics.settings import Settings

# Up to this many cells a list is faster, since each clique costs a fixed time in Python.
FEW_CELLS = 20_000
# A list also wins unless the table has this many times the cells of its cliques.
LEAST_SAVING = 10

_CHAIN = "LoglinearModel(list(itertools.pairwise(X.columns)))"


def suits_tree(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> bool:
    """Whether the tree can fit this, and nothing else does it faster."""
    joint = hypothesis.joint
    if not isinstance(joint, Hierarchy) or _obstacle(hypothesis, counts, settings):
        return False
    n_cells = math.prod(joint.shape)
    if n_cells <= FEW_CELLS:
        return False
    if not counts.has_gaps and not hypothesis.blocks:
        # Complete counts are fitted piece by piece, unless a long cycle makes a piece too large.
        n_cells = max(count_cells(joint.shape, axes) for axes in joint.tree.cliques)
        if LISTED_CELLS.allows(n_cells):
            return False
    cliques = cliques_of(joint)
    return len(cliques.tree.cliques) > 1 and n_cells >= LEAST_SAVING * cliques.margins.size


def _obstacle(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> str:
    """What to change so that a hierarchical model needs no list of cells; empty if nothing."""
    if settings.method != "ml":
        return 'Use method="ml".'
    if counts.has_gaps and settings.information != "observed":
        return 'Use information="observed".'
    if len(hypothesis.zeros):
        return "Leave out the structural zeros: margins that nobody is in are fitted at zero."
    if any(block.matrix is not None for block in hypothesis.blocks):
        return "Join one loglinear model with models of small margins, given with no matrices."
    return ""


def require_listable(hypothesis: Hypothesis, counts: Counts, settings: Settings) -> None:
    """Refuse a fit to data with gaps that would list too much, and say what works in its place."""
    remedy = (
        "A loglinear model with small cliques lists only those. For a chain through the "
        f"columns, fit SupplementedMarginsModel({_CHAIN}) to X."
    )
    if isinstance(hypothesis.joint, Hierarchy):
        remedy = _obstacle(hypothesis, counts, settings) or remedy
    elif hypothesis.joint is None and hypothesis.blocks:
        remedy = (
            "Join it with a model of the association, which lists only its cliques. For a chain "
            f"through the columns, fit SupplementedMarginsModel(SimultaneousModel([{_CHAIN}, "
            "model])) to X, and test it against the chain alone by compare_lr_test."
        )
    strata, task = hypothesis.strata, "With gaps this model"
    n_cells = len(strata) * count_cells(strata.shape, strata.other_axes)
    LISTED_CELLS.check(n_cells, task, remedy)
    if hypothesis.joint is None and hypothesis.blocks:
        MATRIX_ENTRIES.check(n_cells * constraints_of(hypothesis).margins.n_entries, task, remedy)
        # Each distinct row with a gap adds an unknown to Newton's step in its stratum.
        partial = counts.codes[(counts.codes < 0).any(axis=1)]
        n_rows = np.bincount(constraints_of(hypothesis).margins.strata.locate(partial)).max()
        FACTORED_PARAMETERS.check(min(int(n_rows), n_cells // len(strata)), task, remedy)
    MATRIX_ENTRIES.check(int(count_completions(counts.codes, strata.shape).sum()), task, remedy)
