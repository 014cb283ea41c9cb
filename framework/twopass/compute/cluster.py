"""Starting or joining a Dask cluster."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from twopass.compute.runner import in_this_process
from twopass.compute.spawning import workers_without_the_script
from twopass.errors import ClusterError, SettingsError

_log = logging.getLogger("twopass")

_CONNECT_SECONDS = 15
_LEAST_MEMORY = 300_000_000  # about what a worker holds once it has loaded its libraries
_WORKER_VARIABLES = ("OMP_", "MKL_", "OPENBLAS_", "MALLOC_", "PYTHONHASHSEED")
_CERTIFICATE_ADVICE = (
    "An encrypted connection needs the files of its certificates in Dask's configuration: "
    "distributed.comm.tls.ca-file, distributed.comm.tls.client.cert and "
    "distributed.comm.tls.client.key."
)
_LOCAL_SETTINGS = {
    # Dask's own value makes every block's arrays fault in fresh pages.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Otherwise a worker that dies twice within 15 seconds may never be started again.
    "distributed.deploy.lost-worker-timeout": "3650 days",
    # One machine loses no nodes, and the runner gives a blamed task further chances.
    "distributed.scheduler.allowed-failures": 1,
    # A paused worker with one thread has nothing that could finish and free its memory.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


@contextmanager
def cluster(
    *, workers: int | None = None, scheduler: str | None = None, memory_limit: str | None = None
) -> Iterator[Any]:
    """Run `fit`, `backtest` and their kin on a Dask cluster, inside a `with` block.

    Args:
        workers: Start this many single-threaded processes, bound to loopback only. By default,
            one for each core. With 1, all runs in this process.
        scheduler: Join the scheduler at this address instead.
        memory_limit: For each started worker, such as "2GB". By default, an equal share.

    Yields:
        The `distributed.Client`, or None in this process.

    Examples:
        >>> with cluster(workers=1):
        ...     mean = twopass.fit(panel, "historical-mean")
    """
    if scheduler is not None and workers is not None:
        raise SettingsError("Give either a number of workers or a scheduler, not both.")
    if scheduler is None and workers is None:
        workers = count_cores()
    if workers is not None and workers < 1:
        raise SettingsError(f"workers must be at least 1, not {workers}.")
    if memory_limit is not None:
        _check_memory_limit(memory_limit, workers)
    if workers == 1:
        with in_this_process():
            yield None
    elif scheduler is not None:
        with _joined_cluster(scheduler) as client:
            yield client
    else:
        with _local_cluster(workers, memory_limit) as client:
            yield client


def count_cores() -> int:
    """Count the cores that this process may use, within any limit of a container or a batch job."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def _check_memory_limit(limit: str, workers: int | None) -> None:
    from dask.utils import parse_bytes

    if workers in (None, 1):
        raise SettingsError("A memory limit applies only to the workers that twopass starts.")
    try:
        size = parse_bytes(limit)
    except ValueError:
        raise SettingsError(f'Write the memory limit like "2GB", not {limit!r}.') from None
    if size < _LEAST_MEMORY:
        raise SettingsError(f'A worker needs 300MB to start, and is given {limit!r}. Try "2GB".')


def _dask_log_level() -> int:
    """Return the level for Dask's own log, which is shown only when ours shows debugging."""
    return logging.INFO if _log.isEnabledFor(logging.DEBUG) else logging.CRITICAL


def _check_encryption(address: str) -> None:
    """Raise `ValueError` if the address and Dask's settings for encryption do not fit together."""
    import dask
    import distributed

    if dask.config.get("distributed.client.security-loader", None):
        return  # the user's own function supplies the certificates
    protocol, _ = distributed.comm.parse_address(address)
    try:
        options = distributed.Security().get_connection_args("client")
    except OSError as error:
        raise ValueError(f"a certificate cannot be read ({error}). {_CERTIFICATE_ADVICE}") from None
    if protocol in ("tls", "wss") and options["ssl_context"] is None:
        raise ValueError(f"no certificates are set. {_CERTIFICATE_ADVICE}")
    if protocol in ("tcp", "ws") and options["require_encryption"]:
        raise ValueError("Dask's configuration requires encryption. Give a tls:// address.")


@contextmanager
def _joined_cluster(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at this address."""
    import distributed

    with ExitStack() as stack:
        for handler in logging.getLogger("distributed").handlers:
            stack.callback(handler.setLevel, handler.level)
            handler.setLevel(_dask_log_level())
        try:
            _check_encryption(address)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
                client = distributed.Client(address, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise ClusterError(f"Cannot reach a scheduler at {address}: {error}") from None
        yield stack.enter_context(client)


@contextmanager
def _local_cluster(workers: int | None, memory_limit: str | None) -> Iterator[Any]:
    """Start workers on this machine, yield their client, and stop them afterwards."""
    import dask
    import distributed

    # Dask writes the workers' variables into our own environment, and leaves them there.
    variables_before = set(os.environ)
    try:
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            stack.enter_context(workers_without_the_script())
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit or "auto",
                # The dashboard listens on all interfaces unless its own address says otherwise.
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=_dask_log_level(),
                preload=["twopass.compute.worker_setup"],
            )
            stack.enter_context(local)
            client = stack.enter_context(distributed.Client(local))
            _log.debug("Dashboard: %s", client.dashboard_link)
            yield client
    finally:
        for name in set(os.environ) - variables_before:
            if name.startswith(_WORKER_VARIABLES):
                del os.environ[name]
