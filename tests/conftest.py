import uuid

import fsspec
import pytest

import twopass
from tests.helpers import small_panel
from twopass.storage import Location


@pytest.fixture
def panel():
    return small_panel()


@pytest.fixture
def store(tmp_path, panel):
    twopass.save_panel(panel, tmp_path / "panel.zarr", chunk_size=8)
    return tmp_path / "panel.zarr"


@pytest.fixture(params=["disk", "url"])
def root(request, tmp_path, monkeypatch):
    """An empty folder on a disk, and one behind a URL."""
    monkeypatch.setattr("twopass.storage.lock._SETTLE_SECONDS", 0)
    if request.param == "disk":
        yield Location.of(tmp_path)
        return
    url = f"memory://{uuid.uuid4().hex}"
    yield Location.of(url)
    memory = fsspec.filesystem("memory")
    for path in memory.find(url):
        memory.rm_file(path)
