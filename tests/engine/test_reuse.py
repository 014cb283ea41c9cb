import json
import logging
import subprocess
import sys

import numpy as np
import pytest
import zarr

import twopass
from tests.helpers import SPLIT, assert_same_results
from twopass.engine.fitting import rounds
from twopass.storage import Location, locked

SPLITS = {"s": SPLIT | {"refit_every": 12}}
PLUG_IN = """
import numpy as np
import twopass
import helper_of_reuse as helper

SCALE = {scale}

class Mine(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        return {{"mean": SCALE * helper.level(block.returns)}}

    def forecast(self, month, fitted, shared):
        return fitted["mean"]
"""


@pytest.fixture
def run_in(tmp_path, store):
    def run(strategies=("aogl", "fama-macbeth"), splits=SPLITS, panel=store, **options):
        return twopass.backtest(
            panel, strategies, splits, out=tmp_path / "run", report=False, **options
        )

    return run


@pytest.fixture
def first_passes(monkeypatch):
    calls, original = [], rounds.call_fit
    monkeypatch.setattr(rounds, "call_fit", lambda *args: calls.append(args) or original(*args))
    return calls


def work(run):
    return run.manifest["work"]["reused"], run.manifest["work"]["fits"]


def test_only_what_is_new_is_fitted(run_in, first_passes, caplog, tmp_path, store):
    assert work(run_in()) == (0, 4)
    first_passes.clear()
    with caplog.at_level(logging.INFO, "twopass"):
        assert work(run_in()) == (4, 4)
    assert "Reused 4 of 4 fits" in caplog.text
    splits = SPLITS | {"fixed": SPLIT}
    strategies = [
        "aogl",
        "fama-macbeth",
        "combination",
        {"name": "half", "use": "aogl", "shrinkage": 0.5},
    ]
    grown = run_in(strategies, splits)
    assert work(grown) == (4, 6)  # the two splits share the first fit of fama-macbeth
    assert not first_passes
    assert not (tmp_path / "run" / "earlier").exists()
    assert_same_results(grown, twopass.backtest(store, strategies, splits))
    assert work(run_in(overwrite=True)) == (0, 4)


def test_time_invariant_and_hybrid_share_their_first_pass(run_in, first_passes):
    run_in(["time-invariant", "hybrid"], {"s": SPLIT})
    assert len(first_passes) == 4  # the store's blocks


def test_changed_data_and_options_are_never_reused(run_in, store, tmp_path):
    before = run_in()
    portfolio, forecasts, nu = before.portfolio, before.forecasts.compute(), before.fit("aogl").nu
    assert work(run_in([{"use": "aogl", "criterion": "bic"}, "fama-macbeth"])) == (2, 4)
    (set_aside,) = (tmp_path / "run" / "earlier").iterdir()
    earlier = twopass.open_run(set_aside)
    assert earlier.portfolio.equals(portfolio) and earlier.forecasts.equals(forecasts)
    assert earlier.fit("aogl").nu.equals(nu)
    returns = zarr.open_array(store / "returns", mode="r+").with_config(
        {"write_empty_chunks": True}
    )
    returns[100, 9] = 0.0123
    assert work(run_in()) == (0, 4)


def test_changed_code_is_never_reused(run_in, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def run(scale, function):
        monkeypatch.delitem(sys.modules, "helper_of_reuse", raising=False)
        (tmp_path / "mine.py").write_text(PLUG_IN.format(scale=scale))
        (tmp_path / "helper_of_reuse.py").write_text(
            f"import numpy\ndef level(x):\n    return numpy.{function}(x, axis=0)\n"
        )
        return work(run_in([f"{tmp_path / 'mine.py'}:Mine"]))[0]

    assert [run(1, "nanmean"), run(1, "nanmean"), run(2, "nanmean"), run(2, "nanmedian")] == [
        0,
        2,
        0,
        0,
    ]


def test_digests_are_stable_across_processes_and_follow_all_of_an_authors_code(tmp_path):
    files = {
        "mine.py": "from scipy.stats import norm\nclass Config:\n    model_alpha = 1\n"
        "def fit():\n    import late\n    from package.part import V\n"
        "    return norm.ppf(Config.model_alpha) + late.value()\n",
        "late.py": "import later\ndef value():\n    return later.V\n",
        "later.py": "V = 1\n",
        "package/part.py": "V = 1\n",
    }
    (tmp_path / "package").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    def digest():
        code = "import mine, twopass.plugins.identity as d; print(d.Identity(mine.fit).digest)"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path)

    seen = {digest(), digest()}
    assert len(seen) == 1
    for name in ("mine.py", "later.py", "package/part.py"):
        (tmp_path / name).write_text(files[name].replace("= 1", "= 2"))
        seen.add(digest())
    assert len(seen) == 4


