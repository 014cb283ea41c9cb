"""Real compilation from an empty cache, in processes of their own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import resource, sys, twopass
from twopass.two_pass.kernels import warm_up
panel = twopass.simulate_panel(n_assets=12, n_months=120, n_instruments=3, n_characteristics=5)[0]
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
warm_up.compile_kernels(penalised=True)
print(warm_up.is_compiled(penalised=True), float(abs(twopass.fit(panel, "aogl").nu).sum()))
"""


def run(folder, disk, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), **variables}
    command = [sys.executable, "-B", "-c", SCRIPT, disk]
    stored, total = subprocess.check_output(command, env=environment, text=True).split()
    return stored == "True", float(total)


def test_a_full_disk_or_a_plain_processor_gives_the_same_fit(tmp_path):
    stored, total = run(tmp_path / "a", "free")
    assert stored
    assert run(tmp_path / "b", "full") == (False, total)
    assert run(tmp_path / "a", "free", NUMBA_CPU_NAME="generic") == (True, pytest.approx(total))
