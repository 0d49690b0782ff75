"""A loader for each published data set."""

import pandas as pd

from skcat._table import Table
from skcat.datasets._files import csv_path


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(csv_path(name))


def _load(
    name: str, order: list | None = None, structural_zeros: list[tuple] | None = None
) -> Table:
    """Read a file with a row for each cell. Categories run as they first appear, unless given."""
    cells = _read(name)
    categories = {
        variable: order or cells[variable].dropna().unique() for variable in cells.columns[:-1]
    }
    return Table.from_records(cells, "count", categories, structural_zeros)


def load_calves() -> Table:
    """Pneumonia in 156 dairy calves.

    ``primary`` is whether a calf caught pneumonia within 60 days of birth, and ``secondary``
    whether it was infected again within two weeks of recovering. A second infection needs a
    first, so (no, yes) is a structural zero.

    Returns
    -------
    Table

    References
    ----------
    Agresti (2002), as printed in Ghoreishi and Meshkani (2013), Table 3.

    Examples
    --------
    >>> from skcat.datasets import load_calves
    >>> load_calves()
    <Table of 156 individuals: primary (2) × secondary (2), 1 structural zero(s)>
    """
    return _load("calves", structural_zeros=[("no", "yes")])


def load_crime() -> Table:
    """Victims of crime at two visits to 641 households, with gaps.

    ``first`` and ``second`` tell whether a household of the US National Crime Survey was
    crime-free or a victim in the six months before each visit. 80 households answered only
    once.

    Returns
    -------
    Table

    References
    ----------
    Schafer (1997), as printed in Ehlers (2002), Table 5.2.

    Examples
    --------
    >>> from skcat.datasets import load_crime
    >>> load_crime()
    <Table of 641 individuals (80 partly classified): first (2) × second (2)>
    """
    return _load("crime")


def load_drug_pairs() -> Table:
    """Responses of 80 patients to two drugs, with gaps by design.

    ``a`` and ``b`` are the responses to each drug: no response, slight or strong. 50 patients
    took both drugs, and the rest only one. The counts are an illustration, not a real trial.

    Returns
    -------
    Table

    References
    ----------
    Reinfurt (1970), Table 3.6.3.1.

    Examples
    --------
    >>> from skcat.datasets import load_drug_pairs
    >>> load_drug_pairs()
    <Table of 80 individuals (30 partly classified): a (3) × b (3)>
    """
    return _load("drug_pairs")


def load_drugs() -> Table:
    """Responses of 46 patients to each of three drugs.

    ``a``, ``b`` and ``c`` tell whether the response to each drug was favourable or
    unfavourable.

    Returns
    -------
    Table

    References
    ----------
    Grizzle, Starmer and Koch (1969), as printed in Reinfurt (1970), Table 2.4.1.

    Examples
    --------
    >>> from skcat.datasets import load_drugs
    >>> load_drugs()
    <Table of 46 individuals: a (2) × b (2) × c (2)>
    """
    return _load("drugs")


def load_framingham() -> Table:
    """Blood pressure and heart disease in 1,329 men of Framingham, Massachusetts.

    ``pressure`` is one of eight classes of blood pressure, each labelled by a number that
    serves as its score. ``disease`` is whether coronary heart disease was absent or present
    after six years.

    Returns
    -------
    Table

    References
    ----------
    Cornfield (1962), as printed in Ehlers (2002), Table 3.4.

    Examples
    --------
    >>> from skcat.datasets import load_framingham
    >>> load_framingham()
    <Table of 1,329 individuals: pressure (8) × disease (2)>
    """
    return _load("framingham")


def load_hand() -> Table:
    """Sweat and sensation in the fingers of 35 patients with severed nerves, with gaps.

    ``thumb``, ``index``, ``middle``, ``fifth`` and ``ring`` tell whether sweat and sensation in
    that finger agree (both present or both absent) or disagree. The ring finger was recorded
    for only 12 patients.

    Returns
    -------
    Table

    References
    ----------
    Lachenbruch and Perry (1970), as printed in Reinfurt (1970), Table 3.6.2.2.

    Examples
    --------
    >>> from skcat.datasets import load_hand
    >>> load_hand()
    <Table of 35 individuals (23 partly classified): thumb (2) × index (2) × middle (2) × fifth
    (2) × ring (2)>
    """
    return _load("hand")


