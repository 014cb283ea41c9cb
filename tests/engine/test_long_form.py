"""Blocks in long form, and large panels that are never held dense."""

import pickle

import distributed
import numpy as np
import pytest
import xarray as xr

import twopass
from tests.helpers import ROOT, SPLIT, small_panel
from twopass.panel.packed import ChunkReader
from twopass.storage import Location

FIXTURES = ROOT / "tests/fixtures"
STRATEGIES = ["historical-mean", "fama-macbeth", "ipca", "hierarchical", "sklearn"]
GROWING = {"test": ["1996-12", "1998-11"], "refit_every": 7}
SPLITS = {"growing": GROWING, "rolling": GROWING | {"window": 50}}


def assert_as_release_1_1(run):
    expected = np.load(FIXTURES / "forecasts-by-1.1.npy")
    assert np.isfinite(expected).mean() > 0.5
    np.testing.assert_allclose(run.forecasts.values, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("chunk_size", [None, 5])
@pytest.mark.parametrize("is_large", [False, True])
def test_forecasts_are_those_of_release_1_1(request, is_large, chunk_size):
    if is_large:
        request.getfixturevalue("as_if_large")
    store = FIXTURES / "release-1.1/panel.zarr"
    assert_as_release_1_1(twopass.backtest(store, STRATEGIES, SPLITS, chunk_size=chunk_size))


@pytest.mark.slow
def test_they_are_also_on_workers_and_after_resuming(as_if_large, tmp_path):
    store = FIXTURES / "release-1.1/panel.zarr"
    options = {"out": tmp_path / "run", "report": False}
    begun = {name: split | {"test": ["1996-12", "1997-06"]} for name, split in SPLITS.items()}
    twopass.backtest(store, STRATEGIES, begun, **options)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
    ):
        run = twopass.backtest(store, STRATEGIES, SPLITS, **options)
    assert 0 < run.manifest["work"]["reused"] < run.manifest["work"]["fits"]
    assert not (tmp_path / "run/.scratch").exists()
    assert_as_release_1_1(run)


def panel_with_gaps(seed):
    rng = np.random.default_rng(seed)
    panel = small_panel(seed=seed)
    for name in ("returns", "characteristics"):
        panel[name].values[rng.random(panel[name].shape) < 0.1] = np.nan
    codes = rng.choice([0, 1, np.nan], panel["returns"].shape)
    panel["category"] = ("time", "asset"), codes, {"labels": ["banks", "mines"]}
    return panel


def require_forms_to_agree(block):
    rows = block.rows
    cells = np.nonzero(block.observed)
    np.testing.assert_array_equal((rows.month, rows.asset), cells)
    for name in ("returns", "characteristics", "market_cap", "category"):
        np.testing.assert_array_equal(getattr(rows, name), getattr(block, name)[cells])
        assert not getattr(rows, name).flags.writeable
    assert block.category_names == ("banks", "mines")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(block)).returns, block.returns)


class PooledByCategory(twopass.PooledStrategy):
    def fit(self, block):
        require_forms_to_agree(block)
        return {"n_rows": np.asarray(len(block.rows))}

    def forecast(self, month, fitted):
        return month.category / 100


class EachByCategory(twopass.PerAssetStrategy):
    min_months: int = 0

    def fit(self, block, shared):
        require_forms_to_agree(block)
        return {}

    def forecast(self, month, fitted, shared):
        return month.category / 100


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_large", [False, True])
def test_rows_are_the_observed_cells_and_strategies_see_categories(request, is_large, seed):
    if is_large:
        request.getfixturevalue("as_if_large")
    panel = panel_with_gaps(seed)
    run = twopass.backtest(
        panel, [PooledByCategory(), EachByCategory()], {"s": SPLIT}, chunk_size=7
    )
    assert run.failures.empty, run.failures["message"].tolist()
    codes = panel["category"].sel(time=slice("2003-01", None)).fillna(-1).values
    for forecasts in run.forecasts.values[0, 0]:
        made = ~np.isnan(forecasts)
        assert made.any()
        np.testing.assert_array_equal(forecasts[made], codes[made] / 100)


def test_a_run_says_what_it_lost_to_gaps():
    panel = small_panel(balanced=True)
    panel["characteristics"].values[10:13, :2, 0] = np.nan
    panel["characteristics"].values[12:14, 1, 1] = np.nan
    run = twopass.backtest(panel, "fama-macbeth", {"s": SPLIT})
    (lost,) = run.manifest["lost"].values()
    assert (lost["n_lost"], lost["by_characteristic"]) == (7, {"c1": 6, "c2": 2})
    assert "lost 7 stock-months" in " ".join(str(run.summary()).split())


def test_chunks_are_read_as_xarray_reads_them_and_damage_is_found(as_if_large, tmp_path):
    store = tmp_path / "panel.zarr"
    twopass.save_panel(panel_with_gaps(0), store, chunk_size=8)
    reader = ChunkReader.of(Location.of(store))
    expected = xr.open_zarr(store)["characteristics"].values
    for assets in (slice(0, 8), slice(3, 21), slice(24, 30)):
        packed = reader.read(assets)
        np.testing.assert_array_equal(packed.values[packed.index], expected[:, assets])
    chunk = store / "characteristics/0.1.0"
    whole = chunk.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for damaged in (whole[:-9], bytes(flipped), whole + whole, b""):
        chunk.write_bytes(damaged)
        with pytest.raises(twopass.StorageError, match="damaged"):
            reader.read(slice(8, 16))
