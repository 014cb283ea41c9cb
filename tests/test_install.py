"""The wheel, built from the source package, in a new environment outside the checkout."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow

NOBODY = 65534
CAMPAIGN = """panel = "p.zarr"
strategies = ["historical-mean", "own_mean.py:OwnMean"]
[splits.s]
test = ["2015-01", "2019-12"]
"""


def interpreter_that_anyone_can_run():
    """Root's own Python may lie in a folder that is closed to other users."""
    for python in (sys.executable, "/usr/bin/python3"):
        check = [python, "-c", "import sys; assert sys.version_info >= (3, 11)"]
        real = Path(python).resolve()
        is_open = os.geteuid() or all(folder.stat().st_mode & 0o001 for folder in real.parents)
        if real.exists() and is_open and subprocess.run(check).returncode == 0:
            return python
    raise AssertionError("No Python 3.11 here is open to a user who is not root.")


def test_the_wheel_works_for_a_user_who_can_write_only_to_the_working_folder():
    with tempfile.TemporaryDirectory(prefix="twopass été ") as scratch:
        top = Path(scratch)
        environment, home, work = top / "env", top / "home", top / "travail à faire"
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir", top / "dist", ROOT],
            check=True,
            capture_output=True,
        )
        (wheel,) = (top / "dist").glob("*.whl")
        subprocess.run(
            [interpreter_that_anyone_can_run(), "-m", "venv", "--without-pip", environment],
            check=True,
        )
        python = environment / "bin" / "python"
        subprocess.run(
            [sys.executable, "-m", "pip", "--python", python, "install", "-q", wheel], check=True
        )
        for folder in (home, work):
            folder.mkdir()
        shutil.copy(ROOT / "experiments" / "examples" / "own_mean.py", work)
        (work / "c.toml").write_text(CAMPAIGN)
        top.chmod(0o755)
        work.chmod(0o777)
        subprocess.run(["chmod", "-R", "a-w", environment, home], check=True)
        user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}

        def run(*arguments):
            variables = {
                "HOME": str(home),
                "PATH": os.defpath,
                "LANG": "C.UTF-8",
                "TMPDIR": str(work),
            }
            done = subprocess.run(
                arguments, cwd=work, env=variables, capture_output=True, text=True, **user
            )
            assert (done.returncode, done.stderr) == (0, "")
            return done.stdout

        twopass = environment / "bin" / "twopass"
        assert "simulated" in run(twopass, "demo", "--quiet")
        assert (work / "runs" / "demo" / "report.html").stat().st_size > 100_000
        run(python, "-c", "import twopass as t; t.save_panel(t.simulate_panel()[0], 'p.zarr')")
        assert "OwnMean" in run(
            twopass, "run", "c.toml", "--out", "é", "--workers", "2", "--no-report", "-q"
        )
        installed = {
            path.name.partition("-")[0] for path in environment.glob("lib/*/site-packages/*-info")
        }
        assert "numba" in installed
        assert not installed & {
            "adelie",
            "cvxpy",
            "linearmodels",
            "pytest",
            "scikit_learn",
            "skglm",
        }
        assert len(list(environment.glob("lib/*/site-packages/twopass*/py.typed"))) == 2
        subprocess.run(["chmod", "-R", "u+w", top], check=True)
