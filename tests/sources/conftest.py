"""A made-up market, and the panel that the shipped recipe makes of its legacy CRSP files."""

from pathlib import Path

import pytest

from tests.sources import wrds
from tests.sources.by_hand import ByHand


def pytest_ignore_collect(collection_path):
    """Collect the folder `build`, which pytest would pass over in silence because of its name."""
    if collection_path == Path(__file__).parent / "build":
        return False
    return None


@pytest.fixture(scope="module")
def market():
    return wrds.make_market()


@pytest.fixture(scope="module")
def panel(market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("legacy")
    wrds.export(market, folder)
    return wrds.build_shipped(folder)


@pytest.fixture(scope="module")
def stocks(market, panel):
    return [ByHand(market, int(permno)) for permno in panel["asset"].values]
