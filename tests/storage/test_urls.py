"""Stores behind a cache or in an archive, and listings that come in pages."""

import shutil

import fsspec
import pytest

import twopass
from tests.helpers import SPLIT, assert_same_results, small_panel
from twopass.storage import Location, s3_backend


@pytest.mark.parametrize("root", ["url"], indirect=True)
@pytest.mark.parametrize("cache", ["simplecache::", "filecache://::", "blockcache::simplecache::"])
def test_a_cache_never_mixes_two_panels(root, cache):
    old = small_panel(n_assets=6)
    new = old.assign(returns=-old["returns"])
    url = (root / "p.zarr").url
    twopass.save_panel(old, cache + url, chunk_size=2)
    opened = twopass.open_panel(cache + url)
    opened["returns"][:, :2].load()
    twopass.save_panel(new, url, chunk_size=2, overwrite=True)
    assert twopass.open_panel(cache + url).equals(new)
    with pytest.raises(twopass.StorageError, match="has changed"):
        opened["returns"].load()


@pytest.mark.parametrize(
    ("packing", "inner"), [("zip", "p.zarr"), ("zip", ""), ("tar", "p.zarr"), ("gztar", "p.zarr")]
)
def test_a_store_in_an_archive_is_read_until_it_is_replaced(tmp_path, packing, inner):
    def pack(panel):
        twopass.save_panel(panel, tmp_path / "p.zarr", chunk_size=2, overwrite=True)
        folder = tmp_path if inner else tmp_path / "p.zarr"
        archive = shutil.make_archive(tmp_path / "all", packing, folder, inner or None)
        return f"{packing[-3:]}://{inner}::{archive}"

    old = small_panel(n_assets=6)
    new = old.assign(returns=-old["returns"])
    url = pack(old)
    opened = twopass.open_panel(url)
    assert opened.equals(old)
    with pytest.raises(twopass.StorageError, match="can only be read"):
        twopass.save_panel(new, url, overwrite=True)
    assert twopass.open_panel(pack(new)).equals(new)
    with pytest.raises(twopass.StorageError, match="has changed"):
        opened["returns"].load()


@pytest.mark.parametrize("root", ["url"], indirect=True)
def test_a_run_reads_a_zipped_store_and_opens_from_an_archive(tmp_path, root, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = small_panel(n_assets=6)
    twopass.save_panel(panel, "data/p.zarr")
    shutil.make_archive("panel", "zip", ".", "data")
    store = "zip://data/p.zarr::panel.zip"
    run = twopass.backtest(store, "historical-mean", {"s": SPLIT}, out="run", report=False)
    assert_same_results(run, twopass.backtest(panel, "historical-mean", {"s": SPLIT}))
    fsspec.filesystem("memory").put_file(
        shutil.make_archive("r", "zip", ".", "run"), f"{root}/r.zip"
    )
    assert_same_results(twopass.open_run(f"zip://run::{root}/r.zip"), run)
    with pytest.raises(twopass.StorageError, match="absent.zip"):
        twopass.open_panel("zip://p.zarr::absent.zip")


def test_every_page_of_a_listing_is_read(monkeypatch):
    def request(operation, expected=(), ContinuationToken="0", **arguments):
        number = int(ContinuationToken)
        contents = [{"Key": f"run/{name}", "Size": 1} for name in pages[number]]
        more = {"IsTruncated": number + 1 < len(pages), "NextContinuationToken": str(number + 1)}
        return {"Contents": contents} | more

    pages = ["", "", "a", "", "bc", ""]
    monkeypatch.setattr(s3_backend, "_request", request)
    folder = Location("s3://bucket/run")
    assert folder.exists() and not folder.is_file()
    assert folder.names() == list(folder.files()) == ["a", "b", "c"]
    monkeypatch.setattr(s3_backend, "_request", lambda *_, **__: {"IsTruncated": True})
    with pytest.raises(twopass.StorageError, match="cut a listing short"):
        folder.names()
