"""The interface between a hypothesis and the code that fits and reports its kind of model."""

from collections.abc import Sequence
from typing import Any, Protocol

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._numerics.settings import Settings
from skcat._typing import Array


class Engine(Protocol):
    """All that differs between kinds of model: linear, nonlinear, order-restricted and latent.

    A family chooses the engine once, when it states its hypothesis. Every later step calls
    ``hypothesis.engine``, so the core needs no list of the kinds.

    `LinearEngine`, in `_results/engine.py`, is the default and the base class of the others. It
    documents each method, and gives the types that are `Any` here because later layers define them.
    """

    @property
    def name(self) -> str: ...

    @property
    def has_score_intervals(self) -> bool: ...

    @property
    def linear(self) -> "Engine": ...

    def solve(
        self, hypothesis: Any, counts: Counts, settings: Settings, start: Distribution | None
    ) -> Any: ...

    def likelihood(
        self, hypothesis: Any, counts: Counts, settings: Settings, saturated: Any
    ) -> Any: ...

    def asymptotics(self, solution: Any, likelihood: Any, method: Any) -> Any: ...

    def parameters(self, fit: Any) -> Any: ...

    def align(self, fit: Any, names: Sequence[str], values: Array, like: Array) -> Array: ...

    def with_block(self, fit: Any, block: Any) -> Any: ...

    def with_parameter(self, fit: Any, place: int, value: float) -> Any: ...

    def results(self, fit: Any) -> Any: ...

    def check_nested(self, wider: Any, restricted: Any) -> None: ...


def common_engine(engines: Sequence[Engine]) -> Engine:
    """The engine of several hypotheses that hold at once. Linear ones can join any other kind."""
    special = list(dict.fromkeys(engine for engine in engines if engine != engine.linear))
    if len(special) > 1:
        first, second, *_ = sorted((engine.name for engine in special), reverse=True)
        raise ValueError(
            f"{first.capitalize()} cannot be joined with {second}, since their tests are not "
            "calibrated together. Fit the two models apart."
        )
    return special[0] if special else engines[0]
