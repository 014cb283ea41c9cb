"""What a later run does to a folder's files, and to results that are still open."""

import json
import shutil

import pytest

import twopass
from tests.helpers import FIXTURES, small_panel
from tests.storage.faults import contents
from twopass.run_folder.folder import RunFolder
from twopass.storage import AccessError, Location

PANEL = small_panel(n_assets=6)
OLD_RUN = contents(Location.of(FIXTURES / "format-1" / "run"))
MINE = [
    *("notes.txt", "mine.csv", "report.html", "tables/mine.tex", "tracebacks/mine.txt"),
    *("fits.zarr/readme.md", "forecasts.zarr/split-1/plot.png", "forecasts.zarr/my.zarr/.zgroup"),
    *("earlier/mine/metrics.csv", "earlier/20200101-000000000/notes.txt"),
]


def run_in(folder, strategies="historical-mean", **options):
    split = twopass.Split(test=["2004-01", "2004-12"])
    return twopass.backtest(PANEL, strategies, split, out=folder.url, report=False, **options)


def test_a_users_files_outlast_setting_aside_and_overwriting(root):
    mine = {name: name.encode() for name in MINE}
    root.write_files({k: v for k, v in OLD_RUN.items() if k != ".report-files"} | mine)
    before = twopass.open_run(root.url).forecasts.compute(scheduler="synchronous")
    run_in(root)
    (aside,) = set((root / "earlier").names()) - {"mine", "20200101-000000000"}
    kept = twopass.open_run((root / "earlier" / aside).url)
    assert kept.forecasts.equals(before) and kept.fit("aogl").kept.any()
    mine[f"earlier/{aside}/notes.txt"] = b"mine"
    root.write_files(mine)
    RunFolder(root).begin(overwrite=True)
    left = contents(root)
    assert left.pop("unfinished.json") and left == mine


def test_a_users_file_with_the_name_of_a_new_table_is_kept(tmp_path):
    folder = Location.of(shutil.copytree(FIXTURES / "format-1" / "run", tmp_path / "run"))
    manifest = json.loads((folder / "manifest.json").read())
    del manifest["tables"]["yearly"]  # as if a later release had added it
    folder.write_files({"manifest.json": json.dumps(manifest), "yearly.csv": "mine"})
    assert not run_in(folder, overwrite=True).yearly.empty
    assert [path.read_text() for path in (tmp_path / "run").glob("yearly.kept-*.csv")] == ["mine"]


def test_an_overwrite_that_was_cut_short_is_ended_by_a_plain_rerun(tmp_path, monkeypatch):
    folder, remove = Location.of(tmp_path), Location.remove_files
    run_in(folder)

    def refuse_fits(location, names):
        if any(name.startswith("fits.zarr") for name in names):
            raise AccessError("refused")
        remove(location, names)

    with monkeypatch.context() as patch, pytest.raises(AccessError):
        patch.setattr(Location, "remove_files", refuse_fits)
        run_in(folder, overwrite=True)
    with pytest.raises(twopass.StorageError, match="unfinished"):
        twopass.open_run(tmp_path)
    assert run_in(folder).manifest["work"]["reused"] == 0


def test_open_results_keep_their_values_or_raise(root):
    short = {"name": "short", "use": "historical-mean"}
    run = run_in(root, [short, "fama-macbeth"])
    lazy, metrics = run.forecasts, run.metrics.copy()
    run_in(root, ["fama-macbeth", short])
    for read in (lazy.compute, lambda: run.forecasts, lambda: run.fit("short")):
        with pytest.raises(twopass.StorageError, match="replaced"):
            read()
    assert run.metrics.equals(metrics)
