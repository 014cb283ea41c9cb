"""Keeping an adaptive cluster from cancelling the batch job that a run is waiting for.

Dask has no public way to reach a cluster's `Adaptive`, so this module alone reads the private
`Cluster._adaptive`. If Dask changes it, the cluster is left as it is, and the user can do the same
with `cluster.adapt(minimum=...)`.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_log = logging.getLogger("twopass")


@contextmanager
def at_least_one_job(client: Any) -> Iterator[None]:
    """Inside the block, raise an adaptive cluster's minimum to the workers of one batch job.

    A few waiting tasks ask for one worker. If a job brings sixteen, Dask finds fifteen too many,
    cancels the job while it is queued or starting, and submits it again without end. A client
    without an adaptive cluster of its own, or None, is left alone.
    """
    cluster = getattr(client, "cluster", None)
    adaptive = _adaptive_of(cluster)
    if adaptive is None:
        yield
        return
    minimum = adaptive.minimum
    adaptive.minimum = max(minimum, min(_workers_in_a_job(cluster), adaptive.maximum))
    try:
        yield
    finally:
        adaptive.minimum = minimum


def _adaptive_of(cluster: Any) -> Any:
    """Return the cluster's `Adaptive`, or None if it does not adapt or that cannot be told."""
    if hasattr(cluster, "_adaptive"):
        adaptive = cluster._adaptive
        if adaptive is None or (hasattr(adaptive, "minimum") and hasattr(adaptive, "maximum")):
            return adaptive
    if _workers_in_a_job(cluster) > 1:
        _log.warning(
            "twopass cannot tell whether this cluster adapts. If it does, and cancels its jobs "
            "before they start, call cluster.adapt(minimum=%d).",
            _workers_in_a_job(cluster),
        )
    return None


def _workers_in_a_job(cluster: Any) -> int:
    """Count the workers that one job brings, which a `SpecCluster` lists under "group"."""
    job = getattr(cluster, "new_spec", None) or {}
    return len(job["group"]) if job.get("group") else 1
