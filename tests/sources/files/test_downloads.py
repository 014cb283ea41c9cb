"""URLs in recipes, against a server of our own on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.sources.helpers import TABLE, at, build, recipe, write
from twopass.errors import DataError
from twopass.sources.importer import build_panel

TEXT = b"id,date,ret\nA,196301,0.01\nA,196302,0.02\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        self.send_response(server.status)
        self.send_header("Content-Length", str(server.length or len(server.body)))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("TWOPASS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body, server.length = 0, 200, TEXT, None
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
    assert at(build(tmp_path, server.recipe), "returns", "A", "1963-02") == 0.03
    assert server.requests == 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"status": 404}, "404"),
        ({"body": b"<!DOCTYPE html>Sign in"}, "a web page"),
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
