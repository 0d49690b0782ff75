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
_PERSON = re.compile(
    rf"(p|s|u|pt|usubj)?id|id ?(no|num|code)|seqn|mrn|({_PEOPLE}|pt) ?(id|no|nr|num|number)?"
)
_ANY_ID = re.compile(r".* id|id .*")
_GROUP = re.compile(
    r"(.* )?(cent(er|re)|site|clinic|hospital|practice|ward|school|class|village|district|county"
    r"|country|region|state|study|trial|cohort|herd|farm|lab|station|stratum|strata|zip"
    r"|postcode|code) ?(id|no|nr|num|number|code|name)?"
)
_TRAIT = re.compile(r"(.* )?(sex|gender|female|male|race|ethnicity|dob|birth.*)( .*)?")
_OCCASION = re.compile(
    r"(.* )?(day|week|month|year|hour|date|period|phase|session|round)s?( .*)?|t|visit .*"
)
_TIME = re.compile(r"wave|visit|occasion|time|time ?point|variable|rater|item")
_SURVEY_WEIGHT = re.compile(
    r"pw|wt(mec|int|fa).*|pwgtp|wgtp|.*(pweight|dweight|anweight|wght|wgt|(per|hh|final|llcp)wt)"
    r"|(survey|svy|sampling|design|final|person|population) ?(weights?|wt)"
    r"|(.* )?(s?ip[tcs]?w|iptws)( .*)?|(ps|propensity( score)?|ate|att|overlap|stabili[sz]ed"
    r"|inverse probability|dropout|attrition) ?(weights?|wt|w)"
)


def _words(name: Hashable) -> str:
    """A name as lower-case words: "patientID" and "patient_id" are both "patient id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_count_name(name: Hashable) -> bool:
    return bool(_COUNT.fullmatch(_words(name)))


def is_id_name(name: Hashable) -> bool:
    """Whether a name is that of an id of any kind."""
    return is_person_id_name(name) or bool(_ANY_ID.fullmatch(_words(name)))


def is_person_id_name(name: Hashable) -> bool:
    """Whether a name is that of a subject's id, and not, say, of a region's."""
    return bool(_PERSON.fullmatch(_words(name)))


def is_group_name(name: Hashable) -> bool:
    """Whether a name is that of a place or group to which subjects belong, such as a centre."""
    return bool(_GROUP.fullmatch(_words(name)))


def is_trait_name(name: Hashable) -> bool:
    """Whether a name is that of something that a person keeps for life."""
    return bool(_TRAIT.fullmatch(_words(name)))


def is_period_name(name: Hashable) -> bool:
    """As `is_time_name`, and also for units of time, which may as well be ordinary variables."""
    return is_time_name(name) or bool(_OCCASION.fullmatch(_words(name)))


def is_time_name(name: Hashable) -> bool:
    return bool(_TIME.fullmatch(_words(name)))


def is_survey_weight_name(name: Hashable) -> bool:
    return bool(_SURVEY_WEIGHT.fullmatch(_words(name)))
