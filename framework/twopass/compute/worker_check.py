"""Checking a cluster's workers before any fitting."""

import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from twopass.compute.worker_watch import WorkerWatch
from twopass.errors import ClusterError, TwopassError
from twopass.panel.store import open_dataset
from twopass.plugins.libraries import package_revision
from twopass.plugins.plugin import Plugin
from twopass.storage import Location
from twopass.version import __version__


def check_workers(
    client: Any, plugins: Sequence[Plugin], store: Location | None, folder: Location | None
) -> None:
    """Raise `ClusterError` unless every worker is fit for the run.

    It must have this very twopass, load the strategies, read the panel's `store`, and write to the
    run `folder`. A store or folder of None is not checked.
    """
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
    _raise_first(
        {
            worker: f"has {theirs}, but this process has {ours}"
            for worker, theirs in versions.items()
            if theirs != ours
        }
    )
    for plugin in plugins:
        plugin.packed()  # one that cannot be sent raises here, with its own message
    probe = None if folder is None else folder / f".probe-{uuid.uuid4().hex}"
    try:
        if probe is not None:
            probe.write("")
        revision = package_revision()
        _raise_first(_ask_workers(client, _find_problem, revision, list(plugins), store, probe))
    finally:
        demand.release()
        if probe is not None:
            probe.remove()


def _ask_workers(client: Any, question: Callable[..., str], *args: Any) -> dict[str, str]:
    """Call a function on every worker, and return the answers by the workers' addresses.

    A worker that dies meanwhile is left out, since batch systems end workers at any moment.
    """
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


def _raise_first(problems: dict[str, str]) -> None:
    """Raise the first worker's problem, if any worker has one, and count the others."""
    failing = sorted(worker for worker, problem in problems.items() if problem)
    if not failing:
        return
    message = f"The worker {failing[0]} {problems[failing[0]].rstrip('.')}."
    if len(failing) > 1:
        message += f" {len(failing) - 1} more workers fail the check too."
    raise ClusterError(message)


def _find_problem(
    revision: str, plugins: list[Plugin], store: Location | None, probe: Location | None
) -> str:
    """Say what keeps this worker from the run, in words that follow "The worker", or return "".

    `probe` is a file that the client has just written in the run folder.
    """
    if revision != package_revision():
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
        if probe is not None:
            if not probe.exists():
                return "cannot see the run folder. Put it (`out`) on a shared disk or behind a URL"
            probe.write("")
        for plugin in plugins:
            _ = plugin.strategy  # which loads it
    except TwopassError as error:
        return f"is not ready: {error}"
    return ""
