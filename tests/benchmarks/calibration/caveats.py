"""The figures that each warning or note speaks of. It sets aside those and no others."""

import re
from typing import NamedTuple

# The statistics of fit that only the full summary shows, with their note.
_DIVIDE_BY_COUNTS = "fit (neyman|discrimination|symmetric)"
_EVERYTHING = ""


class Caveat(NamedTuple):
    """`words` is sought in the message, and `figures` at the start of a figure's "kind label".

    If `by_name`, the message speaks only of the parameters that it lists.
    """

    words: str
    figures: str
    by_name: bool = False

    def covers(self, message, figure):
        name = f"{figure.kind} {figure.label}"
        if not (re.match(self.figures, name) and re.search(self.words, message)):
            return False
        if not self.by_name or figure.label == "contrast" or re.search(r"and [\d,]+ more", message):
            return True
        return all(part in message for part in re.findall(r"[^\s'(),]+", figure.label))


CAVEATS = [
    # The estimate itself is in doubt.
    Caveat("(?<!saturated) fit did not converge|starts reached the best", _EVERYTHING),
    Caveat("model is not identified|strata are too small|(may be|are) biased", _EVERYTHING),
    Caveat("missing completely at random \\(|fully classified|rates are too low", _EVERYTHING),
    Caveat("saturated fit did not converge", "fit|residual|nested mcar"),
    # Small counts.
    Caveat("too small for the chi-square approximation|table is sparse", "fit|residual cell"),
    Caveat("(Cochran's rule\\)|are small): of the [\\d,]+ marginal cells", "nested|residual"),
    Caveat("too small for the chi-square mixture", "fit|nested"),
    Caveat("statistics divide by the counts", _DIVIDE_BY_COUNTS),
    Caveat("(?<!association's )intervals can be too short", "interval"),
    Caveat("association's intervals can be too short", "interval association"),
    Caveat("can fill their gaps to suit the hypothesis", "fit|nested|bootstrap"),
    Caveat("bootstrap's test of fit rejects too often", "bootstrap"),
    Caveat("are then rough", "nested|interval|residual"),
    Caveat("too sparse for the MCAR test", "nested mcar"),
    Caveat("standard errors too small", "interval", by_name=True),
    Caveat("intervals may cover less often", "interval", by_name=True),
    Caveat("No two ratings of a subject disagree", "interval"),
    Caveat("subjects have two ratings that", "interval"),
    Caveat("not standard normal", "residual (?!cell)"),
    # The boundary.
    Caveat("Tests use df =", "fit|nested"),
    Caveat("Standard errors hold them fixed", "fit|nested|interval|residual"),
    Caveat("A class is empty|classes are separated", _EVERYTHING),
    Caveat("so G² is not chi-square", "fit|residual cell"),
    Caveat("held there for the standard errors", "interval"),
    # Log-multiplicative terms.
    Caveat("weak beside chance", "fit|nested|interval|residual"),
    Caveat("about equally strong", "interval"),
    Caveat("predictor is far from linear", "interval", by_name=True),
    # Surveys, regressions and resampling.
    Caveat("more than the design's", "fit"),
    Caveat("rests in effect on [\\d,]+ of the [\\d,]+ clusters", "interval|nested"),
    Caveat("raked weights are extreme", _EVERYTHING),
    Caveat("too few subjects for", "interval|nested"),
    Caveat("times the model's, so association", "interval|nested"),
    Caveat("percentile intervals infinite", "bootstrap", by_name=True),
    Caveat("bootstrap's p-value is too (small|large)|refits failed", "bootstrap"),
]


def notes_of(results, full=False):
    """The notes of a summary, each on one line."""
    text = " ".join((results.summary(full=full).extra_txt or "").split())
    return re.split(r"(?:^| )\[\d+\] ", text)[1:]


def speaks_of(message, figure):
    return any(caveat.covers(message, figure) for caveat in CAVEATS)


class Messages:
    """What the user of one sample is told: its warnings, and the notes of its summaries."""

    def __init__(self, warnings):
        self.warnings = warnings
        self._notes = {}

    def excuse(self, figure):
        """A message that speaks of the figure, or None. A summary is written only if need be."""
        return next((text for text in self._about(figure) if speaks_of(text, figure)), None)

    def _about(self, figure):
        yield from self.warnings
        if figure.source is not None:
            yield from self._summary(figure.source, False)
            if re.match(_DIVIDE_BY_COUNTS, f"{figure.kind} {figure.label}"):
                yield from self._summary(figure.source, True)

    def _summary(self, results, full):
        key = id(results), full
        if key not in self._notes:
            self._notes[key] = notes_of(results, full)
        return self._notes[key]
