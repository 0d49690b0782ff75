"""Sizes past which work is refused before it starts. docs/limits.md lists them."""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Limit:
    """The most of something that skcat will take on."""

    what: str
    most: int

    def allows(self, size: int) -> bool:
        return size <= self.most

    def check(self, size: int, task: str, remedy: str) -> None:
        """Refuse `task` if it needs more than the limit."""
        if size > self.most:
            raise LimitError(
                f"{task} needs {format_size(size)} {self.what}, past the limit of "
                f"{self.most:,}. {remedy}"
            )


class LimitError(ValueError):
    """A refusal for size, which callers with a cheaper way round can catch."""


def format_size(size: int) -> str:
    """Write an integer of any size, even one too large for a float."""
    if abs(size) < 10**12:
        return f"{size:,}"
    return f"{Decimal(int(size)):.2e}"


CATEGORIES = Limit("categories", 1_000_000)
RECORDS = Limit("records", 50_000_000)
LISTED_CELLS = Limit("listed cells", 20_000_000)
IDENTIFIER_CELLS = Limit("cells crossed with an identifier", 20_000)
MATRIX_ENTRIES = Limit("matrix entries", 50_000_000)
# Codes take a byte where a matrix's entries take eight, so this is the same memory.
LISTED_CODES = Limit("category codes", 8 * MATRIX_ENTRIES.most)

PARAMETERS = Limit("parameters", 1_000_000)
FACTORED_PARAMETERS = Limit("jointly estimated parameters", 5_000)
DENSE_CELLS = Limit("separately informed cells", 4_000)
CONSTRAINTS = Limit("constraints or margin cells in one stratum", 5_000)
PARTIAL_SUMS = Limit("partial sums", 3_000_000)
LINKED_INEQUALITIES = Limit("linked inequalities", 500)

DESIGN_ENTRIES = Limit("stored entries", 200_000_000)
RESPONSE_CATEGORIES = Limit("response categories", 50)
UNSTRUCTURED_TIMES = Limit("distinct times", 30)
TRANSFORM_COLUMNS = Limit("columns of one transform", 100)

FORMULA_LENGTH = Limit("characters", 20_000)
FORMULA_NESTING = Limit("levels of nesting", 30)
FORMULA_TERMS = Limit("expanded terms", 20_000)
# Terms that are made and then merged or removed again take time too.
FORMULA_STEPS = Limit("steps to expand", 50 * FORMULA_TERMS.most)

EXACT_CELLS = Limit("cells", 100_000)
ENUMERATED_CELLS = Limit("cells fitted above zero", 1_500)
ENUMERATION_STEPS = Limit("steps", 20_000_000)
# NumPy's hypergeometric generator takes no more.
URN = Limit("individuals in one urn", 10**9 - 1)
# Floats stop counting single individuals soon after this.
SPLIT_INDIVIDUALS = Limit("individuals", 10**15)
COMPLETIONS = Limit("completions", 5_000_000)

DRAWN_CELLS = Limit("drawn cells", 2_500)
# Seven colours by six markers.
DRAWN_SERIES = Limit("drawn series", 42)
DRAWN_PANELS = Limit("drawn panels", 36)
DRAWN_ESTIMATES = Limit("drawn estimates", 300)