def load_infants() -> Table:
    """Prenatal care and the survival of 970 infants, with gaps.

    ``clinic`` is A or B, ``care`` is less or more, and ``survival`` is died or survived. The
    clinic is unknown for 255 infants.

    Returns
    -------
    Table

    References
    ----------
    Little and Rubin (1987), as printed in Ehlers (2002), Table 5.7.

    Examples
    --------
    >>> from skcat.datasets import load_infants
    >>> load_infants()
    <Table of 970 individuals (255 partly classified): clinic (2) × care (2) × survival (2)>
    """
    return _load("infants")


def load_koch() -> pd.DataFrame:
    """An ordered response of 72 patients in a trial, on four days, as long records.

    ``y`` is the response (1, 2 or 3) of patient ``id`` on ``day`` 3, 7, 10 or 14, and ``trt``
    the patient's treatment (0 or 1).

    Returns
    -------
    DataFrame
        A row for each answer. `Table.from_long` makes a table of it.

    References
    ----------
    Koch's trial, as distributed with the R package geepack (Højsgaard, Halekoh and Yan 2006).

    Examples
    --------
    >>> from skcat.datasets import load_koch
    >>> load_koch().head(2)
       trt  day  y  id
    0    1    3  3   1
    1    1    7  2   1
    """
    return _read("koch")


def load_respiratory() -> pd.DataFrame:
    """The respiratory status of 111 patients in a trial, at four visits, as long records.

    ``outcome`` is 1 if the status was good at ``visit`` 1 to 4, and ``baseline`` if it was before
    treatment. ``treat`` is A for active and P for placebo. There are also ``sex`` and ``age``.
    ``id`` starts again in each ``centre``, so it takes both to identify a patient.

    Returns
    -------
    DataFrame
        A row for each answer.

    References
    ----------
    Koch et al. (1990), as distributed with the R package geepack (Højsgaard, Halekoh and Yan 2006).

    Examples
    --------
    >>> from skcat.datasets import load_respiratory
    >>> load_respiratory().head(2)
       centre  id treat sex  age  baseline  visit  outcome
    0       1   1     P   M   46         0      1        0
    1       1   1     P   M   46         0      2        0
    """
    return _read("respiratory")


def load_malformation() -> Table:
    """Malformation in 32,574 infants, by the mother's drinking.

    ``drinks`` is the mother's average number of drinks a day, and
    ``malformation`` whether one is absent or present.

    Returns
    -------
    Table

    References
    ----------
    Graubard and Korn (1987).

    Examples
    --------
    >>> from skcat.datasets import load_malformation
    >>> load_malformation()
    <Table of 32,574 individuals: drinks (5) × malformation (2)>
    """
    return _load("malformation")


def load_mental_health() -> Table:
    """Mental health of 1,660 residents of Manhattan, by their parents' socioeconomic status.

    ``ses`` runs from A, the highest status, to F. ``health`` is well, mild or moderate symptoms,
    or impaired.

    Returns
    -------
    Table

    References
    ----------
    Srole, Langner, Michael, Kirkpatrick, Opler and Rennie (1978).

    Examples
    --------
    >>> from skcat.datasets import load_mental_health
    >>> load_mental_health()
    <Table of 1,660 individuals: ses (6) × health (4)>
    """
    return _load("mental_health")


def load_mobility() -> Table:
    """Occupational status of 3,500 British fathers and their sons.

    ``father`` and ``son`` are ordered classes of status, labelled from 1 (the top) to 5.

    Returns
    -------
    Table

    References
    ----------
    Agresti (1984), as printed in Ehlers (2002), Table 4.1.

    Examples
    --------
    >>> from skcat.datasets import load_mobility
    >>> load_mobility()
    <Table of 3,500 individuals: father (5) × son (5)>
    """
    return _load("mobility")