def test_a_rerun_keeps_the_users_files_and_an_old_object_does_not_read_new_results(
    run_in, tmp_path
):
    old = run_in(["historical-mean"], {"s": SPLIT})
    twopass.write_report(tmp_path / "run")
    (tmp_path / "run" / "figures" / "1-mine.pdf").write_text("mine")
    run_in(["historical-mean"], {"s": SPLIT})
    assert (tmp_path / "run" / "report.html").exists()
    run_in(["hybrid"], {"s": SPLIT}, overwrite=True)
    assert [path.name for path in (tmp_path / "run").glob("*es/*")] == ["1-mine.pdf"]
    with pytest.raises(twopass.StorageError, match="later run"):
        old.forecasts.compute()


def test_a_closure_counts_as_code(run_in):
    def strategy(weight):
        return {"use": "aogl", "criterion": lambda df, months: weight * df}

    assert [work(run_in([strategy(weight)]))[0] for weight in (2, 2, 3)] == [0, 2, 0]


@pytest.mark.parametrize(
    "pattern",
    [
        *("fits.zarr/assets/*/1.0", "fits.zarr/assets/*/.zattrs", "fits.zarr/assets/*/.zarray"),
        *(
            "fits.zarr/shared/*/0.0",
            "forecasts.zarr/*/forecast/0.0.0.1",
            "metrics.csv",
            "manifest.json",
        ),
    ],
)
def test_a_rerun_mends_a_truncated_file(run_in, tmp_path, store, pattern):
    run_in()
    for path in (tmp_path / "run").glob(pattern):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(twopass.StorageError):
        damaged = twopass.open_run(tmp_path / "run")
        damaged.fit("aogl")
        damaged.forecasts.compute()
    assert_same_results(run_in(), twopass.backtest(store, ["aogl", "fama-macbeth"], SPLITS))


def test_an_interrupted_run_does_not_open_and_resumes_by_block(
    run_in, tmp_path, first_passes, monkeypatch
):
    original = rounds.pass_over_block

    def interrupt(*args):
        if len(first_passes) == 3:
            raise KeyboardInterrupt
        return original(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(rounds, "pass_over_block", interrupt)
        run_in(["aogl"], {"s": SPLIT})
    with pytest.raises(twopass.StorageError, match="unfinished"):
        twopass.open_run(tmp_path / "run")
    run_in(["aogl"], {"s": SPLIT})
    assert len(first_passes) == 4


def test_a_store_that_changes_during_a_run_is_an_error(run_in, store, monkeypatch):
    original = rounds.begin

    def change(*args):
        zarr.open_array(store / "returns", mode="r+")[100, 9] = 0.0123
        return original(*args)

    monkeypatch.setattr(rounds, "begin", change)
    with pytest.raises(twopass.StorageError, match="changed during the run"):
        run_in()


def test_foreign_busy_and_newer_folders_are_refused(run_in, tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    (folder / "metrics.csv").write_text("mine")
    with pytest.raises(twopass.StorageError, match="not a twopass run"):
        run_in(overwrite=True)
    assert (folder / "metrics.csv").read_text() == "mine"
    (folder / "metrics.csv").unlink()
    with locked(Location.of(folder)), pytest.raises(twopass.StorageError, match="in use"):
        run_in()
    run_in()
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format": 2}))
    for attempt in (run_in, lambda: twopass.open_run(folder)):
        with pytest.raises(twopass.StorageError, match="Upgrade twopass"):
            attempt()


def test_a_run_opens_as_it_was_returned_and_nothing_is_pickled(run_in, tmp_path):
    run = run_in()
    (tmp_path / "run").rename(tmp_path / "moved")
    opened = twopass.open_run(tmp_path / "moved")
    assert all(opened.tables[name].equals(table) for name, table in run.tables.items())
    assert np.isfinite(opened.fit("fama-macbeth").arrays["slopes"]).all()
    files = [path for path in (tmp_path / "moved").rglob("*") if path.is_file()]
    assert not [path for path in files if path.read_bytes().startswith(b"\x80")]
