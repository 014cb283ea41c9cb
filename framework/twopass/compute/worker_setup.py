"""The module that Dask preloads into the workers that twopass starts."""

import signal
import threading


def dask_setup(worker: object) -> None:
    """Make the worker ignore Ctrl-C. Dask calls this function, by this name, as it starts one."""
    # Ctrl-C reaches the whole process group. The client alone handles it, and closes the workers.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
