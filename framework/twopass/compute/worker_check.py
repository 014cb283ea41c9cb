"""Checking a cluster's workers before any fitting."""

import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from twopass.compute.worker_watch import WorkerWatch
from twopass.errors import ClusterError, TwopassError
from twopass.panel.store import open_dataset
from twopass.plugins.libraries import framework_revision
from twopass.plugins.plugin import Plugin
from twopass.storage import Location
from twopass.version import __version__


def check_workers(
    client: Any, plugins: Sequence[Plugin], store: Location | None, folder: Location | None
) -> None:
    """Every worker has this twopass, can load the strategies, and sees the store and the folder."""
    # An adaptive cluster starts its first worker only once a task is waiting.
    demand = client.submit(time.sleep, 0, key=f"wake-{uuid.uuid4().hex}")
    WorkerWatch(client).wait_for_one()

    def installed() -> str:  # nested, so that it travels by value to a worker without twopass
        try:
            import twopass

            return f"twopass {twopass.__version__}"
        except Exception as error:
            return f"no working twopass ({error})"

    ours = f"twopass {__version__}"
    versions = _ask_workers(client, installed)
    _report({w: f"has {v}, but this process has {ours}" for w, v in versions.items() if v != ours})
    for plugin in plugins:
        plugin.packed()
    token = None if folder is None else folder / f".probe-{uuid.uuid4().hex}"
    try:
        if token is not None:
            token.write("")
        _report(_ask_workers(client, _problem, framework_revision(), list(plugins), store, token))
    finally:
        demand.release()
        if token is not None:
            token.remove()


def _ask_workers(client: Any, question: Callable[..., str], *args: Any) -> dict[str, str]:
    """A worker that dies meanwhile is left out: batch systems end workers at any moment."""
    answers = client.run(question, *args, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    heard = {worker: answer for worker, answer in answers.items() if isinstance(answer, str)}
    if answers and not heard:
        raise ClusterError(
            "Every worker died while loading twopass and the strategies: out of memory, or crashed."
        )
    return heard


def _report(problems: dict[str, str]) -> None:
    found = sorted((worker, problem) for worker, problem in problems.items() if problem)
    if found:
        others = f" {len(found) - 1} more workers fail the check too." if len(found) > 1 else ""
        raise ClusterError(f"The worker {found[0][0]} {found[0][1].rstrip('.')}.{others}")


def _problem(
    revision: str, plugins: list[Plugin], store: Location | None, token: Location | None
) -> str:
    if revision != framework_revision():
        return (
            f"has another version of twopass: it is numbered {__version__} too, but its code "
            "differs"
        )
    if store is not None:
        try:
            open_dataset(store, chunks=None)
        except Exception:
            return f"cannot see the store {store}. Put it on a shared disk or behind a URL"
    try:
        if token is not None:
            if not token.exists():
                return "cannot see the run folder. Put it (`out`) on a shared disk or behind a URL"
            token.write("")
        for plugin in plugins:
            _ = plugin.strategy
    except TwopassError as error:
        return f"is not ready: {error}"
    return ""
