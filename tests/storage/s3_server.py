"""moto, a local stand-in for S3, on loopback and with dummy credentials.

boto3 and moto are imported inside the functions. `make test` collects the slow modules too, and
installs neither.
"""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.processes import background, free_port, wait_until
from twopass.storage import access, s3_backend


@contextmanager
def s3_at(port):
    """Point this process and its children at a loopback port, and at nothing else."""
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "made-up-key-id",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        yield


@contextmanager
def moto():
    """A client of a new server, which has the empty bucket `bucket`."""
    import boto3

    port = free_port()

    def answers():
        assert server.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with s3_at(port), background(command, stdout=subprocess.DEVNULL) as server:
        wait_until(answers)
        client = boto3.Session().client("s3")
        client.create_bucket(Bucket="bucket")
        yield client


@contextmanager
def moto_in_process():
    """moto's model of S3 with the empty bucket `bucket`, called without botocore and HTTP.

    Those two take most of the time of a test that makes a great many requests.
    """
    from moto.s3.models import s3_backends

    s3_backends.bucket_accounts.clear()  # the names that an earlier test took
    model = s3_backends["123456789012"]["aws"]
    model.reset()
    bucket = model.create_bucket("bucket", "us-east-1")

    def request(operation, expected=(), *, Bucket, Key=None, **options):
        found = Key and model.get_object(Bucket, Key)
        tag = found.etag if found else None
        if options.get("IfMatch", tag) != tag or ("IfNoneMatch" in options and found):
            raise s3_backend._ErrorReply({"Code": "PreconditionFailed"})
        match operation:
            case "get_object" | "head_object":
                return found and {"Body": found.value, "ETag": tag}
            case "put_object":
                model.put_object(Bucket, Key, options["Body"])
            case "copy_object":
                model.copy_object(
                    model.get_object(Bucket, options["CopySource"]["Key"]), Bucket, Key
                )
            case "delete_objects":
                model.delete_objects(Bucket, options["Delete"]["Objects"])
            case _:
                start, delimiter = options["Prefix"], options.get("Delimiter")
                entries = model.list_objects_v2(bucket, start, delimiter, None, None, 1000)[0]
                files = [entry for entry in entries if not isinstance(entry, str)]
                return {
                    "Contents": [{"Key": file.name, "Size": file.size} for file in files],
                    "CommonPrefixes": [{"Prefix": e} for e in entries if isinstance(e, str)],
                }
        return {}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(s3_backend, "_request", request)
        patch.setattr(s3_backend, "_filesystem", None)  # so that no request can leave the process
        patch.setattr(access, "REQUESTS_AT_ONCE", 1)
        yield
