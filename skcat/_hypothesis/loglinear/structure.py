"""The loglinear structure of a whole table: a design on listed cells, or a hierarchy of terms."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skcat._cells.counts import count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import Tree, junction_tree
from skcat._hypothesis.block import NonlinearPredictor
from skcat._hypothesis.loglinear.designs import Basis, Design, TensorDesign
from skcat._limits import LISTED_CELLS, PARAMETERS
from skcat._typing import Array, Axes

FEWER_CELLS = (
    "Drop terms that tie many variables together, or leave out or coarsen variables with many "
    "categories. Decomposable models list only their own margins."
)


@dataclass(frozen=True, eq=False)
class LoglinearComponent:
    """log m = design β + offset on the `allowed` cells of `space`; saturated if no design.

    With a `predictor`, that is the right side, and the design only counts its parameters.
    """

    space: Margins
    design: Design | None
    allowed: Array
    offset: Array | float = 0.0
    predictor: NonlinearPredictor | None = None
    _bases: list[tuple[Array, Basis]] = field(default_factory=list, repr=False)

    @property
    def n_params(self) -> int:
        return self.space.size if self.design is None else self.design.n_params

    @property
    def basis(self) -> Basis:
        return self.basis_on(self.allowed)

    def basis_on(self, support: Array) -> Basis:
        assert self.design is not None
        for cells, basis in self._bases:
            # Full rank on some cells is full rank on any more.
            is_full = basis.design is self.design
            if (cells <= support).all() if is_full else np.array_equal(cells, support):
                return basis
        basis = self.design.restrict(support)
        self._bases[:] = [*self._bases[-3:], (support.copy(), basis)]
        return basis

    def dimension(self, support: Array) -> int:
        """The number of free parameters on `support`."""
        if self.design is None:
            return int(support.sum())
        if isinstance(self.design, TensorDesign) and support.all():
            return self.design.n_params
        groups = self.design.groups
        return self.basis_on(support).rank + (0 if groups is None else len(set(groups[support])))


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A hierarchical loglinear model: terms that include all their lower-order relatives."""

    shape: tuple[int, ...]
    terms: tuple[Axes, ...]
    coding: str = "dummy"
    _layouts: dict[Axes, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    @cached_property
    def starts(self) -> list[int]:
        """Where each term's parameters begin; the last entry is their number."""
        starts = [0]
        for term in self.terms:
            starts.append(starts[-1] + math.prod(self.shape[axis] - 1 for axis in term))
        PARAMETERS.check(starts[-1], "This loglinear model", FEWER_CELLS)
        return starts

    @property
    def n_params(self) -> int:
        return self.starts[-1]

    @cached_property
    def _by_lowest_axis(self) -> dict[int, list[int]]:
        terms: dict[int, list[int]] = {}
        for number, term in enumerate(self.terms):
            terms.setdefault(min(term, default=-1), []).append(number)
        return terms

    @cached_property
    def sorted_terms(self) -> frozenset[Axes]:
        return frozenset(tuple(sorted(term)) for term in self.terms)

    def _within(self, axes: Axes) -> list[int]:
        candidates = (n for axis in (-1, *axes) for n in self._by_lowest_axis.get(axis, ()))
        held = set(axes)
        return sorted(number for number in candidates if held.issuperset(self.terms[number]))

    def layout(self, axes: Axes) -> tuple[Array, Array]:
        """The parameters within `axes`: their numbers, and their rows of `TensorDesign.cells`."""
        if axes not in self._layouts:
            numbers = []
            cells = []
            for number in self._within(axes):
                numbers.append(np.arange(self.starts[number], self.starts[number + 1]))
                rest = np.arange(len(numbers[-1]))
                cells.append(np.zeros((len(rest), len(axes)), dtype=np.intp))
                for axis in self.terms[number] if len(rest) else ():
                    rest, level = np.divmod(rest, self.shape[axis] - 1)
                    cells[-1][:, axes.index(axis)] = level + 1
            self._layouts[axes] = np.concatenate(numbers), np.concatenate(cells)
        return self._layouts[axes]

    def design(self, axes: Axes) -> TensorDesign:
        terms = [frozenset(map(axes.index, self.terms[number])) for number in self._within(axes)]
        lower = {term - {axis} for term in terms for axis in term}
        generators = tuple(tuple(sorted(term)) for term in terms if term not in lower)
        return TensorDesign(tuple(self.shape[a] for a in axes), self.layout(axes)[1], generators)

    def dummy_to_effect(self, axes: Axes) -> Array:
        """The matrix that recodes the parameters within `axes` from dummy to effect coding."""
        _, cells = self.layout(axes)
        matrix = np.ones((len(cells), len(cells)))
        for axis, places in zip(axes, cells.T, strict=True):
            share = 1 / self.shape[axis]
            effect = places[:, None]
            dummy = places[None, :]
            of_contrast = np.where(effect == 0, share, (effect - 1 == dummy) - share)
            matrix *= np.where(dummy == 0, effect == 0, of_contrast)
        return matrix

    @cached_property
    def triangulation(self) -> Tree:
        return junction_tree(self.terms).with_singletons(range(len(self.shape)))

    @cached_property
    def tree(self) -> Tree:
        """Cliques that can be fitted apart, since the model saturates their separators."""
        return self.triangulation.contract(self.sorted_terms.__contains__)

    def component(self, axes: Axes) -> LoglinearComponent:
        LISTED_CELLS.check(count_cells(self.shape, axes), "This loglinear model", FEWER_CELLS)
        space = Margins(Strata.none(self.shape), (axes,))
        design = None if axes in self.sorted_terms else self.design(axes)
        return LoglinearComponent(space, design, np.ones(space.size, dtype=bool))


# The parameters of a saturated margin are contrasts of its logs, taken one axis at a time. Along an
# axis, place 0 stands for the variable's absence from a term, and place j for its j-th contrast.


def contrasts(table: Array, n_axes: int, coding: str) -> Array:
    """Every parameter of the saturated model for `table`, whose further axes are a batch."""
    for axis in range(n_axes):
        table = table.swapaxes(0, axis)
        if coding == "dummy":
            base = table[:1]
            levels = table[1:]
        else:
            base = table.mean(axis=0, keepdims=True)
            levels = table[:-1]
        table = np.concatenate([base, levels - base]).swapaxes(0, axis)
    return table


def contrast_variances(variances: Array, coding: str) -> Array:
    """The variances of `contrasts` of independent cells; not finite if an infinite one enters."""
    for axis, size in enumerate(variances.shape):
        variances = variances.swapaxes(0, axis)
        if coding == "dummy":
            base = variances[:1]
            levels = variances[1:]
        else:
            with np.errstate(invalid="ignore"):
                levels = variances[:-1] * (1 - 2 / size)
            base = variances.sum(axis=0, keepdims=True) / size**2
        variances = np.concatenate([base, levels + base]).swapaxes(0, axis)
    return variances
