"""Change in a latent state, which each wave of a panel measures with error."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import chain, compress, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from skcat._checks import check_choice, check_count, is_collection
from skcat._estimators.study import Study
from skcat._inference.statement import Statement
from skcat._latent.augmented import study_with_latent
from skcat._latent.estimator import CovariatePredictor, refuse_zeros, state_factors
from skcat._latent.factors import Factor, FreeFactor
from skcat._latent.identification import is_chain_identified
from skcat._table import TableData, variable_scores
from skcat._table.data import Occasions
from skcat._table.labels import show
from skcat._table.roles.times import check_waves
from skcat._typing import Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning

# Half of the random starts take staying to be this many times as likely as all moves together.
_STAYING = 4.0
# An answer that this many gave at one wave is not absent from the next by chance.
_COMMON_ANSWER = 10


class _Panel(NamedTuple):
    """Each wave's label and the axes of its items, and the items' names if a wave has several."""

    labels: tuple[Hashable, ...]
    waves: list[Axes]
    items: tuple[Hashable, ...] = ()

    @property
    def by_item(self) -> list[Axes]:
        return list(zip(*self.waves, strict=True))


@dataclass(repr=False, eq=False)
class LatentMarkovModel(CovariatePredictor):
    """A latent class that changes between waves as a Markov chain (Wiggins 1973).

    A wave's answers depend on its class alone, and an item works alike at every wave. Gaps are
    taken to be missing at random. Classes are numbered from 0, by rising mean score of their
    answers. With `strata`, the classes' sizes at the first wave differ by stratum, and the
    transitions and the answers do not.

    Parameters
    ----------
    n_classes : int, default=2
        The number of classes.
    transitions : {"constant", "free"}, default="constant"
        Whether one table of transitions serves between all the waves.
    waves : list of tuples of variables, optional
        Each wave's items, in one order, as in ``[("a1", "b1"), ("a2", "b2")]``. The waves are then
        numbered from 1. By default each column is a wave, unless the table came from long data.
    covariates : str, optional
        The right side of a formula, as in `MarginalRegression`. It gives multinomial logits for
        the first wave's class and for each move (Vermunt, Langeheine and Böckenholt 1999). Its
        columns are not items, and rows that lack one are dropped. Each stratum then has intercepts
        in them all.
    name : str, default="class"
        A wave's latent variable is ``{name}_{wave}``, by which ``results_.measure`` knows it.
    n_init : int, default=20
        The number of random starts.
    **shared
        The other keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import LatentMarkovModel
    >>> from skcat.datasets import load_labor
    >>> results = LatentMarkovModel(random_state=0).fit(load_labor()).results_
    >>> results.transitions["estimate"].unstack().round(3)
    to        0      1
    from
    0     0.918  0.082
    1     0.078  0.922
    """

    n_classes: int = 2
    _: KW_ONLY
    transitions: Literal["constant", "free"] = "constant"
    waves: Any = None
    covariates: str | None = None
    name: Any = "class"
    n_init: int = 20

    def _panel(self, data: TableData, strata: Axes) -> _Panel:
        answers = [
            axis
            for axis, name in enumerate(data.names)
            if axis not in strata and str(name) not in data.covariates
        ]
        if self.waves is not None:
            panel = _given_panel(data, self.waves)
        elif data.occasions:
            panel = _long_panel(data, data.occasions, answers)
        else:
            panel = _Panel(tuple(data.names[a] for a in answers), [(axis,) for axis in answers])
        listed = [axis for wave in panel.waves for axis in wave]
        if others := [data.names[axis] for axis in answers if axis not in listed]:
            where = "one of the times" if self.waves is None else "in waves"
            raise ValueError(
                f"{others[0]!r} is not {where}, but every other variable must be a stratum or a "
                "covariate. Name it in strata= or covariates=, or leave it out."
            )
        if odd := [axis for axis in listed if listed.count(axis) > 1 or axis not in answers]:
            raise ValueError(
                f"waves has {data.names[odd[0]]!r} twice, or it is also a stratum or a covariate."
            )
        return panel

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        panel = self._panel(data, strata)
        if self.waves is None:
            check_waves(data, sorted(axis for wave in panel.waves for axis in wave))
        else:
            _check_order_of_items(data, panel)
        _check_coding(data, panel)
        return panel.by_item

    def _state(self, study: Study) -> Statement:
        check_count("n_classes", self.n_classes)
        check_choice("transitions", self.transitions, ("constant", "free"))
        refuse_zeros(study.data, "LatentMarkovModel")
        panel = self._panel(study.data, study.strata.axes)
        size = int(self.n_classes)
        if len(panel.waves) < 2:
            raise ValueError(
                "LatentMarkovModel needs two or more waves, and X has 1 feature(s) or wave outside "
                "the strata."
            )
        augmented = study_with_latent(study, {f"{self.name}_{wave}": size for wave in panel.labels})
        description = (
            f"A latent class, of {size}, follows a Markov chain with {self.transitions} "
            "transitions, and every wave measures it alike."
        )
        ordered = _as_ordered(study.data)
        statement = state_factors(
            study,
            augmented,
            self._factors(augmented, panel),
            description,
            answer_scores=tuple(variable_scores(ordered, a, study.scores) for a in panel.waves[0]),
            is_identified=is_chain_identified(study, panel.waves, size),
        )
        by_wave = self.transitions == "free"
        return replace(statement, waves=panel.labels, moves_by_wave=by_wave, items=panel.items)

    def _factors(self, augmented: Study, panel: _Panel) -> list[Factor]:
        """Those of the first class, of the moves and of the items."""
        data = augmented.data
        states = range(len(data.names) - len(panel.waves), len(data.names))
        factors = [self._class_factor(augmented, ((*augmented.strata.axes, states[0]),))]
        staying = 1 + _STAYING * self.n_classes * np.eye(self.n_classes).ravel()
        move = self._class_factor(augmented, tuple(pairwise(states)))
        move = replace(move, start_weights=np.resize(staying, move.contexts.size))
        if self.transitions == "free":
            factors += [replace(move, uses=(axes,)) for axes in move.uses]
        else:
            factors.append(replace(move, aliases=("from", "to")))
        response = data.occasions.response if data.occasions else "answer"
        for item, axes in zip(panel.items or [response], panel.by_item, strict=True):
            uses = tuple(zip(states, axes, strict=True))
            factors.append(FreeFactor.on(data.shape, uses, 1, aliases=(self.name, item)))
        return factors


def _long_panel(data: TableData, occasions: Occasions, answers: list[int]) -> _Panel:
    """The waves that a table from long data knows, less what a margin has summed out."""
    places = {data.names[axis]: axis for axis in answers}
    if len(occasions.responses) == 1:
        times = tuple(name for name in places if name in occasions.times)
        return _Panel(times, [(places[time],) for time in times])
    is_kept = np.array([[name in places for name in wave] for wave in occasions.waves])
    kept_items = [any(own) for own in is_kept.T]
    labels = []
    waves = []
    for time, wave in compress(
        zip(occasions.times, occasions.waves, strict=True), map(any, is_kept)
    ):
        if lacking := [name for name in compress(wave, kept_items) if name not in places]:
            raise ValueError(
                f"Every wave must have the same items, but there is no {show(lacking)}."
            )
        labels.append(time)
        waves.append(tuple(places[name] for name in compress(wave, kept_items)))
    return _Panel(tuple(labels), waves, tuple(compress(occasions.responses, kept_items)))


def _given_panel(data: TableData, given: Any) -> _Panel:
    if not is_collection(given) or not len(given):
        raise TypeError(
            f'waves must be a list of tuples, as in [("a1", "b1"), ("a2", "b2")], not {given!r}.'
        )
    if not any(is_collection(wave) and wave not in data.names for wave in given):
        axes = [data.axis(wave) for wave in given]
        return _Panel(tuple(data.names[axis] for axis in axes), [(axis,) for axis in axes])
    waves = [tuple(map(data.axis, wave if is_collection(wave) else [wave])) for wave in given]
    names = [[data.names[axis] for axis in wave] for wave in waves]
    for number, own in enumerate(names, 1):
        if len(own) != len(names[0]) or not own:
            raise ValueError(
                f"Every wave must have the same items, in one order, but wave 1 has "
                f"{show(names[0])} and wave {number} has {show(own)}. For an item that a wave did "
                "not ask, give it a column of missing values, and its labels in categories=."
            )
    items = tuple(map(_common_name, zip(*names, strict=True)))
    are_distinct = all(items) and len(set(items)) == len(items)
    return _Panel(tuple(range(1, len(waves) + 1)), waves, items if are_distinct else (*names[0],))


def _words(name: Hashable) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+|[\W_]+", str(name))


def _common_name(names: Sequence[Hashable]) -> str:
    """What the names of one item share at all the waves, such as "smokes" of "smokes_1"."""
    shared = (words[0] for words in zip(*map(_words, names), strict=False) if len(set(words)) == 1)
    return re.sub(r"^[\W_]+|[\W_]+$", "", "".join(shared))


def _check_order_of_items(data: TableData, panel: _Panel) -> None:
    """Warn of an item whose name or labels are more like those of another at the first wave."""
    first = panel.waves[0]
    for wave in panel.waves[1:]:
        for own, axis in zip(first, wave, strict=True):
            by_name = [len(_common_name([data.names[a], data.names[axis]])) for a in first]
            by_labels = [int(data.labels[a] == data.labels[axis]) for a in first]
            # Names decide where they can.
            likeness = by_name if len(set(by_name)) > 1 else by_labels
            if likeness[first.index(own)] < max(likeness):
                other = first[likeness.index(max(likeness))]
                warn(
                    f"waves takes {data.names[axis]!r} for the same item as {data.names[own]!r}, "
                    f"but it looks like {data.names[other]!r}. Keep the items in one order.",
                    DataWarning,
                )
                return


def _check_coding(data: TableData, panel: _Panel) -> None:
    """Warn of an item that seems recoded between waves, as from 0 and 1 to 1 and 2."""

    def n_unmatched(axis: int, other: int) -> float:
        codes = [c for c, label in enumerate(data.labels[axis]) if label not in data.labels[other]]
        return float(data.counts[np.isin(data.codes[:, axis], codes)].sum())

    for before, after in chain.from_iterable(map(pairwise, panel.by_item)):
        # Labels with none in common are reported when the waves are aligned.
        if set(data.labels[before]).isdisjoint(data.labels[after]):
            continue
        if min(n_unmatched(before, after), n_unmatched(after, before)) >= _COMMON_ANSWER:
            warn(
                f"{data.names[before]!r} and {data.names[after]!r} are one item at two waves, but "
                f"each has common answers that the other lacks: {show(data.labels[before])} "
                f"against {show(data.labels[after])}. Code them alike, or if they are, give both "
                "the same list in categories=.",
                DataWarning,
            )
            return


def _as_ordered(data: TableData) -> TableData:
    """The scores only number the classes, so an order that is a guess needs no warning."""
    return replace(data, ordered=(True,) * len(data.names))
