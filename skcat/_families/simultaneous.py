"""Several hypotheses about one table, fitted at once."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from skcat._estimators.base import ConstraintFitter, check_model
from skcat._estimators.options import DEFAULTS
from skcat._estimators.study import Study
from skcat._estimators.wrapper import Wrapper
from skcat._hypothesis.hypothesis import join
from skcat._inference.statement import Labels, Statement


@dataclass(repr=False, eq=False)
class SimultaneousModel(Wrapper):
    """All of several models hold at once (Bergsma 1997, section 4.2.3).

    Redundant constraints lower the degrees of freedom, and contradictory ones are an error.
    Parameters are named ``name__parameter``, and so are the parts' own in `set_params`.

    Parameters
    ----------
    models : list
        Models, or (name, model) pairs. A model with no name is named after its class, as in
        ``make_pipeline``.
    **shared
        The keyword parameters of `ConstraintFitter`. Each defaults to None, which takes the
        parts' value.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity, SimultaneousModel
    >>> from skcat.datasets import load_politics
    >>> vote = MarginalHomogeneity(["vote_feb", "vote_mar"])
    >>> leader = MarginalHomogeneity(["pm_feb", "pm_mar"])
    >>> model = SimultaneousModel([("vote", vote), ("leader", leader)]).fit(load_politics())
    >>> round(model.results_.deviance, 4), model.results_.df_resid
    (16.3638, 4)
    """

    models: Any

    def _named(self) -> dict[str, ConstraintFitter]:
        if not isinstance(self.models, list | tuple) or not self.models:
            raise ValueError("models must be a list of one or more models or (name, model) pairs.")
        pairs = [
            m if isinstance(m, list | tuple) and len(m) == 2 else (None, m) for m in self.models
        ]
        kinds = [type(model).__name__.lower() if name is None else None for name, model in pairs]
        named: dict[str, ConstraintFitter] = {}
        seen: Counter[str] = Counter()
        for (name, model), kind in zip(pairs, kinds, strict=True):
            if kind is not None:
                seen[kind] += 1
                name = f"{kind}-{seen[kind]}" if kinds.count(kind) > 1 else kind
            if not isinstance(name, str) or "__" in name or name in (*named, *DEFAULTS, "models"):
                raise ValueError(
                    f"{name!r} cannot name a part: names must be distinct text, without '__', "
                    "and not those of parameters."
                )
            named[name] = check_model(model, f"The part {name!r}")
        return named

    def _parts(self) -> list[ConstraintFitter]:
        parts = list(self._named().values())
        if any(part._accepts_gaps for part in parts):
            raise ValueError(
                "Missing data and latent variables belong to the whole table, not to one part. "
                "Write SupplementedMarginsModel(SimultaneousModel([...])), or "
                "LatentModel(SimultaneousModel([...]), latent=...)."
            )
        return parts

    def _state(self, study: Study) -> Statement:
        parts: dict[str, Statement] = {}
        for name, model in self._named().items():
            part = model._state(study)
            nested = {f"{name}__{inner}": each for inner, each in part.parts.items()}
            parts |= nested or {name: part}
        hypothesis, starts = join([part.hypothesis for part in parts.values()])
        claims = " ".join(f"({name}) {part.description}" for name, part in parts.items())
        spec = tuple(each for part in parts.values() for each in part.measures)
        labels = partial(_joined_labels, parts, starts)
        description = f"All of these hold at once. {claims}"
        return Statement(hypothesis, description, labels, spec, parts=parts)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters; if `deep`, also each part and its own as ``name__parameter``."""
        params = super().get_params(deep=False)
        try:
            named = self._named() if deep else {}
        except (TypeError, ValueError):
            return params
        for name, model in named.items():
            params[name] = model
            params |= {f"{name}__{key}": value for key, value in model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, replace a part by its name, or set a part's own.

        Examples
        --------
        >>> from skcat import MarginalHomogeneity, SimultaneousModel
        >>> model = SimultaneousModel([("same", MarginalHomogeneity())])
        >>> model.set_params(same__measure="mean").get_params()["same__measure"]
        'mean'
        """
        self.models = params.pop("models", self.models)
        if any(key not in DEFAULTS and "__" not in key for key in params):
            self.models = [(name, params.pop(name, model)) for name, model in self._named().items()]
        return super().set_params(**params)


def _joined_labels(parts: dict[str, Statement], starts: list[int]) -> Labels:
    names: list[str] = []
    places: list[int] = []
    terms: dict[str, list[int]] = {}
    probabilities: set[str] = set()
    for (name, part), start in zip(parts.items(), starts, strict=True):
        own = part.parameter_labels() or Labels.of()
        terms |= {f"{name}__{term}": [len(names) + i for i in at] for term, at in own.terms.items()}
        names += [f"{name}__{each}" for each in own.names]
        places += [start + place for place in own.places]
        probabilities |= {f"{name}__{each}" for each in own.probabilities}
    return Labels(names, places, terms, frozenset(probabilities))
