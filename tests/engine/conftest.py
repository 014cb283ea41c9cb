import pytest

from twopass.engine import blocks, by_month, sample
from twopass.panel import packed


@pytest.fixture
def as_if_large(monkeypatch):
    """A small panel takes the ways of a large one: packed blocks, lazy arrays and many slabs."""
    for module in (packed, sample, blocks):
        monkeypatch.setattr(module, "SMALL_BYTES", 0)
    monkeypatch.setattr(by_month, "SLAB_BYTES", 10_000)
