"""A made-up market, and the panel that the shipped recipe makes of its legacy CRSP files."""

import pytest

from tests.sources import wrds
from tests.sources.by_hand import ByHand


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
