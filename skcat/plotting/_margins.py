"""Observed and fitted values of a measure, with intervals."""

from typing import TYPE_CHECKING, Any

from skcat._checks import check_alpha
from skcat.plotting._profile import draw_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_margins(
    results: Any,
    measure: Any = None,
    margins: Any = None,
    *,
    x: Any = None,
    by: Any = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a measure of some margins as observed, and as fitted with Wald intervals.

    Points are joined only along something ordered, such as time. Infinite or undefined values
    are left out, and the legend counts them.

    Parameters
    ----------
    results : Results
        A fitted model's ``results_``.
    measure, margins
        As for `Results.measure`: by default the model's own, or else the probabilities of each
        variable.
    x : name, optional
        What runs along the axis: a stratum variable, ``"margin"`` or ``"level"``. For a table
        from `Table.from_long`, the last two are also known by the names of the time and the
        response. By default the time, or else whichever has the most values.
    by : name or list of names, optional
        What is told apart by colour, named as for `x`. Whatever else varies is told apart by
        shape. By default every series has its own colour and shape.
    alpha : float, default=0.05
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_vision
    >>> from skcat.plotting import plot_margins
    >>> results = MarginalHomogeneity().fit(load_vision()).results_
    >>> plot_margins(results, "cumulative_logits").get_ylabel()
    'cumulative logits'
    """
    check_alpha(alpha)
    if not hasattr(results, "_profile"):
        raise TypeError(f"results must be a fitted model's results_, not {type(results).__name__}.")
    return draw_profile(results._profile(measure, margins, x, by, alpha), x, by, alpha, ax)