def load_nhanes() -> pd.DataFrame:
    """High cholesterol of 8,591 people in a stratified, clustered and weighted sample.

    ``high_chol`` is 1 for a total cholesterol over 240 mg/dl, and is missing for 745 people.
    ``race`` is 1 (Hispanic), 2 (non-Hispanic white), 3 (non-Hispanic black) or 4 (other); ``age``
    is 1 (up to 19), 2 (20 to 39), 3 (40 to 59) or 4 (older); ``sex`` is 1 (male) or 2 (female).
    The design is in ``stratum``, ``psu`` (numbered within its stratum) and ``weight``.

    Returns
    -------
    DataFrame
        A row for each person. `Table.from_survey` makes a table of it.

    References
    ----------
    National Center for Health Statistics, National Health and Nutrition Examination Survey
    2009–10, as distributed with the R package survey (Lumley 2004).

    Examples
    --------
    >>> from skcat.datasets import load_nhanes
    >>> load_nhanes().shape
    (8591, 7)
    """
    return _read("nhanes")


def load_occupational_status() -> Table:
    """Occupational status of 3,498 British men and their fathers, in eight classes.

    ``origin`` is the father's class and ``destination`` the son's, from 1 (the top) to 8.

    Returns
    -------
    Table

    References
    ----------
    Glass (1954); Goodman (1979).

    Examples
    --------
    >>> from skcat.datasets import load_occupational_status
    >>> load_occupational_status()
    <Table of 3,498 individuals: origin (8) × destination (8)>
    """
    return _load("occupational_status")


def load_occupations() -> Table:
    """Occupations of respondents and their fathers, with two structural zeros.

    ``father`` and ``respondent`` are white-collar, manual or farm. The table excludes pairs who
    are both white-collar or both in farming.

    Returns
    -------
    Table

    References
    ----------
    Klimova, Rudas and Dobra (2012), as printed in Ghoreishi and Meshkani (2013), Table 1.

    Examples
    --------
    >>> from skcat.datasets import load_occupations
    >>> load_occupations()
    <Table of 37,677 individuals: father (3) × respondent (3), 2 structural zero(s)>
    """
    return _load(
        "occupations",
        order=["white-collar", "manual", "farm"],
        structural_zeros=[("white-collar", "white-collar"), ("farm", "farm")],
    )


def load_ohio() -> pd.DataFrame:
    """Wheeze in 537 children at four ages, as long records.

    ``resp`` is 1 if child ``id`` wheezed at ``age``, which is in years from the ninth birthday
    (−2 to 1). ``smoke`` is 1 if the mother smoked in the study's first year. The children are
    those of the Six Cities study of air pollution who lived in Ohio.

    Returns
    -------
    DataFrame
        A row for each answer. `Table.from_long` makes a table of it.

    References
    ----------
    Ware et al. (1984) and Fitzmaurice and Laird (1993), as distributed with the R package
    geepack.

    Examples
    --------
    >>> from skcat.datasets import load_ohio
    >>> load_ohio().head(2)
       resp  id  age  smoke
    0     0   0   -2      0
    1     0   0   -1      0
    """
    return _read("ohio")


def load_perinatal() -> Table:
    """Apgar scores and serum bilirubin of 456 premature infants, with gaps.

    ``apgar`` is the score five minutes after birth, 0-6 or 7-10, and ``bilirubin`` is the
    reading, up to 1.0 or above 1.0. 177 infants have only one of the two.

    Returns
    -------
    Table

    References
    ----------
    Reinfurt (1970), Table 3.6.1.1.

    Examples
    --------
    >>> from skcat.datasets import load_perinatal
    >>> load_perinatal()
    <Table of 456 individuals (177 partly classified): apgar (2) × bilirubin (2)>
    """
    return _load("perinatal")


def load_politics() -> Table:
    """Political preferences of a Dutch panel in February and March 1977.

    ``vote_feb`` and ``vote_mar`` are the party that a respondent would vote for, and ``pm_feb``
    and ``pm_mar`` the preferred prime minister. Each is left, centre or other.

    Returns
    -------
    Table

    References
    ----------
    Hagenaars (1990), as printed in Bergsma (1997), section 4.2.

    Examples
    --------
    >>> from skcat.datasets import load_politics
    >>> load_politics()
    <Table of 1,100 individuals: vote_feb (3) × vote_mar (3) × pm_feb (3) × pm_mar (3)>
    """
    return _load("politics")


