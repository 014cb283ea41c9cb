"""Stores and run folders on S3, and what is said when it refuses or does not answer."""

import json
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest
import xarray as xr

import twopass
from tests.helpers import FIXTURES, SPLIT, assert_same_results, cli
from tests.processes import background
from tests.storage.faults import contents
from tests.storage.s3_server import moto, s3_at
from twopass.storage import Location, access, lock, locked, s3_backend

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

BUCKET = Location("s3://bucket")
CAMPAIGN = """panel = "s3://bucket/panel.zarr"
strategies = ["aogl", "fama-macbeth"]
[splits.s]
test = ["2003-01", "2004-12"]
"""
SUSPENDED = """
import sys
from twopass.storage import Location, lock

lock._RENEW_SECONDS = 0.1
folder = Location("s3://bucket/taken")
with lock.locked(folder):
    print("holding", flush=True)
    sys.stdin.readline()
    (folder / "metrics.csv").write("the first run's")
"""


@pytest.fixture(scope="module")
def s3():
    with moto() as client:
        yield client


def test_a_campaign_on_workers(s3, panel, tmp_path):
    store, out = "s3://bucket/panel.zarr", "s3://bucket/run"
    twopass.save_panel(panel.isel(asset=slice(3)), store)
    twopass.save_panel(panel, store, chunk_size=16, overwrite=True)
    assert twopass.open_panel(store).equals(panel)
    plain = xr.open_zarr(store, storage_options={"endpoint_url": s3.meta.endpoint_url})
    assert plain.equals(panel)
    (tmp_path / "c.toml").write_text(CAMPAIGN)
    done = cli("run", tmp_path / "c.toml", "--out", out, "--workers", 2)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    run = twopass.open_run(out)
    assert_same_results(run, twopass.backtest(panel, ["aogl", "fama-macbeth"], {"s": SPLIT}))
    assert run.fit("aogl").kept.any()
    assert not [name for name, text in contents(Location(out)).items() if b"made-up" in text]

    (BUCKET / "run/.lock").write(json.dumps({"host": "other", "pid": 1, "renewed": time.time()}))
    with pytest.raises(twopass.StorageError, match="in use"):
        twopass.run_campaign(tmp_path / "c.toml", out)
    (BUCKET / "run/.lock").write(json.dumps({"host": "other", "pid": 1, "renewed": 0}))
    again = twopass.run_campaign(tmp_path / "c.toml", out, report=False)
    assert again.manifest["work"]["reused"] == 2


def test_format_1_opens_whole(s3):
    folder = FIXTURES / "format-1"
    (BUCKET / "format-1").write_files(contents(Location.of(folder)))
    panel = twopass.open_panel("s3://bucket/format-1/panel.zarr")
    assert panel.identical(twopass.open_panel(folder / "panel.zarr"))
    run, on_disk = twopass.open_run("s3://bucket/format-1/run"), twopass.open_run(folder / "run")
    assert run.forecasts.equals(on_disk.forecasts)
    assert all(run.tables[name].equals(table) for name, table in on_disk.tables.items())
    assert run.fit("aogl").coefficients.equals(on_disk.fit("aogl").coefficients)


@pytest.mark.parametrize("name", ["a[1]", "a*", "a?", "a", "a1?versionId=1", "a::b#%20 é"])
def test_a_name_is_never_a_pattern(s3, panel, name):
    folder = BUCKET / f"names-{name.encode().hex()}"
    folder.write_files(neighbours := {"a1/returns/0.0": b"1", "a1/.zattrs": b"2", "a.txt": b"3"})
    for part in (panel, panel.isel(asset=slice(3))):
        twopass.save_panel(part, (folder / name).url, chunk_size=16, overwrite=True)
    assert twopass.open_panel((folder / name).url).equals(part)
    (folder / name).remove()
    assert contents(folder) == neighbours


def test_a_key_that_is_refused_inside_a_reply_of_200(s3):
    s3.create_bucket(Bucket="guarded")
    folder = Location("s3://guarded/run")
    folder.write_files({"a": "", "b": ""})
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
    policy = {"Version": "2012-10-17", "Statement": [rule | {"Resource": "arn:aws:s3:::guarded/*"}]}
    s3.put_bucket_policy(Bucket="guarded", Policy=json.dumps(policy))
    with pytest.raises(twopass.StorageError, match="Cannot delete.*access was refused for a"):
        folder.remove()


def test_more_files_than_one_reply_lists_or_one_request_deletes(s3):
    (BUCKET / "many").write_files(dict.fromkeys(map(str, range(1003)), ""))
    assert len((BUCKET / "many").names()) == 1003
    (BUCKET / "many").remove()
    assert not (BUCKET / "many").exists()


