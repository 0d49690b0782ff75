"""Pictures of a fit. They need matplotlib, which the ``plot`` extra installs."""

from skcat.plotting._classes import plot_classes
from skcat.plotting._comparison import plot_comparison
from skcat.plotting._forest import plot_params
from skcat.plotting._margins import plot_margins
from skcat.plotting._residuals import plot_mosaic, plot_residuals
from skcat.plotting._scores import plot_scores

__all__ = [
    "plot_classes",
    "plot_comparison",
    "plot_margins",
    "plot_mosaic",
    "plot_params",
    "plot_residuals",
    "plot_scores",
]
