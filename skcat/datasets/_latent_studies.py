"""Loaders for the published tables that call for latent variables, or a model of their gaps."""

import pandas as pd

from skcat._table import Table
from skcat.datasets._loaders import _load, _read

_CODES = [1, 2]


def load_carcinoma() -> Table:
    """Seven pathologists' ratings of 118 slides of the uterine cervix.

    ``A`` to ``G`` are the pathologists: 1 is no carcinoma and 2 is carcinoma.

    Returns
    -------
    Table

    References
    ----------
    Holmquist, McMahan and Williams (1967); Landis and Koch (1977).

    Examples
    --------
    >>> from skcat.datasets import load_carcinoma
    >>> load_carcinoma().total
    118.0
    """
    return _load("carcinoma", _CODES)


def load_crime_all() -> Table:
    """The households of `load_crime`, and the 115 more that answered at neither visit.

    Returns
    -------
    Table

    References
    ----------
    Kadane (1985); Schafer (1997).

    Examples
    --------
    >>> from skcat.datasets import load_crime_all
    >>> load_crime_all().total
    756.0
    """
    return _load("crime_all")


def load_election() -> pd.DataFrame:
    """How 1,785 Americans rated the two candidates for president in 2000, as records with gaps.

    Six traits are rated for Gore (``…G``) and for Bush (``…B``): moral, caring, knowledgeable, a
    good leader, dishonest and intelligent. A trait fits extremely well (1), quite well, not too
    well, or not well at all (4). ``party`` runs from strong Democrat (1) to strong Republican (7),
    ``age`` is in years, and ``gender`` is 1 for a man and 2 for a woman.

    Returns
    -------
    DataFrame

    References
    ----------
    The 2000 American National Election Study, as distributed with the R package poLCA (Linzer and
    Lewis 2011).

    Examples
    --------
    >>> from skcat.datasets import load_election
    >>> load_election().shape
    (1785, 15)
    """
    return _read("election")


def load_hivtest() -> Table:
    """Four assays of 428 sera for HIV, with no gold standard.

    ``A`` to ``D`` are the assays: 1 is negative and 2 is positive.

    Returns
    -------
    Table

    References
    ----------
    Alvord and others (1988); Yang and Becker (1997).

    Examples
    --------
    >>> from skcat.datasets import load_hivtest
    >>> load_hivtest()
    <Table of 428 individuals: A (2) × B (2) × C (2) × D (2)>
    """
    return _load("hivtest", _CODES)


def load_labor() -> Table:
    """Whether 1,583 women were working in each of five years.

    In ``y1967`` to ``y1971``, 1 is not working and 2 is working.

    Returns
    -------
    Table

    References
    ----------
    Heckman and Willis (1977).

    Examples
    --------
    >>> from skcat.datasets import load_labor
    >>> load_labor().total
    1583.0
    """
    return _load("labor", _CODES)


def load_tuberculin() -> Table:
    """Two skin tests for tuberculosis, in two populations.

    ``population`` is 1 or 2. In ``mantoux`` and ``tine``, 1 is negative and 2 is positive.

    Returns
    -------
    Table

    References
    ----------
    Hui and Walter (1980).

    Examples
    --------
    >>> from skcat.datasets import load_tuberculin
    >>> load_tuberculin()
    <Table of 1,877 individuals: population (2) × mantoux (2) × tine (2)>
    """
    return _load("tuberculin", _CODES)


def load_values() -> Table:
    """The answers of 216 people to four dilemmas between duty to a friend and duty to society.

    ``A`` to ``D`` are the dilemmas, each with the answers 1 and 2.

    Returns
    -------
    Table

    References
    ----------
    Stouffer and Toby (1951); Goodman (1974).

    Examples
    --------
    >>> from skcat.datasets import load_values
    >>> load_values()
    <Table of 216 individuals: A (2) × B (2) × C (2) × D (2)>
    """
    return _load("values", _CODES)
