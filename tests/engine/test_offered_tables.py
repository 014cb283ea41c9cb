"""The tables that a stranger's strategy offers of its fit."""

import numpy as np
import pandas as pd
import pytest

import twopass
from tests.helpers import SPLIT, words

SPLITS = {"s": SPLIT | {"refit_every": 12}}
MEANS = twopass.FitTable(
    name="means",
    description="Each asset's own mean.",
    columns={"asset": "text", "mean": "return"},
    rows=lambda fit: {"asset": "=" + fit.assets, "mean": fit.fitted["mean"]},
)
LENGTHS = twopass.FitTable(
    name="lengths",
    description="The length of each window.",
    columns={"months": "count", "refits": "count", "tested": "count"},
    rows=lambda fit: [(len(fit.window.time), len(fit.refits), len(fit.test_time))],
    every_refit=True,
)


def offering(*tables):
    class Mean(twopass.PerAssetStrategy):
        def fit(self, block, shared):
            return {"mean": np.nanmean(block.returns, axis=0)}

        def forecast(self, month, fitted, shared):
            return fitted["mean"]

        def offered_tables(self):
            return tables

    return Mean()


def table(name="mine", columns=None, rows=lambda fit: [(1.0,)]):
    return twopass.FitTable(name=name, description="", columns=columns or {"x": "ratio"}, rows=rows)


def test_tables_reach_the_fit_and_the_folder_and_leave_with_their_strategy(panel, tmp_path):
    strategy = offering(MEANS, LENGTHS, table("selection"))
    twopass.backtest(panel, [strategy, "historical-mean"], SPLITS, out=tmp_path, report=False)
    run = twopass.open_run(tmp_path)
    rows = run.tables["lengths"][["train_end", "months", "refits", "tested"]].values.tolist()
    assert rows == [["2002-12", 156, 1, 12], ["2003-12", 168, 2, 12]]
    assert run.manifest["tables"]["means"]["units"]["mean"] == "return"
    assert "'=a01" in (tmp_path / "means.csv").read_text()
    np.testing.assert_array_equal(run.selection["x"], [1, 1, np.nan, np.nan])
    alone = twopass.fit(panel.sel(time=slice("2003-12")), strategy)
    pd.testing.assert_frame_equal(
        run.fit("Mean").tables["means"], alone.tables["means"], check_dtype=False
    )
    np.testing.assert_array_equal(alone.tables["means"]["mean"], alone.arrays["mean"])
    assert list(run.fit("Mean", train_end="2002-12").tables) == ["lengths"]
    later = twopass.backtest(panel, "historical-mean", SPLITS, out=tmp_path, report=False)
    assert "means" not in later.tables and not (tmp_path / "means.csv").exists()
    assert len(twopass.open_run(next((tmp_path / "earlier").iterdir())).tables["means"]) == 30


def test_a_heading_stays_text_and_notes_reach_the_summary(panel):
    notes = table("fit_notes", {"note": "text"}, lambda fit: [("It left c2 out.",)])
    run = twopass.backtest(panel, offering(table(columns={"=x": "ratio"}), notes), SPLITS)
    assert list(run.tables["mine"]["=x"]) == [1.0] and "Mean: It left c2 out." in words(
        run.summary()
    )


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (table(rows=lambda fit: fit.shared["nothing"]), "KeyError"),
        (table(rows=lambda fit: {"y": [1.0]}), r"declares the columns \['x'\], but gives \['y'\]"),
        (table(columns={"x": "count"}, rows=lambda fit: [(1.5,)]), "not int64"),
    ],
)
def test_a_broken_table_costs_only_itself(panel, broken, message):
    with pytest.warns(twopass.TwopassWarning, match=f"table mine is left out.*{message}"):
        run = twopass.backtest(panel, offering(broken, LENGTHS), {"s": SPLIT})
    assert run.failures.empty and run.tables["mine"].empty and len(run.tables["lengths"]) == 1
    assert not twopass.check_strategy(offering(broken), raise_on_failure=False)["passed"].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [table("../x")], "also its file's"),
        (lambda: [table(columns={"model": "text"})], "twopass adds it"),
        (lambda: [table("metrics")], "twopass has another of that name"),
        (lambda: [table("estimates")], "twopass has another of that name"),
        (lambda: [table(), table(columns={"x": "percent"})], "has 'ratio' already"),
    ],
)
def test_a_bad_declaration_is_refused_before_any_fit(panel, tmp_path, make, message):
    with pytest.raises(twopass.StrategyError, match=message):
        twopass.backtest(panel, offering(*make()), {"s": SPLIT}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
