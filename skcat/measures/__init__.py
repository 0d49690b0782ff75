"""Measures of a margin that have options, or that are written as matrices.

Wherever a measure is asked for, give one of these objects, a name such as ``"gamma"``, or a plain
function of the margin's probability array.
"""

from skcat.measures._matrices import ExpLog, Linear
from skcat.measures._options import Entropy, Kappa, Logits, LogOddsRatios

__all__ = ["Entropy", "ExpLog", "Kappa", "Linear", "LogOddsRatios", "Logits"]
