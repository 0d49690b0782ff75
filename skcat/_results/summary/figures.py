"""Numbers as a reader wants them. Those for tables have no commas, so CSV keeps them numbers."""

import math

from skcat._limits import format_size

# The characters in a line of the summary.
WIDTH = 96
TEST_NAMES = {
    "likelihood_ratio": "Likelihood ratio G²",
    "pearson": "Pearson X²",
    "wald": "Wald",
    "neyman": "Neyman",
    "discrimination": "Discrimination information",
    "symmetric": "Symmetric divergence",
}


def decimal(value: float, places: int = 4) -> str:
    """Fixed decimals, unless they would hide a small value or drag out a large one."""
    if math.isnan(value):
        return "NaN"
    if abs(value) >= 1e11 or 1e-12 < abs(value) < 10.0 ** (1 - places):
        return f"{value:.3e}"
    return rounded(value, places)


def rounded(value: float, places: int) -> str:
    """For statistics, in which a tiny value is as good as zero."""
    return f"{value:z.{places}f}" if abs(value) < 1e11 else decimal(value)


def probability(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.2e}" if value < 1e-3 else rounded(value, 4)


def whole(value: int) -> str:
    return format_size(value).replace(",", "")


def counted(number: float, noun: str) -> str:
    size = format_size(number) if isinstance(number, int) else f"{number:,.12g}"
    return f"{size} {noun}{'' if number == 1 else 's'}"
