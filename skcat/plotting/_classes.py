"""The profiles of latent classes."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from skcat._checks import check_alpha
from skcat._latent.results import LatentResults
from skcat._results.profile import Dimension, Profile
from skcat.plotting._margins import draw_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_classes(results: Any, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
    """Draw each latent class's probability of each answer, with Wald intervals.

    If every item has two categories, only the second is drawn. The legend gives the classes'
    sizes, over all strata, and in a Markov model at the first wave.

    Parameters
    ----------
    results : Results
        The ``results_`` of a fitted model with latent variables.
    alpha : float, default=0.05
        One minus the confidence level.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skcat import LatentClassModel
    >>> from skcat.datasets import load_values
    >>> from skcat.plotting import plot_classes
    >>> results = LatentClassModel(random_state=0).fit(load_values()).results_
    >>> [label.get_text() for label in plot_classes(results).get_xticklabels()]
    ['A = 2', 'B = 2', 'C = 2', 'D = 2']
    """
    check_alpha(alpha)
    if not isinstance(results, LatentResults):
        raise TypeError(
            "results must be the results_ of a fitted model with latent variables, such as "
            f"LatentClassModel, not {type(results).__name__}."
        )
    frame = results._frame(results._frames.responses, alpha)
    labels = frame.index.to_frame(index=False)
    answers = labels["category"].astype(str)
    is_binary = False
    if "variable" in labels:
        answers = labels["variable"].astype(str) + " = " + answers
        items = labels.groupby([name for name in labels if name != "category"], sort=False)
        if is_binary := bool((items.size() == 2).all()):
            is_shown = (items.cumcount() == 1).to_numpy()
            frame = frame[is_shown]
            labels = labels[is_shown]
            answers = answers[is_shown]
    order = list(dict.fromkeys(answers)) if is_binary else None
    dimensions = [Dimension.of("", answers, order), Dimension.of("", _classes(results, labels))]
    profile = Profile("probability", frame[["estimate", "lower", "upper"]], dimensions, [[0]])
    ax = draw_profile(profile, None, None, alpha, ax)
    ax.set_ylim(-0.03, 1.03)
    return ax


def _classes(results: LatentResults, labels: pd.DataFrame) -> list[str]:
    """Each row's class with its size, and its latent variable if there are several."""
    sizes = results._frames.overall_sizes()
    names = labels["latent"] if "latent" in labels else [next(iter(sizes))] * len(labels)
    words = names if "latent" in labels else ["class"] * len(labels)
    classes = list(zip(words, names, labels["class"], strict=True))
    groups = labels.drop(columns=["latent", "variable", "class", "category"], errors="ignore")
    if len(groups.columns):
        cells = groups.astype(str).agg(", ".join, axis=1)
        return [f"{word} {k}, {cell}" for (word, _, k), cell in zip(classes, cells, strict=True)]
    return [f"{word} {k} ({sizes[name][k]:.0%})" for word, name, k in classes]
