import contextlib
import io
import os
import subprocess
import sys
import warnings
from unittest import mock

import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import twopass
from tests.helpers import cli
from tests.scoring import toys
from twopass.cli import app, main

CAMPAIGN = """panel = "panel.zarr"
strategies = ["time-invariant", { name = "bic é", use = "aogl", criterion = "bic" }]
[splits.s]
test = ["2003-01", "2004-12"]
"""


@contextlib.contextmanager
def as_a_command():
    """Run in this process, which spares a start-up, and undo what a command sets for good."""
    with (
        warnings.catch_warnings(),
        mock.patch.dict(os.environ),
        mock.patch("twopass.cli._log"),
        mock.patch("twopass.cli.base._log"),
        mock.patch("twopass.interrupts.install"),
        mock.patch("sys.excepthook", sys.excepthook),
    ):
        yield


def invoke(*arguments):
    with as_a_command():
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_help_imports_neither_numba_nor_dask():
    command = [sys.executable, "-X", "importtime", "-m", "twopass", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not imported & {"numba", "dask", "distributed", "xarray"}
    assert cli("--version").stdout == f"twopass {twopass.__version__}\n"


@pytest.mark.parametrize("name", get_command(app).commands)
def test_every_command_has_help_with_an_example(name):
    text = CliRunner().invoke(app, [name, "--help"]).output
    assert f"twopass {name}" in text.partition("Example:")[2]
    assert "--quiet" in text and "--verbose" in text


def test_run_resume_and_info(store, tmp_path):
    (tmp_path / "c.toml").write_bytes(CAMPAIGN.replace("\n", "\r\n").encode("utf-16"))
    arguments = (
        "run",
        tmp_path / "c.toml",
        "--out",
        tmp_path / "run",
        "--workers",
        1,
        "--no-report",
    )
    first = cli(*arguments, "--quiet", cwd="/")
    assert (first.returncode, first.stderr) == (0, "")
    assert "bic é" in first.stdout and "The data are simulated" in first.stdout
    second = cli(*arguments)
    assert second.stdout == first.stdout
    assert "Reused 2 of 2 fits" in second.stderr and "Scoring: 100%" in second.stderr
    assert not set(second.stderr + second.stdout) & {"\x1b", "\r"}
    info = cli("info", store).stdout
    assert "180, 1990-01 to 2004-12" in info
    assert twopass.open_run(tmp_path / "run").manifest["data"]["fingerprint"] in info


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("strategies", "stratgies", "unknown key 'stratgies'. Did you mean 'strategies'?"),
        ("test =", "tset =", "unknown key 'splits.s.tset'. Did you mean 'test'?"),
        ('"aogl"', '"aolg"', "Did you mean 'aogl'?"),
        ("2004-12", "2014-12", "outside the panel"),
        ("panel.zarr", "nothing.zarr", "no panel store"),
        ('"panel.zarr"', '"C:\\Users\\me"', "single quotes"),
    ],
)
def test_bad_input_gets_one_line(store, tmp_path, capsys, old, new, message):
    (tmp_path / "c.toml").write_text(CAMPAIGN.replace(old, new), encoding="utf-8")
    arguments = ["twopass", "run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "run")]
    with as_a_command(), mock.patch("sys.argv", arguments), pytest.raises(SystemExit) as ending:
        main()
    out, err = capsys.readouterr()
    assert (ending.value.code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not (tmp_path / "run").exists()


def test_a_failed_cell_exits_with_1_after_the_rest_finish(store, tmp_path):
    (tmp_path / "c.toml").write_text(
        CAMPAIGN.replace('criterion = "bic"', "min_months = 999"), encoding="utf-8"
    )
    done = cli(
        "run", tmp_path / "c.toml", "--out", tmp_path / "run", "--workers", 1, "--no-report", "-q"
    )
    assert done.returncode == 1
    assert "time-invariant" in done.stdout
    assert "tracebacks/1.txt" in done.stderr and "Traceback" not in done.stderr


def test_forecast(panel, tmp_path):
    panel["returns"].values[-1] = panel["factors"].values[-1] = float("nan")
    twopass.save_panel(panel, tmp_path / "p.zarr")
    arguments = (
        "forecast",
        tmp_path / "p.zarr",
        "--strategy",
        "hybrid",
        "--option",
        "shrinkage=0.5",
    )
    table = pd.read_csv(io.StringIO(cli(*arguments, "--factors", "f2").stdout))
    wanted = twopass.forecast(panel, {"use": "hybrid", "shrinkage": 0.5}, model={"factors": ["f2"]})
    pd.testing.assert_frame_equal(table, wanted, check_dtype=False)
    (tmp_path / "next.csv").write_text("mine")
    assert "--overwrite" in cli(*arguments, "--out", tmp_path / "next.csv").stderr
    assert (tmp_path / "next.csv").read_text() == "mine"


def test_forecast_prints_its_warnings(panel, tmp_path):
    panel["returns"].values[-1] = panel["factors"].values[-1] = float("nan")
    twopass.save_panel(panel, tmp_path / "p.zarr")
    wild = ["--strategy", f"{toys.__file__}:Linear", "--option", "slope=40.0"]
    done = invoke("forecast", tmp_path / "p.zarr", *wild)
    assert "Warning: " in done.stderr and "10%" in done.stderr
    assert done.stdout.startswith("time,")


def test_compare_and_export(tmp_path):
    run = toys.rich_run()
    arguments = "compare", run.folder, "--strategy", "steep", "--out", tmp_path
    assert "The historical mean beats steep" in invoke(*arguments).stdout
    assert set(pd.read_csv(tmp_path / "comparisons.csv")["against"]) == {"steep", "historical-mean"}
    with pytest.raises(twopass.StorageError, match="--overwrite"):
        invoke(*arguments)
    with pytest.raises(twopass.StorageError, match="holds a run"):
        invoke("compare", run.folder, "--out", run.folder, "--overwrite")
    invoke("export", run.folder, "--split", "late", "--out", tmp_path / "late.parquet")
    assert set(pd.read_parquet(tmp_path / "late.parquet")["split"]) == {"late"}


def test_run_prints_a_template_and_otherwise_needs_a_campaign():
    assert invoke("run", "--template").stdout == twopass.recipe_template("campaign")
    with pytest.raises(twopass.SettingsError, match="Give a campaign and --out"):
        invoke("run", "campaign.toml")


def test_the_library_prints_nothing(panel, capfd):
    twopass.backtest(panel, ["aogl", "hybrid"], {"s": {"test": ["2002-01", "2004-12"]}})
    assert tuple(capfd.readouterr()) == ("", "")
