"""Starting local workers without running the user's script again in each of them.

Python runs the main script again in each process that it spawns, and offers no switch for that. So
this module alone replaces the undocumented `multiprocessing.spawn.get_preparation_data`. If Python
drops that function, workers start in the ordinary way, and a script then needs the usual
`if __name__ == "__main__":`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import spawn
from typing import Any

_WORKER_NAME = "Dask Worker"
_SCRIPT_KEYS = ("init_main_from_name", "init_main_from_path")


@contextmanager
def workers_without_the_script() -> Iterator[None]:
    """Inside the block, Dask's workers do not run the main script. Other processes still do."""
    original = getattr(spawn, "get_preparation_data", None)
    if original is None:
        yield
        return

    def prepare(name: str) -> dict[str, Any]:
        preparation = original(name)
        if name.startswith(_WORKER_NAME):
            for key in _SCRIPT_KEYS:
                preparation.pop(key, None)
        return preparation

    spawn.get_preparation_data = prepare
    try:
        yield
    finally:
        spawn.get_preparation_data = original
