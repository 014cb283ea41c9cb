"""No credential reaches a message or a manifest."""

import traceback

import fsspec
import pytest

import twopass
from tests.helpers import SPLIT, small_panel
from twopass.storage import Location, redacted
from twopass.storage.fsspec_backend import FsspecBackend


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sftp://ann:hunter2@host/run", "sftp://***@host/run"),
        ("sftp://ann:hun@ter2@host/run", "sftp://***@host/run"),
        ("s3://name:with/slash+plus@bucket/run", "s3://***@bucket/run"),
        ("s3://name:12/digits@bucket/run", "s3://***@bucket/run"),
        ("'https://token123@host/a'", "'https://***@host/a'"),
        ("https://h/a?X-Amz-Signature=abc&v=1", "https://h/a?X-Amz-Signature=***&v=1"),
        ("az://c/a?sv=1&sig=abc%3D next", "az://c/a?sv=1&sig=*** next"),
        ("https://h/a?id=GS10&pwd=a.b: no", "https://h/a?id=GS10&pwd=***: no"),
        ("https://h/a?k=0123456789abcdef: no", "https://h/a?k=***: no"),
        ("the key AKIA" + "A1" * 8, "the key ***"),
    ],
)
def test_credentials_in_text_are_hidden(text, shown):
    assert redacted(text) == shown


@pytest.mark.parametrize(
    "text",
    ["s3://bucket/run?[1]", "http://127.0.0.1:9000/a@b", "abfs://box@account/a", "/a:b@c/key=1"],
)
def test_other_text_stays(text):
    assert redacted(text) == text


def test_secrets_of_the_environment_and_of_fsspec_are_hidden(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "made-up-token")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-central-1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"secret": "made-up-secret"})
    assert redacted("made-up-token made-up-secret eu-central-1") == "*** *** eu-central-1"


def test_a_servers_own_words_are_cleaned_too(monkeypatch):
    def refuse(backend, url):
        raise RuntimeError(f"{url} refused the password {password}")

    password = "hunter2"
    monkeypatch.setattr(FsspecBackend, "locate", refuse)
    url = f"memory://ann:{password}@host/run"
    with pytest.raises(twopass.StorageError, match="refused the password") as caught:
        twopass.open_run(url)
    assert password not in "".join(traceback.format_exception(caught.value))
    assert password not in f"{Location.of(url)} {Location.of(url)!r}"


def test_options_reach_the_manifest_without_credentials(tmp_path):
    class Vendor(twopass.PerAssetStrategy):
        source: str = "postgresql://ann:hunter2@host/prices"
        api_key: str = "hunter2"

        def fit(self, block, shared):
            return {"mean": block.returns[-1]}

        def forecast(self, month, fitted, shared):
            return fitted["mean"]

    twopass.backtest(small_panel(n_assets=6), Vendor(), {"s": SPLIT}, out=tmp_path, report=False)
    manifest = (tmp_path / "manifest.json").read_text()
    assert "postgresql://***@host/prices" in manifest and "hunter2" not in manifest
