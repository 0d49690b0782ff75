"""Class sizes, response probabilities and transitions, as labelled estimates."""

from collections.abc import Hashable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._inference.fit import Fit
from skcat._latent.augmented import augmented_fit, plain_asymptotics
from skcat._latent.covariates import own_strata, patterns_of
from skcat._latent.estimates import Conditional, conditional_probabilities
from skcat._latent.factors import codes_in_strata
from skcat._latent.hypothesis import LatentStatement
from skcat._latent.label_switching import class_groups
from skcat._latent.logit import contrasts
from skcat._typing import Array, Axes


class FrameLayout(NamedTuple):
    """The conditional tables in a frame, and the names of its index.

    A row's labels are its `groups`, then its table's key, then the table's other variables.
    """

    tables: dict[tuple, Conditional]
    names: list[Hashable]
    groups: Axes = ()


class ClassFrames:
    """The layouts of a fit's frames, and the frames themselves."""

    def __init__(self, fit: Fit) -> None:
        asymptotics = plain_asymptotics(fit)
        self._fit = fit
        self._augmented = augmented_fit(fit)
        self._names = self._augmented.data.names
        self._statement = cast(LatentStatement, fit.statement)
        self._hypothesis = asymptotics.hypothesis
        self._latent = self._hypothesis.latent_axes
        # Answers are not pooled over groups that have classes of their own.
        self.groups = self._statement.groups or class_groups(
            self._hypothesis, asymptotics.probabilities
        )

    @property
    def sizes(self) -> FrameLayout:
        strata = own_strata(self._fit.data, self._hypothesis.strata.axes)
        groups = tuple(dict.fromkeys(strata + self.groups))
        tables = [Conditional(((*groups, axis),), len(groups)) for axis in self._latent]
        if self._hypothesis.is_chain:
            by_wave = {
                (wave,): own for wave, own in zip(self._statement.waves, tables, strict=True)
            }
            return FrameLayout(by_wave, ["wave", "class"], groups)
        keys = map(self._latent_key, self._latent)
        return FrameLayout(dict(zip(keys, tables, strict=True)), self._with_latent("class"), groups)

    @property
    def responses(self) -> FrameLayout:
        if self._hypothesis.is_chain:
            factors = self._hypothesis.model_factors[-len(self._hypothesis.answer_scores) :]
            answers = [Conditional(each.uses, each.n_given) for each in factors]
            if not self._statement.items:
                return FrameLayout({(): answers[0]}, ["class", "category"])
            by_item = dict(zip(zip(self._statement.items), answers, strict=True))
            return FrameLayout(by_item, ["variable", "class", "category"])
        groups = self.groups
        tables = {
            (*self._latent_key(axis), self._names[item]): Conditional(
                ((*groups, axis, item),), len(groups) + 1
            )
            for axis in self._latent
            for item in self.items_of(axis)
        }
        return FrameLayout(tables, self._with_latent("variable", "class", "category"), groups)

    @property
    def transitions(self) -> FrameLayout:
        factors = self._hypothesis.model_factors[1 : -len(self._hypothesis.answer_scores)]
        moves = [Conditional(tuple(axes[-2:] for axes in each.uses), 1) for each in factors]
        if not self._statement.moves_by_wave:
            return FrameLayout({(): moves[0]}, ["from", "to"])
        arrivals = zip(self._statement.waves[1:], moves, strict=True)
        return FrameLayout({(wave,): move for wave, move in arrivals}, ["wave", "from", "to"])

    @property
    def class_levels(self) -> dict[str, list]:
        """The levels of an index of the classes, which has the waves first in a Markov model."""
        classes = {"class": list(range(self._hypothesis.latent_sizes[0]))}
        if self._hypothesis.is_chain:
            return {"wave": list(self._statement.waves), **classes}
        if len(self._latent) > 1:
            raise ValueError(
                "An outcome by class needs one latent variable, or a Markov model. With several "
                "that share items, the errors of one depend on the others."
            )
        return classes

    def coefficients(self, summary: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """From the summary frame of all parameters, those of the first class and of the moves."""
        patterns = patterns_of(self._fit.data)
        if patterns is None:
            raise AttributeError(
                "Only the results of a model with covariates= have logits of membership or moves."
            )
        moves = contrasts(self._hypothesis.latent_sizes[0])
        arrivals = self._statement.waves[1 : None if self._statement.moves_by_wave else 2]
        of_first = [(to, name) for origin, to in moves if origin == 0 for name in patterns.names]
        of_moves = [
            (wave, *move, name) for wave in arrivals for move in moves for name in patterns.names
        ]
        membership = summary[: len(of_first)].set_axis(
            pd.MultiIndex.from_tuples(of_first, names=["class", "term"])
        )
        effects = summary[len(of_first) :][: len(of_moves)].set_axis(
            pd.MultiIndex.from_tuples(of_moves, names=["wave", "from", "to", "term"])
        )
        return membership, effects if self._statement.moves_by_wave else effects.droplevel("wave")

    def _latent_key(self, axis: int) -> tuple:
        return (self._names[axis],) if len(self._latent) > 1 else ()

    def _with_latent(self, *names: str) -> list[Hashable]:
        return ["latent", *names] if len(self._latent) > 1 else [*names]

    def items_of(self, latent: int) -> list[int]:
        """Of several latent variables, each has the items that the model ties to it, if any."""
        items = [axis for axis in self._hypothesis.strata.other_axes if axis not in self.groups]
        joint = self._hypothesis.stated.joint
        if len(self._latent) == 1:
            return items
        if isinstance(joint, Hierarchy):
            terms = joint.terms
        else:
            terms = tuple(axes for each in self._hypothesis.model_factors for axes in each.uses)
        tied = {axis for term in terms if latent in term for axis in term}
        return [item for item in items if item in tied] or items

    @property
    def item_names(self) -> set[str]:
        return {str(self._names[item]) for axis in self._latent for item in self.items_of(axis)}

    def overall_sizes(self) -> dict[Hashable, Array]:
        """Each latent variable's distribution in the whole sample."""
        joint = plain_asymptotics(self._fit).point.product
        sizes = {self._names[axis]: joint.margin((axis,))[0] for axis in self._latent}
        return {name: counts / counts.sum() for name, counts in sizes.items()}

    def frame(self, layout: FrameLayout, quantile: float | None) -> pd.DataFrame:
        """An estimate frame with Wald limits within 0 and 1, or without `quantile` estimates."""
        estimates = conditional_probabilities(self._fit, list(layout.tables.values()))
        values = estimates.values
        columns = {"estimate": values}
        if quantile is not None:
            columns["se"] = np.sqrt(estimates.variances)
            columns["lower"] = np.clip(values - quantile * columns["se"], 0.0, 1.0)
            columns["upper"] = np.clip(values + quantile * columns["se"], 0.0, 1.0)
        index, order = self._index(layout)
        return pd.DataFrame(columns, index=index).iloc[order]

    def _index(self, layout: FrameLayout) -> tuple[pd.Index, list[int]]:
        """The labels of the tables' cells, and the order that sorts them by group."""
        labels = self._augmented.data.labels
        n_groups = len(layout.groups)
        rows = []
        groups = []
        for key, conditional in layout.tables.items():
            for row in codes_in_strata(conditional.uses[0], self._augmented.hypothesis.strata):
                own = [labels[a][code] for a, code in zip(conditional.uses[0], row, strict=True)]
                rows.append((*own[:n_groups], *key, *own[n_groups:]))
                groups.append(row[:n_groups])
        names = [*(self._names[axis] for axis in layout.groups), *layout.names]
        index = pd.MultiIndex.from_tuples(rows, names=names)
        order = sorted(range(len(rows)), key=groups.__getitem__)
        return index if index.nlevels > 1 else index.get_level_values(0), order
