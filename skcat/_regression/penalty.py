"""The base class of the penalties that `penalty=` can name. `methods.py` lists them."""

from abc import ABC, abstractmethod
from typing import ClassVar

from skcat._regression.links import ProbabilityLink
from skcat._regression.panel_model import PanelModel
from skcat._typing import Array


class Penalty(ABC):
    """A `SmoothFunction` that is added to minus the log-likelihood of independent rows.

    It must keep the estimates finite under separation. Their covariance is the inverse of the
    expected information, without the penalty's own curvature.
    """

    # The value of `penalty=`, and the method's name in a summary.
    name: ClassVar[str]
    description: ClassVar[str]

    def __init__(self, model: PanelModel) -> None:
        self._model = model

    @classmethod  # noqa: B027
    def check_link(cls, link: ProbabilityLink) -> None:
        """Refuse a link under which the penalised likelihood has no maximum."""

    @abstractmethod
    def value(self, params: Array) -> float: ...

    @abstractmethod
    def gradient(self, params: Array) -> Array: ...

    @abstractmethod
    def hessian(self, params: Array) -> Array: ...
