"""One writer at a time, with `flock`, without it, and behind a URL."""

import errno
import fcntl
import json
import os
import pickle
import socket
import time

import pytest
import xarray as xr

import twopass
from tests.storage.faults import contents
from twopass.storage import Location, access, lock, locked
from twopass.storage.datasets import write_labelled


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def folder_without_flock(request, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)
    return Location.of(tmp_path)


def claim(folder, age=0.0, **holder):
    """Put another's claim in the folder."""
    then = time.time() - age
    text = json.dumps({"host": "other", "pid": 1, "id": "theirs", "renewed": then} | holder)
    (folder / ".lock").write(text)
    if folder.is_local:
        os.utime((folder / ".lock").url, (then, then))
    return text.encode()


def is_free(folder):
    try:
        with locked(folder):
            return True
    except twopass.StorageError as error:
        assert "in use" in str(error)
        return False


def test_a_second_writer_is_refused_until_the_first_ends(root):
    with pytest.raises(ZeroDivisionError), locked(root):
        assert not is_free(root)
        (root / "a").write("1")
        raise ZeroDivisionError
    assert is_free(root) and root.names() == ["a"]


def test_a_claim_holds_until_it_lapses(root):
    claim(root, age=80)
    assert not is_free(root)
    claim(root, age=100)
    assert is_free(root)
    (root / ".lock").write("{cut short")
    assert is_free(root)


def test_flock_shows_at_once_that_a_holder_on_another_node_died(tmp_path):
    claim(Location.of(tmp_path), flock=True)
    assert is_free(Location.of(tmp_path))


def test_without_flock_a_dead_holder_lapses(folder_without_flock):
    folder = folder_without_flock
    with locked(folder):
        assert not is_free(folder)
    claim(folder, flock=True)
    assert not is_free(folder)
    claim(folder, age=100)
    assert is_free(folder)
    claim(folder, host=socket.gethostname(), pid=2**22 + 1)
    assert is_free(folder)


@pytest.mark.parametrize(
    "holder",
    [{"pid": os.getpid()}, {"pid": 2**22 + 1, "pid_namespace": "another"}],
    ids=["same", "unused"],
)
def test_another_container_with_our_host_name_holds_until_it_lapses(root, holder):
    claim(root, host=socket.gethostname(), **holder)
    assert not is_free(root)
    claim(root, age=100, host=socket.gethostname(), **holder)
    assert is_free(root)


def test_our_own_claim_that_could_not_be_deleted_does_not_block_us(folder_without_flock):
    with locked(folder_without_flock):
        left = (folder_without_flock / ".lock").read()
    (folder_without_flock / ".lock").write(left)
    assert is_free(folder_without_flock)


def test_a_claim_is_renewed(root, monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.01)
    with locked(root):
        stamp = lambda: access.read_tagged((root / ".lock").url)  # noqa: E731
        first = stamp()
        while stamp() == first:
            time.sleep(0.01)
        (root / "a").write("")


def test_a_holder_that_lost_its_lock_changes_nothing(root, monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.01)
    with pytest.raises(twopass.StorageError, match="lock on .* was lost"), locked(root):
        (root / "a").write("theirs")
        on_a_worker = pickle.loads(pickle.dumps(root))
        monkeypatch.setattr(lock._Lease, "_renew", lambda lease: None)  # suspended
        time.sleep(0.03)
        theirs = contents(root) | {".lock": claim(root)}
        monkeypatch.undo()
        for change in (
            lambda: (root / "a").write("mine"),
            lambda: (Location(root.url) / "b").write("mine"),
            lambda: (root / "a").remove(),
            lambda: (root / "a").move_to(root / "b"),
            lambda: write_labelled(xr.Dataset({"ones": ("time", [1.0, 1.0])}), root / "z"),
        ):
            with pytest.raises(twopass.StorageError, match="was lost"):
                change()
        time.sleep(0.03)  # for the renewals
    with pytest.raises(twopass.StorageError, match="was lost"):
        (on_a_worker / "a").write("mine")
    assert contents(root) == theirs


def test_a_worker_writes_only_while_its_run_holds_the_lock(root):
    with locked(root):
        on_a_worker = pickle.loads(pickle.dumps(root / "a"))
        on_a_worker.write("in time")
    with locked(root), pytest.raises(twopass.StorageError, match="was lost"):
        on_a_worker.write("left over from the run before")
    assert (root / "a").read() == b"in time"
