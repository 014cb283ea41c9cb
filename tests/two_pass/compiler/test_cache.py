"""No state of the cache of compiled kernels fails a fit."""

import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from twopass.two_pass.compiler import build, native, warm_up
from twopass.two_pass.kernels import entries
from twopass.two_pass.model import factor_means

FOR_OLS = [entries.fit_assets, entries.add_assets]
ALL = [entries.walk, entries.fill_table, *FOR_OLS]


def lasso():
    rng = np.random.default_rng(0)
    terms = np.c_[np.ones(80), rng.standard_normal((80, 2))]
    return factor_means.adaptive_lasso(terms[:, 1:2] + rng.standard_normal((80, 1)), terms)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, a process that has loaded nothing, and a compiler that takes no time."""
    warm_up.compile_kernels(ALL)
    wanted = lasso()
    compiled = []
    codes = {entry.module: native.machine_code(entry.module) for entry in ALL}
    monkeypatch.setattr(build, "compile_module", lambda name: compiled.append(name) or codes[name])
    monkeypatch.setattr(warm_up, "_cores", lambda: 1)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def fit_in_a_new_process():
        monkeypatch.setattr(native, "_loaded", {})
        compiled.clear()
        np.testing.assert_array_equal(lasso(), wanted)
        return sorted(module.rpartition(".")[2] for module in compiled)

    assert fit_in_a_new_process() == ["block", "path"]
    return fit_in_a_new_process


def test_what_is_stored_is_not_compiled_again(cache):
    assert cache() == []
    assert warm_up.missing_modules(FOR_OLS)
    warm_up.compile_kernels(FOR_OLS)
    assert not warm_up.missing_modules(FOR_OLS)
    assert warm_up.missing_modules(ALL)
    warm_up.compile_kernels(ALL)
    assert not warm_up.missing_modules(ALL)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
)
def test_a_damaged_file_is_replaced(cache, tmp_path, damage):
    (path,) = tmp_path.rglob("path-*")
    path.write_bytes(damage(path.read_bytes()))
    assert cache() == ["path"]
    assert cache() == []


def test_a_folder_that_cannot_be_written(cache, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert cache() == cache() == ["block", "path"]


def test_a_full_disk_is_left_without_half_files(cache, tmp_path, monkeypatch):
    def write_a_little(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "full"))
    monkeypatch.setattr(Path, "write_bytes", write_a_little)
    assert cache() == cache() == ["block", "path"]
    assert not list((tmp_path / "full" / "twopass").iterdir())


def test_a_read_only_install_uses_the_users_cache(cache, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setattr(
        "twopass.two_pass.compiler.cache._BESIDE_SOURCES", tmp_path / "file" / "cache"
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert cache() == ["block", "path"]
    assert cache() == []


def test_stored_kernels_run_without_numba_or_scipy():
    warm_up.compile_kernels(ALL)
    script = (
        "import sys, numpy as np; from twopass.two_pass.model.factor_means import adaptive_lasso;"
        "adaptive_lasso(np.eye(9)[:, :1], np.c_[np.ones(9), np.arange(9)]);"
        "sys.exit(len({'numba', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
