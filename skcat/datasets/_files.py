"""The CSV files behind the loaders."""

from pathlib import Path

_FOLDER = Path(__file__).parent / "data"


def csv_path(name: str) -> Path:
    """The path of a bundled CSV file, to practise on with ``pandas.read_csv``.

    A file with a column ``count`` has a row for each cell. A file keeps neither the order of the
    labels nor the structural zeros, which its loader adds.

    Parameters
    ----------
    name : str
        The name of a loader without ``load_``. That loader describes and credits the data.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import pandas as pd
    >>> from skcat.datasets import csv_path
    >>> pd.read_csv(csv_path("vision")).head(2)
         right     left  count
    0  highest  highest   1520
    1  highest   second    266
    """
    paths = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}
    if name not in paths:
        raise ValueError(f"No bundled file is named {name!r}. Choose from: {', '.join(paths)}.")
    return paths[name]
