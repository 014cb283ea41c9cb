"""Real compilation from an empty cache, in processes of their own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import resource, sys, twopass
from twopass.two_pass.compiler import warm_up
from twopass_strategies import AOGL
panel = twopass.simulate_panel(n_assets=12, n_months=120, n_instruments=3, n_characteristics=5)[0]
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
total = float(abs(twopass.fit(panel, "aogl").nu).sum())
print(not warm_up.missing_modules(AOGL()._kernels()), total)
"""


def run(folder, disk, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), **variables}
    command = [sys.executable, "-B", "-c", SCRIPT, disk]
    stored, total = subprocess.check_output(command, env=environment, text=True).split()
    return stored == "True", float(total)


def test_a_full_disk_a_plain_processor_or_a_disabled_jit_gives_the_same_fit(tmp_path):
    stored, total = run(tmp_path / "a", "free")
    assert stored
    assert run(tmp_path / "b", "full") == (False, total)
    assert run(tmp_path / "a", "free", NUMBA_CPU_NAME="generic") == (True, pytest.approx(total))
    assert run(tmp_path / "c", "free", NUMBA_DISABLE_JIT="1") == (True, total)
