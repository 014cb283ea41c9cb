"""Scoring a finished run again."""

import shutil

import pandas as pd
import pytest

import twopass
from experiments.examples import hit_rate
from tests.helpers import FIXTURES, SPLIT, cli, small_panel
from twopass.engine.driver import Driver
from twopass.storage import Location

STRATEGIES = ["time-invariant", "hybrid", "ipca"]
OTHER = {"quantiles": 2, "cost": 0.01, "horizons": [3], "group_by": ["c2"]}
_CORRECTED = ["p_value_months", "p_adjusted", "p_adjusted_months"]


def backtest(panel, out=None, **scoring):
    return twopass.backtest(panel, STRATEGIES, {"s": SPLIT}, scoring=scoring, out=out, report=False)


def assert_same_tables(run, other):
    assert set(run.tables) == set(other.tables)
    for name in run.tables.keys() - {"selection"}:
        ours = run.tables[name]
        theirs = other.tables[name]
        if "few_months_share" in set(ours) ^ set(theirs):  # release 1.2 corrected the months won
            ours = ours.drop(columns=["few_months_share", *_CORRECTED], errors="ignore")
            theirs = theirs.drop(columns=["few_months_share", *_CORRECTED], errors="ignore")
        assert set(ours) == set(theirs)
        options = {"check_dtype": len(ours) > 0, "rtol": 1e-10, "atol": 1e-14}
        pd.testing.assert_frame_equal(ours, theirs[list(ours)], **options)


def test_it_equals_a_run_with_those_settings_and_keeps_the_earlier_results(
    store, tmp_path, monkeypatch
):
    first = backtest(store, tmp_path / "run", group_by=["c1"], seed=4)
    wanted = backtest(store, **OTHER, seed=4, scores=[hit_rate.HitRate])
    monkeypatch.delattr(Driver, "fit")
    again = twopass.score(first, scoring=OTHER | {"scores": [hit_rate.HitRate]}, report=False)
    assert_same_tables(again, wanted)
    assert again.fit("hybrid").nu.equals(wanted.fit("hybrid").nu)
    (place,) = (tmp_path / "run" / "earlier").iterdir()
    earlier = twopass.open_run(place)
    assert_same_tables(earlier, first)
    assert earlier.forecasts.equals(again.forecasts) and earlier.fit("ipca").converged
    with pytest.raises(twopass.StorageError, match="A later run"):
        _ = first.forecasts

    shutil.rmtree(store)  # the characteristic was kept, and so is the user's score
    assert_same_tables(twopass.score(again, report=False), wanted)
    by_first = twopass.score(tmp_path / "run", scoring={"group_by": ["c1"]}, report=False)
    assert "c1" in set(by_first.tables["stock_scores_by_group"]["grouping"])
    twopass.score(place, report=False)
    assert twopass.open_run(next((place / "earlier").iterdir())).fit("ipca").converged
    without = twopass.score(tmp_path / "run", scoring={"scores": []}, report=False)
    assert "hit_rate" not in without.tables and not (tmp_path / "run" / "hit_rate.csv").exists()


def test_it_says_what_it_needs_of_a_panel_that_is_gone_or_changed(panel, store, tmp_path):
    def refused(run, message, **options):
        with pytest.raises(twopass.TwopassError, match=message):
            twopass.score(run, **{"scoring": OTHER} | options)
        assert twopass.open_run(run.folder).manifest == run.manifest

    run = backtest(store, tmp_path / "run")
    refused(run, "no characteristic 'c9'", scoring={"group_by": ["c9"]})
    refused(run, "no strategy 'gos'", scoring={"nested": [["gos", "hybrid"]]})
    refused(run, "Did you mean 'quantiles'", scoring={"quantile": 3})
    twopass.save_panel(small_panel(seed=2), store, overwrite=True)
    refused(run, "need 'c2' from the run's panel, but .* has changed")
    shutil.rmtree(store)
    refused(run, "need 'c2' from the run's panel, which cannot be opened.*--panel")
    refused(backtest(panel), "does not say where that is")
    groups = twopass.score(run, scoring=OTHER, panel=panel, report=False).tables
    assert "c2" in set(groups["stock_scores_by_group"]["grouping"])


@pytest.mark.parametrize("release", ["format-1", "release-1.1", "release-1.2"])
def test_an_earlier_releases_run_is_scored_as_that_release_did(release, tmp_path):
    old = twopass.open_run(FIXTURES / release / "run")
    copy = shutil.copytree(FIXTURES / release / "run", tmp_path / "run")
    panel = FIXTURES / release / "panel.zarr" if old.manifest["scoring"].get("trading") else None
    new = twopass.score(copy, panel=panel, report=False)
    assert_same_tables(new, old)
    assert new.summary().partition("Warnings")[2] == old.summary().partition("Warnings")[2]


def test_wherever_it_stops_the_same_call_finishes_it(store, tmp_path, monkeypatch):
    first = backtest(store, tmp_path / "run", group_by=["c1"])
    wanted = backtest(store, **OTHER)
    write_files = Location.write_files
    for stop_at in ("forecasts.zarr/.zgroup", "characteristic/0", "metrics.csv"):

        def stop(location, files, stop_at=stop_at):
            if stop_at in files:
                write_files(location, dict(list(files.items())[:2]))
                raise KeyboardInterrupt
            write_files(location, files)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Location, "write_files", stop)
            twopass.score(tmp_path / "run", scoring=OTHER)
        with pytest.raises(twopass.StorageError, match="unfinished"):
            twopass.open_run(tmp_path / "run")
    assert_same_tables(twopass.score(tmp_path / "run", scoring=OTHER, report=False), wanted)
    (place,) = (tmp_path / "run" / "earlier").iterdir()
    assert_same_tables(twopass.open_run(place), first)
    assert twopass.open_run(place).forecasts.equals(wanted.forecasts)


def test_the_command_takes_a_campaigns_settings_and_single_changes(store, tmp_path):
    backtest(store, tmp_path / "run", seed=4)
    shutil.copy(hit_rate.__file__, tmp_path)
    (tmp_path / "c.toml").write_text('[scoring]\nquantiles = 3\nscores = ["hit_rate.py:HitRate"]')
    flags = "--option", "cost=0.002", "--no-report", "--workers", 1
    done = cli("score", tmp_path / "run", tmp_path / "c.toml", *flags)
    assert done.returncode == 0 and "Hit rate" in done.stdout, done.stderr
    scoring = twopass.open_run(tmp_path / "run").manifest["scoring"]
    assert (scoring["quantiles"], scoring["cost"], scoring["seed"]) == (3, 0.002, 0)


def test_a_key_with_dots_changes_one_setting_of_one_rule(store, tmp_path):
    rules = {"a": {"cost": 0.001, "volatility": 0.2}, "b": {"rule": "sort", "cost": 0.002}}
    first = backtest(store, tmp_path / "run", trading=rules)
    changes = {"trading.a.cost": 0.01, "trading.a.max_weight": 0.1, "trading.b.enter": 0.2}
    again = twopass.score(first, scoring=changes, report=False)
    rules["a"] |= {"cost": 0.01, "max_weight": 0.1}
    rules["b"] |= {"enter": 0.2}
    assert_same_tables(again, backtest(store, trading=rules))
