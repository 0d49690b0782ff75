"""What a model says about a table, as plain data that every solver reads."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.counts import Counts, count_cells
from skcat._cells.distribution import Distribution, possible_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block, logarithms
from skcat._hypothesis.engine import Engine, common_engine
from skcat._hypothesis.loglinear.designs import Design, MatrixDesign
from skcat._hypothesis.loglinear.structure import FEWER_CELLS, Hierarchy, LoglinearComponent
from skcat._limits import CONSTRAINTS
from skcat._typing import Array, Sparse
from skcat.measures._functions import Function, LogContrast

# Rounding error: in the residual of a vector in a design's span, and in the sum of a contrast.
_IN_SPAN = 1e-7
_ZERO_SUM = 1e-12


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A loglinear structure for the whole table, blocks on its margins, and the sampling."""

    strata: Strata
    totals: Array
    poisson: bool
    zeros: Array
    engine: Engine
    joint: Hierarchy | LoglinearComponent | None = None
    blocks: tuple[Block, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.strata.shape

    @property
    def hierarchy(self) -> Hierarchy:
        """The joint part, for the code that serves only hierarchical models."""
        if not isinstance(self.joint, Hierarchy):
            raise TypeError("This hypothesis has no hierarchical loglinear part.")
        return self.joint

    @property
    def is_saturated(self) -> bool:
        return self.joint is None and not self.blocks

    @property
    def is_marginal(self) -> bool:
        """Whether the model constrains some margins, and leaves the rest of the table free."""
        return self.joint is None and bool(self.blocks)

    @property
    def only_restates_measures(self) -> bool:
        """Whether the model is of margins, and has a parameter for each of their values."""
        shapes = (block.design.shape for block in self.blocks)
        return self.is_marginal and all(n_params >= n_values for n_values, n_params in shapes)

    @property
    def latent_sizes(self) -> tuple[int, ...]:
        """The number of classes of each latent variable."""
        return ()

    @property
    def explains_gaps(self) -> bool:
        """Whether being missing is an outcome of the model, and so part of the likelihood."""
        return False

    @property
    def n_totals(self) -> int:
        """How many totals the sampling fixes."""
        return 0 if self.poisson else len(self.strata)

    @cached_property
    def stratum_totals(self) -> Margins:
        return Margins(self.strata, ((),))

    @cached_property
    def whole(self) -> LoglinearComponent:
        """The joint part on a list of every cell."""
        if isinstance(self.joint, LoglinearComponent):
            return self.joint
        if self.joint is None:
            space = Margins.whole(self.strata)
            return LoglinearComponent(space, None, possible_cells(space, self.zeros))
        space = Margins.whole(Strata.none(self.shape))
        design = self.joint.design(space.axes[0])
        return LoglinearComponent(space, design, possible_cells(space, self.zeros))

    @cached_property
    def components(self) -> list[tuple[int, LoglinearComponent]]:
        """The factorisation of the joint part (Darroch, Lauritzen and Speed 1980).

        Each component comes with its power: 1 for the cliques, then negative for the separators.
        """
        if not isinstance(self.joint, Hierarchy) or len(self.zeros):
            return [(1, self.whole)]
        tree = self.joint.tree
        separators = Counter(tree.separator(clique) for clique in range(1, len(tree.cliques)))
        powers = [(1, axes) for axes in tree.cliques] + [(-n, a) for a, n in separators.items()]
        return [(power, self.joint.component(axes)) for power, axes in powers]

    @cached_property
    def needs_totals(self) -> bool:
        """Whether the fixed totals must be imposed, since the joint part does not imply them."""
        design = self.joint.design if isinstance(self.joint, LoglinearComponent) else None
        if self.poisson or design is None or design.groups is not None:
            return False
        component = self.whole
        stratum = self.strata.locate(component.space.cell_codes())
        # One arbitrary constant per stratum is in the design's span only if all are. The strata
        # with nobody in them share one, since the design must also be able to empty them.
        probe = np.sqrt(stratum + 2.0) % 1 + 1
        weights = component.allowed.astype(float)
        design = component.basis.design
        missed = weights * (probe - design.apply(design.project(weights, probe)))
        return bool(np.abs(missed).max() > _IN_SPAN)

    @property
    def is_loglinear(self) -> bool:
        if self.joint is None or self.blocks:
            return False
        return not (self.has_predictor or self.needs_totals)

    @property
    def has_predictor(self) -> bool:
        """Whether some part has a predictor in place of a design. No fitted hypothesis has."""
        if isinstance(self.joint, LoglinearComponent) and self.joint.predictor is not None:
            return True
        return any(block.predictor is not None for block in self.blocks)

    @property
    def has_inequalities(self) -> bool:
        return any(block.lower is not None for block in self.blocks)

    @property
    def depends_on_totals(self) -> bool:
        """Whether the strata's sizes enter the model, beside the probabilities within each."""
        return self.needs_totals or self.depends_on_counts or any(b.pooled for b in self.blocks)

    @property
    def depends_on_counts(self) -> bool:
        """Whether some block's values change if all the counts of a stratum are scaled alike."""
        functions = (each for block in self.blocks if block.on_counts for each in block.functions)
        return not all(each.is_scale_free for each in functions)

    @cached_property
    def n_empty_strata(self) -> int:
        """The combinations of the stratum variables that `strata` leaves out."""
        return count_cells(self.shape, self.strata.axes) - len(self.strata)

    @cached_property
    def _covered_strata(self) -> Strata:
        """A loglinear model of Poisson counts also covers the strata that are empty."""
        if not (self.poisson and self.is_loglinear):
            return self.strata
        if isinstance(self.joint, LoglinearComponent):
            return self.joint.space.strata
        return Strata.none(self.shape)

    @cached_property
    def n_cells(self) -> int:
        """The number of possible cells that the hypothesis covers."""
        strata = self._covered_strata
        n_zeros = int((strata.locate(self.zeros) >= 0).sum()) if len(self.zeros) else 0
        return strata.n_cells - n_zeros

    @property
    def n_saturated_params(self) -> int:
        """One for each cell, less the fixed totals.

        Under Poisson sampling a stratum that is left out has a total too, estimated at zero.
        """
        if self.poisson and self._covered_strata.axes:
            impossible = self.strata.n_impossible(self.zeros)
            return self.n_cells + self.n_empty_strata - impossible
        return self.n_cells - self.n_totals

    @cached_property
    def uniform_table(self) -> Distribution:
        """Each stratum's total in equal shares over its possible cells; an empty one gets some."""
        totals = np.where(self.totals > 0, self.totals, self.totals.mean())
        return Distribution.uniform(self.strata, totals, self.zeros)

    def with_totals_of(self, counts: Counts) -> "Hypothesis":
        """The hypothesis for these counts: itself, with its caches, if the totals agree."""
        if (self.strata.locate(counts.codes) < 0).any():
            raise ValueError("The counts have a stratum that the hypothesis does not cover.")
        totals = self.strata.totals(counts)
        if self.poisson or np.allclose(totals, self.totals, rtol=1e-13, atol=0.0):
            return self
        return replace(self, totals=totals)

    def saturated(self) -> "Hypothesis":
        return replace(self, engine=self.engine.linear, joint=None, blocks=())

    def _coded(self, design: Design) -> Sparse:
        """The matrix of a design on `whole`, in the coding of the reported parameters."""
        matrix = sparse.csr_array(design.matrix)
        if isinstance(self.joint, Hierarchy) and self.joint.coding == "effect":
            recoding = np.linalg.inv(self.joint.dummy_to_effect(self.whole.space.axes[0]))
            matrix = sparse.csr_array((matrix @ recoding).round())
        return matrix

    @cached_property
    def joint_matrix(self) -> Sparse:
        """The design of the joint part, with a row for each cell of `whole`."""
        design = self.whole.design
        return sparse.eye_array(self.whole.space.size) if design is None else self._coded(design)

    def joint_as_block(self) -> Block:
        """The joint part as a model for the logarithms of a margin that is the whole table."""
        component = self.whole
        if component.design is None:
            raise ValueError("A saturated joint part has no constraints to state.")
        cells = np.flatnonzero(component.allowed)
        CONSTRAINTS.check(len(cells), "A loglinear model fitted as constraints", FEWER_CELLS)
        everything = Margins(Strata.none(self.shape), (tuple(range(len(self.shape))),))
        columns = everything.locate(component.space.cell_codes(cells))
        entries = (np.ones(len(cells)), columns, np.arange(len(cells) + 1))
        matrix = self._coded(component.design.ungrouped())[cells]
        return Block(
            everything.axes,
            (logarithms(len(cells)),),
            matrix,
            np.broadcast_to(component.offset, component.space.size)[cells],
            on_counts=True,
            pooled=True,
            matrix=sparse.csr_array(entries, shape=(len(cells), everything.size)),
            predictor=component.predictor and component.predictor.on(component.allowed),
        )

    @cached_property
    def logit_as_joint(self) -> "Hypothesis":
        """Restate a logit model of the whole table as the loglinear model that it is."""
        if self.joint is not None or len(self.blocks) != 1 or len(self.zeros):
            return self
        (block,) = self.blocks
        if block.pooled or block.margins != (self.strata.other_axes,):
            return self
        if block.contrasts is not None or block.lower is not None:
            return self
        inverse = _inverse_contrasts(block.functions[0])
        if inverse is None:
            return self
        space = Margins.whole(self.strata)
        to_cells = sparse.kron(sparse.eye_array(len(self.strata)), inverse, format="csr")
        groups = np.repeat(np.arange(len(self.strata)), space.width)
        design = MatrixDesign.of(to_cells @ block.design, groups)
        allowed = np.ones(space.size, dtype=bool)
        component = LoglinearComponent(space, design, allowed, to_cells @ block.offset)
        return replace(self, joint=component, blocks=())


def _inverse_contrasts(function: Function) -> Array | None:
    """If `function` is a full set of contrasts of log cells, the map back to those logs."""
    contrasts = function.of_single_cells() if isinstance(function, LogContrast) else None
    if contrasts is None or len(contrasts) != contrasts.shape[1] - 1:
        return None
    if np.abs(contrasts.sum(axis=1)).max() > _ZERO_SUM:
        return None
    if np.linalg.matrix_rank(contrasts) < len(contrasts):
        return None
    return np.vstack([np.zeros(len(contrasts)), np.linalg.inv(contrasts[:, 1:])])


def join(hypotheses: Sequence[Hypothesis]) -> tuple[Hypothesis, list[int]]:
    """The hypothesis that all hold at once, and where each one's parameters begin.

    Joint parts after the first become blocks.
    """
    first = next((part for part in hypotheses if part.joint is not None), hypotheses[0])
    joint = first.joint
    blocks = []
    starts = []
    start = joint.n_params if joint is not None else 0
    for part in hypotheses:
        own = list(part.blocks)
        if part is not first and part.joint is not None:
            own.insert(0, part.joint_as_block())
        starts.append(0 if part is first and joint is not None else start)
        start += sum(block.design.shape[1] for block in own)
        blocks += own
    engine = common_engine([part.engine for part in hypotheses])
    return replace(first, engine=engine, blocks=tuple(blocks)), starts
