import warnings

import pytest
from lightning.pytorch.utilities.warnings import PossibleUserWarning


@pytest.fixture(autouse=True)
def _own_folder_and_no_advice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec|Total length of `list`")
        yield
