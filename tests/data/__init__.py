"""Published tables that only the tests use.

- ``accidents``: accidents at work in Bergamo, 1998 (Inail; Cazzaro and Colombi 2008).
- ``cbpp``: new cases of bovine pleuropneumonia in herds (Lesnoff et al. 2004).
- ``endometrial``: histology of endometrial cancer, and risk factors (Heinze and Schemper 2002).
- ``wine``: ratings of bitterness (Randall 1989).
- ``apiclus2``, ``apistrat``: a two-stage and a stratified sample of Californian schools
  (California Department of Education 2000), as in R's survey package (Lumley 2004).
- ``cheating``: four kinds of cheating by 319 students, and their grades (Dayton 1998), as records.
- ``hair_eye``: hair and eye colour of students (Snee 1974), split by sex by Friendly (1992).
- ``voting``: Labour votes by class of origin and destination (Clifford and Heath 1993), with counts
  rounded from the percentages.
- ``two_tests``: two tests of ten binary items (simulated by Kuijpers and van der Ark).
"""

from pathlib import Path

import pandas as pd

from skcat import Table


def read_frame(name):
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"))


def read_table(name):
    return Table.from_records(read_frame(name), weights="count")
