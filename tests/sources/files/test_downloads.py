"""URLs in recipes, against a server of our own on loopback."""

import base64
import gzip
import hashlib
import threading
import tomllib
import traceback
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import twopass
from tests.sources.helpers import TABLE, at, build, recipe, write
from twopass.errors import DataError
from twopass.sources.importer import build_panel

TEXT = b"id,date,ret\nA,196301,0.01\nA,196302,0.02\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        server.logins.append(self.headers["Authorization"])
        if server.redirects:
            self.send_response(302)
            self.send_header("Location", server.redirects.pop(0))
        else:
            self.send_response(server.status, f"About {self.path}")
        self.send_header("Content-Type", server.media_type)
        if server.length:
            self.send_header("Content-Length", str(server.length))
        self.end_headers()
        self.wfile.write(server.bodies.get(self.path, server.body))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("TWOPASS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body, server.length = 0, 200, TEXT, None
        server.media_type, server.logins, server.redirects, server.bodies = "text/html", [], [], {}
        server.host = f"127.0.0.1:{server.server_port}"
        server.url = f"http://127.0.0.1:{server.server_port}/files/my stocks.csv?all=1"
        server.recipe = recipe(tmp_path, TABLE.replace("t.csv", server.url))
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def go_offline(server):
    server.shutdown()
    server.server_close()


def test_a_url_is_downloaded_once_and_recorded(tmp_path, server):
    first = build(tmp_path, server.recipe)
    go_offline(server)
    assert build(tmp_path, server.recipe).equals(first) and server.requests == 1
    (record,) = (file for file in first.attrs["provenance"]["files"] if "url" in file)
    assert (record["url"], record["sha256"]) == (server.url, hashlib.sha256(TEXT).hexdigest())


def test_offline_without_a_copy(tmp_path, server):
    go_offline(server)
    with pytest.raises(DataError, match="Cannot download http://127.*offline"):
        build(tmp_path, server.recipe)


def test_a_refresh_or_a_damaged_copy_downloads_again_and_a_digest_pins_it(tmp_path, server):
    pinned = server.recipe + f'sha256 = "{hashlib.sha256(TEXT).hexdigest()}"'
    build(tmp_path, pinned)
    next((tmp_path / "cache").rglob("*.csv")).write_bytes(TEXT[:-5])
    assert at(build(tmp_path, pinned), "returns", "A", "1963-02") == 0.02
    server.body = TEXT.replace(b"0.02", b"0.03")
    with pytest.raises(DataError, match="not the one in sources.t.sha256"):
        build_panel(write(tmp_path / "recipe.toml", pinned), refresh=True)
    assert at(build(tmp_path, pinned), "returns", "A", "1963-02") == 0.02
    build_panel(write(tmp_path / "recipe.toml", server.recipe), refresh=True)
    assert at(build(tmp_path, server.recipe), "returns", "A", "1963-02") == 0.03
    assert server.requests == 4


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"status": 404}, "404"),
        ({"body": b"<!DOCTYPE html>Sign in"}, "a web page"),
        ({"body": b"<!-- down -->\n<div>Back soon</div>"}, "a web page"),
        ({"status": 202}, "202 Accepted"),
        ({"status": 206}, "206 Partial Content"),
        ({"body": b'{"note": "slow down"}', "media_type": "application/json"}, "JSON"),
        ({"body": b"Too many requests"}, "date"),
        ({"body": TEXT + b"A,196303,much\n"}, "much"),
        ({"body": gzip.compress(TEXT)[:-4]}, "damaged"),
        ({"length": 999}, "broke off after 40 of 999"),
        ({"length": 10**12}, "over the limit"),
    ],
)
def test_a_failed_download_leaves_the_earlier_copy(tmp_path, server, fault, message):
    before = build(tmp_path, server.recipe)
    vars(server).update(fault)
    with pytest.raises(DataError, match=message):
        build_panel(tmp_path / "recipe.toml", refresh=True)
    assert build(tmp_path, server.recipe).equals(before)
    assert len([path for path in (tmp_path / "cache").rglob("*") if path.is_file()]) == 2


def test_a_refresh_keeps_no_file_of_prices_that_was_passed_over(tmp_path, server):
    days = [f"1963-{month:02}-{day}" for month in (1, 2, 3) for day in range(10, 29)]
    rows = "".join(f"{day},{100 + i % 7}\n" for i, day in enumerate(days))
    server.body = f"date,close\n{rows}".encode()
    urls = [f"http://{server.host}/{ticker}.csv" for ticker in "AB"]
    text = recipe(tmp_path, f'kind = "prices"\nfile = {urls}\n', returns='formula = "t.ret"')
    before = build(tmp_path, text)
    server.bodies["/B.csv"] = b"Unknown symbol"
    assert build_panel(tmp_path / "recipe.toml", refresh=True).sizes["asset"] == 1
    assert before.sizes["asset"] == 2 and build(tmp_path, text).equals(before)


def test_a_password_goes_to_its_own_server_only(tmp_path, server):
    server.redirects = ["/moved.csv", f"http://localhost:{server.server_port}/elsewhere.csv"]
    text = server.recipe.replace("http://", "http://ann:p%2Fw@d@")
    assert at(build(tmp_path, text), "returns", "A", "1963-02") == 0.02
    login = "Basic " + base64.b64encode(b"ann:p/w@d").decode()
    assert server.logins == [login, login, None]


@pytest.mark.parametrize(
    "url",
    [
        "http://ann:hunter2@HOST/t.csv",
        "HTTP://ann:my 'hunter2@HOST/t.csv",
        "http://HOST/t.csv?id=GS10&auth=my hunter2",
        "http://HOST/t.csv?api\\u005fkey=hunter2",
        "http://HOST/t.csv?k=hunter2hunter2hunter2",
        "http://HOST/t.csv;jsessionid=hunter2",
        "http://HOST/v6/hunter2hunter2hunter2/t.csv",
    ],
)
def test_no_credential_is_stored_or_shown(tmp_path, server, url):
    url = url.replace("HOST", server.host)
    comment = "# It's no longer at https://old.example/t.csv?token=hunter2"
    path = write(tmp_path / "r.toml", recipe(tmp_path, TABLE.replace("t.csv", url), top=comment))
    panel = twopass.import_panel(path, tmp_path / "out" / "p.zarr")
    shown = [twopass.describe_panel(tmp_path / "out" / "p.zarr")]
    for file in [*(tmp_path / "out").rglob("*"), *(tmp_path / "cache").rglob("*")]:
        shown += [file.relative_to(tmp_path), file.is_file() and file.read_bytes()]
    for fault in ({"body": b"id,date\n"}, {"body": b"<html>"}, {"status": 401}):
        vars(server).update(fault)
        with pytest.raises(twopass.TwopassError) as caught:
            build_panel(path, refresh=True)
        shown += traceback.format_exception(caught.value)
    assert not [text for text in shown if "hunter2" in str(text)]
    assert server.host in tomllib.loads(panel.attrs["provenance"]["recipe"])["sources"]["t"]["file"]


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ('"ftp://ann:hunter2@127.0.0.1/t.csv"', "must start with http"),
        ('"http://ann:hunter2/x@127.0.0.1/t.csv"', "write / as %2F"),
        ('{ url = "http://127.0.0.1/t.csv?key=hunter2" }', "sources.t.file should be"),
    ],
)
def test_a_wrong_url_is_refused_without_its_credential(tmp_path, server, file, message):
    with pytest.raises(twopass.TwopassError, match=message) as caught:
        build(tmp_path, recipe(tmp_path, TABLE.replace('"t.csv"', file)))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
