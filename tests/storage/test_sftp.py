"""Stores and run folders on an SFTP server of our own, on loopback."""

import asyncio
import json
import threading
import traceback

import fsspec
import pytest

import twopass
from tests.helpers import SPLIT, assert_same_results, cli
from twopass.contract.inputs import UrlPath
from twopass.storage import Location, locked, sftp_backend

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

PASSWORD = "hunter2"
ONLY_PASSWORDS = {"look_for_keys": False, "allow_agent": False}


@pytest.fixture
def served(tmp_path):
    (tmp_path / "served").mkdir()
    return tmp_path / "served"


@pytest.fixture
def url(served, tmp_path, monkeypatch):
    """The URL of a new server, whose root is the folder `served`."""
    import asyncssh

    connections = []

    class Server(asyncssh.SSHServer):
        def connection_made(self, connection):
            connections.append(connection)

        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return password == PASSWORD

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            port=0,
            server_factory=Server,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, bytes(served)),
        )

    async def close():
        for opened in (server, *connections):
            opened.close()
        for opened in (*connections, server):
            await opened.wait_closed()

    monkeypatch.setitem(fsspec.config.conf, "sftp", ONLY_PASSWORDS)
    monkeypatch.setenv("FSSPEC_SFTP", json.dumps(ONLY_PASSWORDS))  # for workers
    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(listen())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield f"sftp://ann:{PASSWORD}@127.0.0.1:{server.get_port()}"
    disconnect()
    asyncio.run_coroutine_threadsafe(close(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def disconnect():
    for connection in sftp_backend._connections.values():
        connection.client.close()


def test_a_campaign_on_workers(url, served, panel, tmp_path):
    store = f"{url}/deep/down/p.zarr"
    twopass.save_panel(panel.isel(asset=slice(3)), store)
    opened = twopass.open_panel(store)
    twopass.save_panel(panel, store, chunk_size=16, overwrite=True)
    with pytest.raises(twopass.StorageError, match="has changed"):
        opened.load()
    disconnect()
    assert twopass.open_panel(store).equals(panel)
    assert not [*served.rglob(".first-*"), *served.rglob(".incoming-*")]

    campaign = (
        f'panel = "{store}"\nstrategies = ["fama-macbeth"]\nsplits.s.test = ["2003-01", "2004-12"]'
    )
    (tmp_path / "c.toml").write_text(campaign)
    done = cli("run", tmp_path / "c.toml", "--out", f"{url}/run", "--workers", 2)
    assert done.returncode == 0 and PASSWORD not in done.stdout + done.stderr, done.stderr
    expected = twopass.backtest(panel, ["fama-macbeth"], {"s": SPLIT})
    assert_same_results(twopass.open_run(f"{url}/run"), expected)
    files = [path for path in served.rglob("*") if path.is_file()]
    assert served / "run/report.html" in files
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]


def test_a_write_that_breaks_off_leaves_the_old_file(url, served, monkeypatch):
    def fail(file, content):
        raise OSError("No space left")

    file = Location.of(f"{url}/a")
    file.write(bytes(range(256)) * 1000)
    assert file.read() == UrlPath.of(file.url).read_bytes() == bytes(range(256)) * 1000
    file.write("old")
    monkeypatch.setattr("paramiko.SFTPFile.write", fail)
    with pytest.raises(twopass.StorageError, match="No space left"):
        file.write("new")
    assert {path.name: path.read_text() for path in served.iterdir()} == {"a": "old"}


def test_a_delete_follows_no_link_and_reads_no_pattern(url, served):
    root = Location.of(url)
    root.write_files({"run1/0.0": b"mine", "run[1]/a/0.0": b""})
    (served / "run[1]" / "inner").symlink_to("../run1")
    (served / "link").symlink_to("run1")
    (root / "link").remove()
    (root / "run[1]").remove()
    assert root.names() == ["run1"] and root.files() == {"run1/0.0": 4}


def test_a_second_writer_and_a_wrong_password_are_refused(url):
    folder = Location.of(f"{url}/run")
    with locked(folder), pytest.raises(twopass.StorageError, match="in use"), locked(folder):
        pass
    wrong = "hunter3"
    with pytest.raises(twopass.StorageError, match="Authentication failed") as caught:
        twopass.open_panel(url.replace(PASSWORD, wrong))
    assert wrong not in "".join(traceback.format_exception(caught.value))
