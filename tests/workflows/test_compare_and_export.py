import shutil

import numpy as np
import pandas as pd
import pytest

import twopass
from tests.helpers import FIXTURES, small_panel, words
from tests.scoring import toys

SPLIT = {"test": ["2002-01", "2004-12"]}


def run_on(panel, strategy=None, split=SPLIT, **options):
    strategies = {"=mine": strategy or toys.Linear()}
    return twopass.backtest(panel, strategies, {"s": split}, report=False, **options)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return run_on(small_panel(), out=tmp_path_factory.mktemp("a") / "run")


def test_two_runs_compare_as_their_strategies_would_in_one(first, tmp_path):
    fewer = small_panel().isel(asset=slice(24, 2, -1))  # and in another order
    split = {"test": ["2000-01", "2003-12"]}
    second = run_on(fewer, toys.Linear(slope=0.2), split, out=tmp_path / "b" / "run")
    both = twopass.compare(first, second.folder)
    together = twopass.backtest(
        fewer,
        {"a": toys.Linear(), "b": toys.Linear(slope=0.2)},
        {"s": {"test": ["2002-01", "2003-12"]}},
    )
    assert list(both.scores["run"]) == ["/".join(first.folder.split("/")[-2:]), "b/run"]
    scores = ["n", "r2", "r2_cross_section", "r2_loadings"]
    np.testing.assert_allclose(both.scores[scores], together.tables["stock_scores"][scores])
    row = both.comparisons.query("run == 'b/run' and against == '=mine' and loss == 'total'")
    wanted = together.tables["stock_comparisons"].query(
        "strategy == 'b' and against == 'a' and loss == 'total'"
    )
    for column in ("n", "statistic", "months_won", "p_value_months", "verdict"):
        assert row[column].item() == pytest.approx(wanted[column].item())
    summary = words(both.summary())
    assert "=mine [b/run, all, s]" in summary and "2002-01 to 2003-12" in summary
    assert "Only the 22 that all have are compared" in summary


def test_runs_on_different_returns_are_refused_with_what_differs(first, panel):
    asset = int(np.flatnonzero(panel["returns"][160:162].notnull().all("time"))[0])
    was = float(panel["returns"][160, asset])
    panel["returns"].values[160:162, asset] = 0.5, np.nan
    label = str(panel["asset"].values[asset])
    with pytest.raises(twopass.DataError, match="different returns") as refusal:
        twopass.compare({"old": first, "new": run_on(panel)})
    for fact in ("differ in 2 of", "2003-05 and 2003-06", repr(label), f"{was:.10g} in the first"):
        assert fact in str(refusal.value)
    renamed = panel.assign_coords(asset=[f"x{i}" for i in range(30)])
    with pytest.raises(twopass.DataError, match="share no asset"):
        twopass.compare(first, run_on(renamed))


def test_what_cannot_be_compared_is_explained(first, panel):
    inside = run_on(panel, split={"train": SPLIT["test"], "in_sample": True})
    early = run_on(panel, split={"test": ["2000-01", "2001-12"]})
    for runs in ([first], [first, inside], [first, early]):
        with pytest.raises(twopass.SettingsError, match="nothing to compare.*2002-01 to 2004-12"):
            twopass.compare(runs)
    with pytest.raises(twopass.SettingsError, match="given twice"):
        twopass.compare(first, first.folder)
    with pytest.raises(twopass.SettingsError, match="Did you mean '=mine'"):
        twopass.compare(first, early, strategies="mine")


def test_one_run_compares_its_splits_and_fewer_cells_share_more_stocks():
    run = toys.rich_run()
    scores = twopass.compare(run).scores.drop(columns="run")
    pd.testing.assert_frame_equal(
        scores, run.tables["cell_scores"].drop(columns="in_sample"), check_dtype=False
    )
    few = twopass.compare(run, strategies=["linear", "steep"]).scores
    assert len(few) == 4 and few["n"].min() > scores["n"].max()


def test_a_run_of_release_1_shows_what_its_forecasts_allow(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1" / "run", tmp_path / "old")
    files = sorted(folder.rglob("*"))
    run = twopass.open_run(folder)
    twopass.export_forecasts(run, tmp_path / "old.parquet", strategy="aogl")
    rows = pd.read_parquet(tmp_path / "old.parquet").query("common")
    means = run.portfolio.groupby("time")["historical_mean"].first()
    rows = rows.assign(returns=rows["realized"], mean=rows["time"].map(means), explained=0.0)
    wanted = toys.slow_scores(rows) | {"r2_loadings": np.nan}
    found = run.tables["stock_scores"].set_index("strategy").loc["aogl", list(wanted)]
    assert dict(found) == pytest.approx(wanted, nan_ok=True)
    assert len(run.tables["stock_comparisons"]) == 2 * 6 and run.tables["sorts"]["alpha"].any()
    assert "Run the campaign again to score them" in words(run.summary())
    assert sorted(folder.rglob("*")) == files


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_the_export_holds_every_forecast_beside_its_return(tmp_path, suffix):
    run, out = toys.rich_run(), tmp_path / "new" / f"all.{suffix}"
    n_rows = twopass.export_forecasts(run, out)
    rows = pd.read_parquet(out) if suffix == "parquet" else pd.read_csv(out, dtype={"asset": str})
    assert n_rows == len(rows) == int(run.forecasts.count().compute(scheduler="synchronous"))
    assert not rows.duplicated(["split", "strategy", "time", "asset"]).any()
    rows = rows.query("split == 'late' and strategy == 'steep' and common")
    wanted = toys.long_table(run, toys.rich_panel(), "steep", "late")
    assert rows[["time", "asset"]].to_numpy().tolist() == wanted[["time", "asset"]].values.tolist()
    np.testing.assert_allclose(rows[["forecast", "realized"]], wanted[["forecast", "returns"]])
    assert list(out.parent.iterdir()) == [out]


def test_an_export_destroys_nothing_and_holds_no_formula(first, tmp_path):
    (tmp_path / "mine.csv").write_text("mine")
    with pytest.raises(twopass.StorageError, match="--overwrite"):
        twopass.export_forecasts(first, tmp_path / "mine.csv")
    with pytest.raises(twopass.StorageError, match="run's own tables"):
        twopass.export_forecasts(first, f"{first.folder}/metrics.csv", overwrite=True)
    with pytest.raises(twopass.SettingsError, match=".parquet or .csv"):
        twopass.export_forecasts(first, tmp_path / "mine.xlsx")
    with pytest.raises(twopass.SettingsError, match="has no 't' among its splits"):
        twopass.export_forecasts(first, tmp_path / "mine.csv", split="t", overwrite=True)
    assert (tmp_path / "mine.csv").read_text() == "mine"
    twopass.export_forecasts(first.folder, tmp_path / "mine.csv", overwrite=True)
    assert set(pd.read_csv(tmp_path / "mine.csv")["strategy"]) == {"'=mine"}
