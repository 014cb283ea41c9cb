"""Each experiment's quick mode."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import twopass
from experiments.studies import draws
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def run(*arguments):
    command = [sys.executable, "-m", *map(str, arguments), "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("study", "workers", "rows"),
    [
        ("single_asset", 1, 6),
        ("portfolio", 2, 4),
        ("empirical paper", 1, 5),
        ("empirical choices", 1, 17),
        ("empirical factor-means", 1, 13),
        ("rejection_rates", 1, 6),
        ("coverage", 1, 6),
        ("additive_bands", 1, 2),
        ("sharpe_tests", 1, 4),
        ("risk_model", 1, 5),
    ],
)
def test_studies(tmp_path, study, workers, rows):
    run(*f"experiments.studies.{study}".split(), "--out", tmp_path, "--workers", workers)
    header = [0, 1] if study in ("single_asset", "portfolio") else 0
    table = pd.read_csv(tmp_path / f"{study.split()[-1]}.csv", header=header, index_col=[0, 1])
    assert len(table) == rows
    assert table.select_dtypes("number").notna().any(axis=1).sum() >= rows - 1


def test_the_study_of_the_valid_label(tmp_path):
    run("experiments.studies.valid_label", "--out", tmp_path, "--workers", 1)
    table = pd.read_csv(tmp_path / "valid_label.csv")
    assert table["fits"].sum() == 16
    assert set(table["valid"]) == {True, False}


def test_the_study_of_the_verdict(tmp_path):
    run("experiments.studies.verdict_rule", "--out", tmp_path, "--workers", 1)
    assert [len(pd.read_csv(tmp_path / f"verdict_{n}.csv")) for n in ("size", "power")] == [54, 3]


def test_benchmarks():
    assert "twopass.fit, both passes" in run("experiments.benchmarks.speed", "--no-peers")
    assert "cvxpy's fastest solver" in run("experiments.benchmarks.optimiser")
    assert "Ten times the assets" in run("experiments.benchmarks.scale")
    rows = "--rows", "small", "workers", "time-left"
    assert "as fast as one" in run("experiments.benchmarks.waiting", *rows)


def test_the_benchmark_of_wide_panels():
    printed = run("experiments.benchmarks.wide")
    assert "360 refits" in printed and "CPU of the scheduler" in printed


def test_the_benchmark_of_additive():
    assert "of boosting's CPU" in run("experiments.benchmarks.additive", "--rows", "wide")


def test_the_benchmark_of_trading():
    assert "s more" in run("experiments.benchmarks.trading", "--rows", "time")


@pytest.mark.parametrize("strategy", ["gos", "time-invariant"])
def test_a_draw_from_a_stored_panel_keeps_its_residuals_but_for_their_sign(tmp_path, strategy):
    panel, _ = twopass.simulate_panel(n_assets=30, n_factors=4, n_characteristics=1, balanced=True)
    store = str(tmp_path / "panel.zarr")
    twopass.save_panel(panel.assign_coords(draws.REAL_MODEL), store)
    design = draws.Design(strategy, 30, 360, real=True)
    first, second = (draws.draw(design, seed, store)[0].returns for seed in (0, 1))
    flipped = (first != second).any(axis=1)
    assert 0.4 < flipped.mean() < 0.6
    assert np.std((first - second)[flipped] / 2) == pytest.approx(0.08, rel=0.1)
