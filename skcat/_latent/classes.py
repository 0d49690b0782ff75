"""Latent class analysis."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from skcat._checks import check_count, is_collection
from skcat._estimators.study import Study
from skcat._inference.statement import Statement
from skcat._latent.estimator import (
    ClassPredictor,
    n_seen,
    refuse_zeros,
    seen_together,
    state_factors,
    study_with_latent,
)
from skcat._latent.factors import FreeFactor
from skcat._typing import Axes
from skcat.measures._margins import find_axes, margin_name


@dataclass(repr=False, eq=False)
class LatentClassModel(ClassPredictor):
    """Latent classes, within which the answers are independent (Lazarsfeld 1950; Goodman 1974).

    Gaps are taken to be missing at random. Classes are numbered from 0, largest first, and the
    parameters are their sizes and their probabilities of each answer. With `strata`, the sizes
    differ by stratum and the probabilities do not.

    Parameters
    ----------
    n_classes : int, default=2
        The number of classes.
    dependent : list of groups of variables, optional
        The items of a group are freely associated within each class. No item is in two groups.
    name : str, default="class"
        The latent variable's name, by which ``results_.measure`` knows it.
    n_init : int, default=20
        The number of random starts.
    **shared
        The other keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import LatentClassModel
    >>> from skcat.datasets import load_values
    >>> results = LatentClassModel(2, random_state=0).fit(load_values()).results_
    >>> round(results.deviance, 4), results.df_resid
    (2.7199, 6)
    >>> results.response_probabilities["estimate"]["D", :, 2].round(3).tolist()
    [0.132, 0.769]
    """

    n_classes: Any = 2
    _: KW_ONLY
    dependent: Any = None
    name: Any = "class"
    n_init: Any = 20

    def _state(self, study: Study) -> Statement:
        check_count("n_classes", self.n_classes)
        refuse_zeros(study, "LatentClassModel")
        larger = study_with_latent(study, {self.name: self.n_classes})
        groups = self._groups(study)
        strata = study.strata.axes
        latent = len(study.data.names)
        shape = larger.data.shape
        factors = [FreeFactor.on(shape, ((*strata, latent),), len(strata))]
        factors += [FreeFactor.on(shape, ((latent, *group),), 1) for group in groups]
        named = [(each, [larger.name(axis) for axis in each.uses[0]]) for each in factors]
        tied = ", ".join(margin_name(study.data, group) for group in groups if len(group) > 1)
        description = (
            f"The answers are independent within {self.n_classes} latent "
            f"class{'es' * (self.n_classes > 1)}{f', but for {tied}' if tied else ''}."
        )
        is_identified = _is_identified(study, groups, int(self.n_classes))
        return state_factors(study, larger, named, description, is_identified=is_identified)

    def _groups(self, study: Study) -> list[Axes]:
        """The items that are independent of each other, some in groups, in the table's order."""
        given = [] if self.dependent is None else self.dependent
        if not is_collection(given):
            raise TypeError(
                f'dependent must be a list of groups, such as [("a", "b")], not {given!r}.'
            )
        if len(given) and not any(map(is_collection, given)):
            given = [given]
        groups = [tuple(sorted(find_axes(study.data, each, "dependent"))) for each in given]
        named = [axis for group in groups for axis in group]
        for axis in named:
            if axis in study.strata.axes:
                raise ValueError(f"dependent names {study.name(axis)!r}, which is a stratum.")
            if named.count(axis) > 1:
                raise ValueError(
                    f"dependent has {study.name(axis)!r} in two groups. Join them, or state the "
                    "associations in LatentModel(LoglinearModel(...), latent=...)."
                )
        return sorted(groups + [(axis,) for axis in study.strata.other_axes if axis not in named])


def _is_identified(study: Study, groups: list[Axes], n_classes: int) -> bool:
    """Whether Kruskal's condition holds (Allman, Matias and Rhodes 2009).

    A core of items must split into three parts with enough cells to tell the classes apart, and
    be seen together with every other item, and in every stratum.
    """
    sizes = [n_seen(study, [group]) for group in groups]
    parts = [1, 1, 1]
    core: list[int] = []
    for group, size in zip(groups, sizes, strict=True):
        if n_classes == 1 or sum(parts) >= 2 * n_classes + 2:
            break
        smallest = parts.index(min(parts))
        parts[smallest] = min(parts[smallest] * size, n_classes)
        core += group
    if n_classes > 1 and sum(parts) < 2 * n_classes + 2:
        return False
    if not seen_together(study, core, in_each_stratum=True):
        return False
    return all(seen_together(study, [*core, *group]) for group in groups)
