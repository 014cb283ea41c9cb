"""The diagnostics on workers, and their studies at a trial size."""

import subprocess
import sys

import pandas as pd
import pytest

import twopass
from tests.helpers import ROOT, small_panel

pytestmark = pytest.mark.slow


def run(module, *arguments):
    command = [sys.executable, "-m", f"experiments.{module}", "--quick", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_study_of_size_power_and_coverage(tmp_path):
    run("studies.diagnostics", "--out", tmp_path, "--workers", 1)
    size, power, count = (pd.read_csv(tmp_path / f"{n}.csv") for n in ("size", "power", "count"))
    assert (size["results"] == 1).all()
    assert 85 < size["covers_corrected"].mean() <= 100
    assert power["rejects"].mean() > size["rejects"].mean()
    assert count["right_count"].iloc[0] == 100


def test_the_study_of_short_windows_lies_on_both_sides_of_the_rule(tmp_path):
    run("studies.short_windows", "--out", tmp_path, "--workers", 1)
    labels = pd.read_csv(tmp_path / "short_windows.csv").groupby(["what", "instruments"])["label"]
    assert list(labels.agg(set)) == [{"valid", "approximate"}] * 7


def test_no_test_rejects_a_true_model_outright(tmp_path):
    run("studies.classic_tests", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "classic_tests.csv", index_col="model")
    assert (table[["J", "no-arbitrage", "no-arbitrage-robust"]].loc["five-factor"] > 0.001).all()


def test_the_benchmark():
    assert "times as long" in run("benchmarks.diagnostics")


def test_workers_give_the_same_diagnostics():
    panel = small_panel()
    alone = twopass.fit(panel, "gos")
    with twopass.cluster(workers=2):
        spread = twopass.fit(panel, "gos", chunk_size=7)
    for name in ("diagnostics", "omitted_factors", "corrected_estimates"):
        pd.testing.assert_frame_equal(getattr(alone, name), getattr(spread, name), rtol=1e-8)