@pytest.mark.parametrize("lapsed", [False, True])
def test_of_writers_that_all_find_the_folder_free_one_gets_it(s3, lapsed, monkeypatch):
    folder = BUCKET / f"race-{lapsed}"
    if lapsed:
        (folder / ".lock").write(json.dumps({"host": "other", "renewed": 0}))
    together = threading.Barrier(4, timeout=60)
    in_turn = threading.Lock()
    write_if = access.write_if

    def write_together(url, content, tag):
        together.wait()
        with in_turn:  # S3 judges a condition and writes in one step; moto takes two
            write_if(url, content, tag)
            holders.append((folder / ".lock").read())
        together.wait()

    def compete(_):
        try:
            with locked(folder):
                return True
        except twopass.StorageError:
            return False

    holders = []
    monkeypatch.setattr(access, "write_if", write_together)
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(compete, range(4))) == 1
    assert len(holders) == 4 and len(set(holders)) == 1


@pytest.mark.parametrize("code", ["NotImplemented", "PreconditionFailed"])
def test_a_server_that_cannot_judge_conditions_is_locked_all_the_same(s3, code, monkeypatch):
    def request(operation, *expected, **arguments):
        if {"IfMatch", "IfNoneMatch"} & set(arguments):
            raise s3_backend._ErrorReply({"Code": code, "Message": ""})
        return send(operation, *expected, **arguments)

    send, folder = s3_backend._request, BUCKET / code
    monkeypatch.setattr(s3_backend, "_request", request)
    for _ in ("absent", "lapsed"):
        with locked(folder), pytest.raises(twopass.StorageError, match="in use"), locked(folder):
            pass
        (folder / ".lock").write(json.dumps({"host": "other", "renewed": 0}))


def test_a_process_that_was_suspended_past_its_lease_writes_nothing(s3, monkeypatch):
    monkeypatch.setattr(lock, "_EXPIRE_SECONDS", 1.0)
    folder = BUCKET / "taken"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with background([sys.executable, "-c", SUSPENDED], text=True, **pipes) as first:
        assert first.stdout.readline() == "holding\n"
        first.send_signal(signal.SIGSTOP)
        time.sleep(2)
        with locked(folder):
            first.send_signal(signal.SIGCONT)
            assert "was lost" in first.communicate("\n", timeout=60)[1]
            assert folder.names() == [".lock"]


def operations(panel, url):
    return [
        lambda: twopass.open_panel(url),
        lambda: twopass.save_panel(panel, url),
        lambda: twopass.open_run(url),
        lambda: twopass.backtest(panel, "historical-mean", {"s": SPLIT}, out=url),
    ]


def assert_refused(operation, cause):
    with pytest.raises(twopass.StorageError, match=cause) as caught:
        operation()
    assert "made-up" not in "".join(traceback.format_exception(caught.value, limit=0))


def test_a_missing_bucket_and_credentials_in_the_url(s3, panel):
    for operation in operations(panel, "s3://absent/place"):
        assert_refused(operation, "the bucket does not exist")
    assert_refused(lambda: twopass.open_run("s3://a b/place"), 'Invalid bucket name "a b"')
    for operation in operations(panel, "s3://made-up-id:made-up/word@bucket/place"):
        assert_refused(operation, "holds no credentials")


@pytest.mark.parametrize(
    ("status", "code", "cause"),
    [
        (403, "AccessDenied", "access was refused"),
        (400, "ExpiredToken", "credentials have expired"),
        (403, "SignatureDoesNotMatch", "credentials were not accepted"),
        (400, "SomethingNew", r"About \*\*\* \(SomethingNew\)"),
    ],
)
def test_a_server_that_refuses(panel, status, code, cause):
    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            body = f"<Error><Code>{code}</Code><Message>About made-up-key-id</Message></Error>"
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as server, s3_at(server.server_port):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for operation in operations(panel, "s3://bucket/place"):
            assert_refused(operation, cause)
        server.shutdown()


@pytest.mark.parametrize("breaks", [1, 2])
def test_content_that_breaks_off_is_asked_for_again_and_never_returned_in_part(breaks):
    requests = []

    class Breaking(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200)
            self.send_header("Content-Length", "10")
            self.end_headers()
            self.wfile.write(b"01234" if len(requests) <= breaks else b"0123456789")

    with ThreadingHTTPServer(("127.0.0.1", 0), Breaking) as server, s3_at(server.server_port):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        if breaks == 1:
            assert (BUCKET / "file").read() == b"0123456789"
        else:
            assert_refused((BUCKET / "file").read, "Cannot read s3://bucket/file")
        server.shutdown()
    assert len(requests) == 2


def test_an_endpoint_that_is_closed_or_silent(monkeypatch):
    with socket.socket() as ours:  # bound, so that nothing else can answer there
        ours.bind(("127.0.0.1", 0))
        with s3_at(ours.getsockname()[1]):
            done = cli("info", "s3://bucket/panel.zarr")
            assert done.returncode == 2 and "Traceback" not in done.stderr
            assert "endpoint http://127.0.0.1" in done.stderr and "unreachable" in done.stderr
            ours.listen()
            monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": {"read_timeout": 0.2}})
            assert_refused(lambda: twopass.open_run("s3://bucket/run"), "unreachable.*Timeout")
