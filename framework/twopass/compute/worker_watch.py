"""Noticing a cluster that has nobody left to work. Dask itself would wait for ever."""

import logging
import time
from typing import Any

from twopass.errors import ClusterError, SettingsError

_log = logging.getLogger("twopass")

_SETTING = "twopass.worker-timeout"
_DEFAULT = "10 minutes"  # a batch system's queue may take a while to send new workers
_LOOK_EVERY_SECONDS = 2.0
_QUIET_SECONDS = 20.0  # a worker that is being restarted is no news
_FEW_WORKERS = 5
_ALL_WORKERS = -1


class WorkerWatch:
    """A watch that raises `ClusterError` once a cluster has had no running worker for too long.

    Whoever waits for a task calls `check` meanwhile, and `reset` when a task has finished.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._timeout_seconds = _timeout()
        self._looked_at = time.monotonic()
        self._idle_since: float | None = None
        self._has_logged = False

    def wait_for_one(self) -> None:
        """Wait until a worker is running."""
        while not self._look(quiet_seconds=0.0):
            time.sleep(0.2)

    def check(self) -> None:
        """Look at the workers, unless the last look was only a moment ago."""
        if time.monotonic() - self._looked_at >= _LOOK_EVERY_SECONDS:
            self._look(_QUIET_SECONDS)

    def reset(self) -> None:
        """Forget the time without workers, since one is known to have run."""
        self._idle_since = None
        self._has_logged = False

    def _look(self, quiet_seconds: float) -> bool:
        """Tell whether a worker is running. After `quiet_seconds` without one, log that once."""
        now = time.monotonic()
        self._looked_at = now
        states = self._states(_FEW_WORKERS)  # a large cluster's whole list is long
        if "running" not in states:
            states = self._states(_ALL_WORKERS)
        if "running" in states:
            self.reset()
            return True
        if self._idle_since is None:
            self._idle_since = now
        waited = now - self._idle_since
        if "paused" in states:
            trouble = "Every worker is paused for lack of memory"
        else:
            trouble = "The scheduler has no workers"
        if waited >= self._timeout_seconds:
            raise ClusterError(
                f"{trouble}, after a wait of {self._timeout_seconds:g} seconds. Mend that and run "
                "the same command to resume, or wait longer with DASK_TWOPASS__WORKER_TIMEOUT."
            )
        if waited >= quiet_seconds and not self._has_logged:
            _log.info("%s. Waiting up to %g seconds.", trouble, self._timeout_seconds)
            self._has_logged = True
        return False

    def _states(self, n_workers: int) -> set[str]:
        workers = self._client.scheduler_info(n_workers=n_workers).get("workers", {})
        return {worker["status"] for worker in workers.values()}


def _timeout() -> float:
    """Return the seconds to wait for a running worker, from Dask's configuration."""
    import dask

    given = dask.config.get(_SETTING, _DEFAULT)
    try:
        return float(dask.utils.parse_timedelta(given))
    except (KeyError, TypeError, ValueError, IndexError):
        raise SettingsError(
            f'Write the Dask setting {_SETTING} like "30 minutes", not {given!r}.'
        ) from None
