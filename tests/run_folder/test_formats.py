"""A store and a run folder of format 1 must open, whole, in every release."""

import json
import shutil

import numpy as np
import pytest

import twopass
from tests.helpers import FIXTURES

FOLDER = FIXTURES / "format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_the_store_opens():
    panel = twopass.open_panel(FOLDER / "panel.zarr")
    assert {name: float(values.sum()) for name, values in panel.items()} == pytest.approx(
        EXPECTED["sums"]
    )
    assert list(panel["asset"].values) == EXPECTED["assets"]
    assert EXPECTED["fingerprint"] in twopass.describe_panel(FOLDER / "panel.zarr")


def test_the_run_opens_and_gives_a_report(tmp_path):
    run = twopass.open_run(shutil.copytree(FOLDER / "run", tmp_path / "run"))
    for name, columns in EXPECTED["columns"].items():
        assert set(columns) <= set(run.tables[name].columns)
    np.testing.assert_allclose(run.metrics["rmspe"], EXPECTED["rmspe"])
    assert float(run.forecasts.sum()) == pytest.approx(EXPECTED["forecasts"])
    np.testing.assert_allclose(run.fit("aogl").Lambda, EXPECTED["Lambda"])
    assert float(run.fit("aogl").coefficients.sum()) == pytest.approx(EXPECTED["coefficients"])
    np.testing.assert_allclose(run.fit("fama-macbeth").arrays["slopes"], EXPECTED["slopes"])
    twopass.write_report(tmp_path / "run")
    assert "fama-macbeth" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_a_run_of_release_1_1_opens_whole_and_gives_a_report(tmp_path):
    folder = FIXTURES / "release-1.1"
    expected = json.loads((folder / "expected.json").read_text())
    run = twopass.open_run(shutil.copytree(folder / "run", tmp_path / "run"))
    for name, table in expected["tables"].items():
        assert len(run.tables[name]) == table["rows"], name
        assert set(table["columns"]) <= set(run.tables[name].columns), name
    scores = run.tables["stock_scores"]["r2_cross_section"]
    np.testing.assert_allclose(scores, expected["r2_cross_section"])
    assert float(run.forecasts.sum()) == pytest.approx(expected["forecasts"])
    constant = run.fit("constant")
    np.testing.assert_allclose(constant.corrected_estimates["estimate"], expected["nu_corrected"])
    assert list(constant.diagnostics["trust"]) == expected["diagnostics"]
    np.testing.assert_allclose(run.fit("aogl").Lambda, expected["Lambda"])
    np.testing.assert_allclose(run.fit("tuned").arrays["Gamma"], expected["Gamma"])
    assert len(run.fit("tuned").tables["choices"]) == 2
    assert run.manifest["data"]["fingerprint"] in twopass.describe_panel(folder / "panel.zarr")
    twopass.write_report(tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "Tests of the model itself" in page and "the candidate that won" in page


def test_a_store_and_a_run_of_release_1_2_open_whole():
    folder = FIXTURES / "release-1.2"
    expected = json.loads((folder / "expected.json").read_text())
    panel = twopass.open_panel(folder / "panel.zarr")
    sums = {name: float(values.sum()) for name, values in panel.items()}
    assert sums == pytest.approx(expected["sums"])
    assert list(panel["category"].attrs["labels"]) == expected["categories"]

    run = twopass.open_run(folder / "run")
    for name, table in expected["tables"].items():
        assert len(run.tables[name]) == table["rows"], name
        assert set(table["columns"]) <= set(run.tables[name].columns), name
    np.testing.assert_allclose(run.tables["trading_scores"]["net_sharpe"], expected["net_sharpe"])
    np.testing.assert_allclose(run.tables["hit_rate"]["hit_rate"], expected["hit_rate"])
    assert float(abs(run.weights).sum()) == pytest.approx(expected["weights"])
    assert float(run.forecasts.sum()) == pytest.approx(expected["forecasts"])
    np.testing.assert_allclose(run.fit("fama-macbeth").arrays["slopes"], expected["slopes"])
    for name, size in expected["additive"].items():
        assert float(abs(run.fit("additive").arrays[name]).sum()) == pytest.approx(size), name
    terms = twopass.explain(
        run, "additive", asset="a01", time="1997-12", panel=folder / "panel.zarr"
    )
    forecast = run.forecasts.sel(strategy="additive", asset="a01", time="1997-12")
    assert terms["effect"].sum() == pytest.approx(float(forecast.sum()))
