import pytest

import twopass
from tests.helpers import small_panel


@pytest.fixture
def panel():
    return small_panel()


@pytest.fixture
def store(tmp_path, panel):
    twopass.save_panel(panel, tmp_path / "panel.zarr", chunk_size=8)
    return tmp_path / "panel.zarr"
