"""Class sizes, response probabilities and transitions, and the classes of the rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._latent.e_steps import e_step_for
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.labels import class_groups
from skcat._latent.parameters import conditional_cells, latent_parameters
from skcat._latent.statement import Conditional, LatentStatement, larger_fit, plain_asymptotics
from skcat._typing import Array


class Layout(NamedTuple):
    """Conditional tables, each with the labels that lead its cells' own; and the index's names.

    The strata lead everything, if a table is given them.
    """

    tables: list[tuple[tuple, Conditional]]
    names: list[Any]


class ClassTables:
    """Which conditional tables a fit's frames show."""

    def __init__(self, fit: Fit) -> None:
        hypothesis = fit.hypothesis
        assert isinstance(hypothesis, LatentHypothesis)
        self._fit, self._larger = fit, larger_fit(fit)
        self._names = self._larger.data.names
        self._latent = hypothesis.latent_axes
        # Answers are not pooled over groups that have classes of their own.
        self._groups = class_groups(hypothesis, plain_asymptotics(fit).probabilities)
        self._strata = tuple(dict.fromkeys(hypothesis.strata.axes + self._groups))
        self._items = [axis for axis in hypothesis.strata.other_axes if axis not in self._groups]
        self._factors = hypothesis.model_factors
        self.is_chain = hypothesis.is_chain

    def _wave(self, state: int) -> Any:
        return next(self._names[wave] for own, wave in self._factors[-1].uses if own == state)

    @property
    def sizes(self) -> Layout:
        """A frame of several latent variables names the wave of each, or else the variable."""
        tables, names = [], [*(self._names[axis] for axis in self._strata), "class"]
        is_single = len(self._latent) == 1 and not self.is_chain
        for axis in self._latent:
            key = () if is_single else (self._wave(axis) if self.is_chain else self._names[axis],)
            tables.append((key, Conditional(((*self._strata, axis),), len(self._strata))))
        if not is_single:
            names.insert(-1, "wave" if self.is_chain else "latent")
        return Layout(tables, names)

    def overall_sizes(self) -> dict[Any, Array]:
        """Each latent variable's distribution in the whole sample."""
        fitted, pooled = self._larger.fitted, Strata.none(self._larger.data.shape)
        sizes = (fitted.margins(Margins(pooled, ((axis,),))) for axis in self._latent)
        return {self._names[a]: n / n.sum() for a, n in zip(self._latent, sizes, strict=True)}

    def _items_of(self, latent: int) -> list[int]:
        """Of several latent variables, each has the items that the model ties to it, if any."""
        stated, items = self._larger.hypothesis, list(self._items)
        if len(self._latent) == 1 or not isinstance(stated.joint, Hierarchy):
            return items
        tied = {axis for term in stated.joint.terms if latent in term for axis in term}
        return [item for item in items if item in tied] or items

    @property
    def responses(self) -> Layout:
        if self.is_chain:
            return Layout([((), Conditional(self._factors[-1].uses, 1))], ["class", "category"])
        several = len(self._latent) > 1
        groups = self._groups
        tables = [
            (
                (self._names[axis],) * several + (self._names[item],),
                Conditional(((*groups, axis, item),), len(groups) + 1),
            )
            for axis in self._latent
            for item in self._items_of(axis)
        ]
        return Layout(
            tables,
            [self._names[axis] for axis in groups]
            + ["latent"] * several
            + ["variable", "class", "category"],
        )

    @property
    def transitions(self) -> Layout:
        statement, moves = self._fit.statement, self._factors[1:-1]
        assert isinstance(statement, LatentStatement)
        if not statement.moves_by_wave:
            return Layout([((), Conditional(moves[0].uses, 1))], ["from", "to"])
        tables = [((self._wave(m.uses[0][1]),), Conditional(m.uses, 1)) for m in moves]
        return Layout(tables, ["wave", "from", "to"])

    def _index(self, layout: Layout) -> tuple[pd.Index, Sequence[int]]:
        """The labels of the tables' cells, and the order that puts the strata first."""
        labels, strata, rows, keys = (
            self._larger.data.labels,
            self._larger.hypothesis.strata,
            [],
            [],
        )
        for key, conditional in layout.tables:
            axes, (codes, shown) = conditional.uses[0], conditional_cells(conditional, strata)
            n_leading = len(set(axes) & set(self._strata))
            for row in codes[shown].tolist():
                own = [labels[axis][code] for axis, code in zip(axes, row, strict=True)]
                rows.append((*own[:n_leading], *key, *own[n_leading:]))
                keys.append(row[:n_leading])
        index = pd.MultiIndex.from_tuples(rows, names=layout.names)
        order = sorted(range(len(rows)), key=keys.__getitem__)
        return index if index.nlevels > 1 else index.get_level_values(0), order

    def frame(self, layout: Layout, quantile: float | None) -> pd.DataFrame:
        """An estimate frame with Wald limits within 0 and 1, or without `quantile` estimates."""
        estimates = latent_parameters(self._fit, [table for _, table in layout.tables])
        columns = {"estimate": estimates.values}
        if quantile is not None:
            values, se = estimates.values, np.sqrt(estimates.variances)
            lower, upper = np.clip([values - quantile * se, values + quantile * se], 0.0, 1.0)
            columns |= {"se": se, "lower": lower, "upper": upper}
        index, order = self._index(layout)
        return pd.DataFrame(columns, index=index).iloc[list(order)]


# A probability of zero counts as this, so that a row which no class can give goes to the nearest.
_ALL_BUT_NEVER = 1e-20


def class_probabilities(fit: Fit, codes: Array) -> Array:
    """An array (latent variable, row, class), with zeros for the classes that a variable lacks."""
    asymptotics = plain_asymptotics(fit)
    hypothesis, network = asymptotics.hypothesis, asymptotics.hypothesis.network
    codes = np.maximum(hypothesis.widen(codes), -1)
    # The classes of a stratum that the fit lacks are taken to be those of the whole sample.
    is_new = hypothesis.strata.locate(np.maximum(codes, 0)) < 0
    for axis in hypothesis.strata.axes:
        codes[is_new, axis] = -1
    return e_step_for(network, codes).posterior(
        np.maximum(asymptotics.probabilities, _ALL_BUT_NEVER), hypothesis.latent_axes
    )


def relative_entropy(fit: Fit) -> float:
    """One less the entropy of the rows' classes, as a share of the most that it could be."""
    probabilities = class_probabilities(fit, fit.counts.codes)
    logs = np.log(np.where(probabilities > 0, probabilities, 1.0))
    entropy = -np.average((probabilities * logs).sum(axis=(0, 2)), weights=fit.counts.values)
    most = np.log(fit.hypothesis.latent_sizes).sum()
    return float(1 - entropy / most) if most else np.nan
