import pandas as pd
import pytest

from skcat import Table, datasets

LOADERS = [name for name in datasets.__all__ if name.startswith("load_")]


@pytest.mark.parametrize("loader", LOADERS)
def test_every_loader_has_a_file_of_the_same_individuals(loader):
    rows = pd.read_csv(datasets.csv_path(loader.removeprefix("load_")))
    loaded = getattr(datasets, loader)()
    if isinstance(loaded, Table):
        assert rows["count"].sum() == loaded.total
    else:
        assert rows.equals(loaded)


def test_an_unknown_name_lists_the_files():
    with pytest.raises(ValueError, match=r"named 'koch\.csv'\. Choose from: .*koch"):
        datasets.csv_path("koch.csv")