def load_schools() -> pd.DataFrame:
    """Test results of all 183 schools in 15 Californian districts, which were drawn from 757.

    ``type`` is elementary (E), middle (M) or high (H). ``school_wide`` and ``comparable`` say
    whether two targets for growth were met. ``meals`` is 2 where at least 40% of the pupils have
    subsidised meals. ``band99`` and ``band00`` cut the scores of 1999 and 2000 at 600 and 700.
    The design is in ``psu`` (the district), ``weight`` and ``fpc``.

    Returns
    -------
    DataFrame
        A row for each school. `Table.from_survey` makes a table of it.

    References
    ----------
    California Department of Education (2000); the sample ``apiclus1`` of Lumley (2004).

    Examples
    --------
    >>> from skcat.datasets import load_schools
    >>> load_schools()["psu"].nunique()
    15
    """
    return _read("schools")


def load_six_cities() -> Table:
    """Mothers' smoking and children's wheezing in the Six Cities Study, with gaps.

    ``smoking`` is non-smoker, moderate or heavy. ``wheeze``, at age 10, is no wheeze, with
    cold, or apart from cold. Either may be missing.

    Returns
    -------
    Table

    References
    ----------
    Lipsitz, Parzen and Molenberghs (1998), as printed in Ehlers (2002), Table 5.5.

    Examples
    --------
    >>> from skcat.datasets import load_six_cities
    >>> load_six_cities()
    <Table of 1,138 individuals (610 partly classified): smoking (3) × wheeze (3)>
    """
    return _load("six_cities")


def load_symbolism() -> Table:
    """How two groups of men classed objects seen at three speeds.

    ``group`` is A (not told the purpose of the study) or C (told). ``slow``, ``medium`` and
    ``fast`` are the answers, masculine or feminine, after exposures of 1/5, 1/100 and 1/1000 of
    a second.

    Returns
    -------
    Table

    References
    ----------
    Lessler (1962), as printed in Reinfurt (1970), Table 2.5.1.

    Examples
    --------
    >>> from skcat.datasets import load_symbolism
    >>> load_symbolism()
    <Table of 678 individuals: group (2) × slow (2) × medium (2) × fast (2)>
    """
    return _load("symbolism")


def load_verdicts() -> Table:
    """Verdicts of 358 jurors in a study of judgements in rape trials.

    ``moral`` is how the victim's character was presented (high, neutral or low), ``verdict`` is
    guilty or not guilty, and ``fault`` is how far the juror could blame the victim (low or
    high).

    Returns
    -------
    Table

    References
    ----------
    Pugh (1983), as printed in Ehlers (2002), Table 3.1.

    Examples
    --------
    >>> from skcat.datasets import load_verdicts
    >>> load_verdicts()
    <Table of 358 individuals: moral (3) × verdict (2) × fault (2)>
    """
    return _load("verdicts")


def load_vietnam() -> Table:
    """The policy for the war in Vietnam that 582 women students preferred.

    ``year`` is the year of study, from 1 to 5. ``response`` runs from A, the most warlike policy,
    to D, withdrawal.

    Returns
    -------
    Table

    References
    ----------
    Aitkin, Anderson, Francis and Hinde (1989).

    Examples
    --------
    >>> from skcat.datasets import load_vietnam
    >>> load_vietnam()
    <Table of 582 individuals: year (5) × response (4)>
    """
    return _load("vietnam")


def load_vision() -> Table:
    """Unaided distance vision of 7,477 women.

    ``right`` and ``left`` are the grades of the two eyes: highest, second, third or lowest.

    Returns
    -------
    Table

    References
    ----------
    Stuart (1955), as printed in Bergsma (1997), Table 3.1.

    Examples
    --------
    >>> from skcat.datasets import load_vision
    >>> load_vision()
    <Table of 7,477 individuals: right (4) × left (4)>
    """
    return _load("vision")


def load_yaish() -> Table:
    """Social class of 3,376 Israeli men and their fathers, by the son's education.

    ``education`` has five levels, ``origin`` is the father's class and ``destination`` the son's.
    The seventh class of destination, which has six men, is left out.

    Returns
    -------
    Table

    References
    ----------
    Yaish (1998).

    Examples
    --------
    >>> from skcat.datasets import load_yaish
    >>> load_yaish()
    <Table of 3,376 individuals: education (5) × origin (7) × destination (6)>
    """
    return _load("yaish")
