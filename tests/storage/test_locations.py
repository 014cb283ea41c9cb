"""Names, deletes and writes, on a disk and behind a URL."""

import errno
import os
import pickle
from pathlib import Path

import pytest

import twopass
from tests.storage.faults import contents
from twopass.storage import AccessError, Location, disk_backend
from twopass.storage.fsspec_backend import FsspecBackend


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?", "run[0-9]", "run", "**"])
def test_a_name_is_never_a_pattern(root, name):
    neighbours = {"run1/a": b"1", "run1/b/c": b"2", "run.txt": b"3"}
    root.write_files(neighbours | {f"{name}/a": b"4", f"{name}/b/*": b"5"})
    (root / name).move_to(root / f"{name}-moved")
    assert contents(root / f"{name}-moved") == {"a": b"4", "b/*": b"5"}
    (root / f"{name}-moved").remove()
    assert contents(root) == neighbours


@pytest.mark.parametrize("name", ["../beside", "a/../../beside", "/beside", ""])
def test_a_name_cannot_lead_out_of_its_folder(root, name):
    (root / "beside").write("mine")
    with pytest.raises(twopass.StorageError, match="inside"):
        (root / "run").remove_files([name])
    assert (root / "beside").read() == b"mine"


def test_a_delete_follows_no_link(tmp_path):
    root = Location.of(tmp_path)
    root.write_files({"data/0.0": b"mine", "run/0.0": b""})
    (tmp_path / "run" / "inner").symlink_to(tmp_path / "data")
    (tmp_path / "run" / "broken").symlink_to(tmp_path / "nowhere")
    (tmp_path / "link").symlink_to(tmp_path / "data")
    (root / "link").remove()
    (root / "run").remove()
    assert root.names() == ["data"] and contents(root) == {"data/0.0": b"mine"}


@pytest.mark.parametrize("root", ["url"], indirect=True)
@pytest.mark.parametrize("name", ["run", "run/a/b"])
def test_a_delete_that_did_not_happen_is_an_error(root, name, monkeypatch):
    (root / "run/a/b").write("")
    monkeypatch.setattr(FsspecBackend, "delete", lambda *arguments: None)
    with pytest.raises(AccessError, match="b is still there"):
        (root / name).remove()


def test_what_is_absent(root):
    absent = root / "nothing"
    assert (absent.exists(), absent.names(), absent.read_if_present()) == (False, [], None)
    absent.remove()
    with pytest.raises(FileNotFoundError) as caught:
        absent.read()
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), twopass.StorageError)


def test_a_file_that_windows_holds_open_is_replaced_once_it_is_closed(tmp_path, monkeypatch):
    refusals, replace = [3], Path.replace

    def as_on_windows(path, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    file = Location.of(tmp_path / "metrics.csv")
    file.write("first")
    refusals[0] = 1000
    monkeypatch.setattr(disk_backend, "_PATIENCE_SECONDS", 0.02)
    with pytest.raises(AccessError, match="metrics.csv: Access is denied"):
        file.write("second")
    assert contents(file.parent) == {"metrics.csv": b"first"}


def test_nothing_needs_hard_links(panel, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    for _ in range(2):
        twopass.save_panel(panel, tmp_path / "p.zarr", overwrite=True)
    run = twopass.backtest(tmp_path / "p.zarr", "historical-mean", {"s": {"test": ["2004-01"] * 2}})
    assert run.failures.empty and run.forecasts.notnull().any()
