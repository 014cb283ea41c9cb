"""The key of the kernels' cache changes with all that can change their machine code."""

import importlib.metadata
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import twopass
from twopass.two_pass.compiler import cache
from twopass.two_pass.kernels import entries

PACKAGE = Path(twopass.__file__).parent

# Compiles the smallest module, imports the others, and lists the files of twopass that this took.
LIST_IMPORTS = """
import importlib, sys
from twopass.two_pass.compiler import build, native
from twopass.two_pass.kernels import entries
for entry in vars(entries).values():
    if isinstance(entry, native.Entry):
        importlib.import_module(entry.module)
assert build.compile_module("twopass.two_pass.kernels.dense")
for name, module in sys.modules.items():
    if name.partition(".")[0] == "twopass":
        print(module.__file__)
"""


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the package, which the cache takes for its own."""
    shutil.copytree(PACKAGE, tmp_path / "twopass", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "twopass")
    monkeypatch.setattr(cache, "key", cache.key.__wrapped__)
    return tmp_path / "twopass"


def key_after_import():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "_SOURCES_AT_IMPORT", cache._hash_sources())
        return cache.key()


def test_an_edit_to_any_file_that_compiling_imports_changes_the_key(copy):
    listing = subprocess.check_output([sys.executable, "-c", LIST_IMPORTS], text=True)
    files = [Path(line).relative_to(PACKAGE) for line in listing.splitlines()]
    assert {"status.py", "newton.py", "numba_internals.py"} <= {file.name for file in files}
    keys = {key_after_import()}
    assert keys == {cache.key()}  # where the package lies does not matter
    for file in files:
        with (copy / file).open("a") as source:
            source.write("EDITED = True\n")
        key = key_after_import()
        assert key not in keys, file
        keys.add(key)


@pytest.mark.parametrize("library", ["numba", "llvmlite"])
def test_another_version_of_the_compiler_changes_the_key(library, monkeypatch):
    before = cache.key()
    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: "99" if name == library else version(name)
    )
    assert cache.key.__wrapped__() != before


def test_sources_that_have_moved_are_an_error(copy):
    (copy / "two_pass" / "kernels").rename(copy / "two_pass" / "loops")
    with pytest.raises(twopass.StrategyError, match="no file matches .*kernels"):
        key_after_import()


def test_sources_edited_since_the_import_are_not_compiled_under_the_old_key(copy, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(copy / "cache"))
    monkeypatch.setattr("twopass.two_pass.compiler.native._loaded", {})
    (copy / "contract" / "status.py").write_text("")
    with pytest.raises(twopass.StrategyError, match="Restart Python"):
        entries.fit_assets.address()
    assert not (copy / "cache").exists()
