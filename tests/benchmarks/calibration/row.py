"""A row of the grid, and the search for all the rows."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    """One combination of options, with a population that satisfies its model.

    Parameters
    ----------
    group : str
        The line of the report into which the row is pooled. Keep these few.
    name : str
        What sets the row apart in its group.
    draw : callable
        ``draw(rng, size)`` gives one sample, in any form that `figures` takes.
    figures : callable
        ``figures(sample)`` fits, and gives a list of `Figure`. A `ValueError` is a refusal.
    small, large : int or None
        The two sizes to give to `draw`. None leaves that stage out.
    nudges : callable, optional
        ``nudges()`` gives the samples of the limit stage: see `tables.Scheme.nudges` and
        `designs.paired_clusters`.
    exact : callable, optional
        ``exact()`` gives `ratio` figures that need no random sample, for the limit stage.
    excuse : str, optional
        A pattern for the warning or refusal that the row is there to check. It must be given, and
        sets aside the figures that it speaks of even in large samples. Any other warning does so
        only in small samples, and any other refusal fails in large ones.
    cost : float
        The row gets 1/`cost` of the replicates. Set it if a sample takes much over 50 ms.
    control : bool
        Whether the analysis is wrong on purpose, so that the row fails unless it is caught.
    always : bool
        False if the row runs only under ``--full``.
    """

    group: str
    name: str
    draw: Callable
    figures: Callable
    small: int | None = 100
    large: int | None = 5_000
    nudges: Callable[[], Iterable] | None = None
    exact: Callable[[], Iterable] | None = None
    excuse: str | None = None
    cost: float = 1.0
    control: bool = False
    always: bool = True

    @property
    def title(self):
        return f"{self.group}: {self.name}"

    @property
    def has_limit(self):
        return not self.excuse and (self.nudges is not None or self.exact is not None)


def find_rows(words=(), full=False):
    """The rows whose file's name and title match all the words, as regular expressions."""
    found = []
    for module in pkgutil.iter_modules([str(Path(__file__).with_name("rows"))]):
        for row in importlib.import_module(f"{__package__}.rows.{module.name}").ROWS:
            text = f"{module.name} {row.title}"
            if (full or row.always) and all(re.search(word, text, re.I) for word in words):
                found.append(row)
    return found
