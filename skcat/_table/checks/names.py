"""What the name of a column suggests that it holds."""

import re
from collections.abc import Hashable

_COUNT = re.compile(
    r"n|nn|num|number|size|len|freqs?|frequency|frequencies|counts?|count star|tally|totals?|cases"
    r"|weights?|wt|fweight|proportion|anzahl|effectifs?|(n|num|number|no|count) (of .*|obs|cases)"
)
_PEOPLE = (
    "subject|subj|patient|pat|person|participant|respondent|child|case|individual|student|user"
    "|animal|household|hh|family|cluster"
)
_SUBJECT = re.compile(
    rf"(.* )?id|id .*|(p|s|u|pt|usubj)id|idno|idnum|idcode|seqn|({_PEOPLE}) ?(id|no|nr|num|number)?"
)
_TIME = re.compile(r"wave|visit|occasion|time|time ?point|variable|rater|item")
_SURVEY_WEIGHT = re.compile(
    r"pw|wt(mec|int|fa).*|pwgtp|wgtp|.*(pweight|dweight|anweight|wght|wgt|(per|hh|final|llcp)wt)"
    r"|(survey|svy|sampling|design|final|person|population) ?(weights?|wt)"
)


def _words(name: Hashable) -> str:
    """A name as lower-case words: "patientID" and "patient_id" are both "patient id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def names_counts(name: Hashable) -> bool:
    return bool(_COUNT.fullmatch(_words(name)))


def names_subjects(name: Hashable) -> bool:
    return bool(_SUBJECT.fullmatch(_words(name)))


def names_times(name: Hashable) -> bool:
    return bool(_TIME.fullmatch(_words(name)))


def names_survey_weights(name: Hashable) -> bool:
    return bool(_SURVEY_WEIGHT.fullmatch(_words(name)))
