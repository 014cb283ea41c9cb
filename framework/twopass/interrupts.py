"""Makes Ctrl-C and a batch system's SIGTERM end a command, wherever they land."""

import _thread
import signal
import sys
import time


def install() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _DroppedInterrupts()


class _DroppedInterrupts:
    """Python drops an interrupt in a finaliser, or in the callback by which Dask times garbage
    collection. This sends it again, and hides the errors of the callback that it cut short."""

    def __init__(self) -> None:
        self.seen = False

    def __call__(self, error: "sys.UnraisableHookArgs") -> None:
        if issubclass(error.exc_type, KeyboardInterrupt):
            self.seen = True
            # Not `threading`, whose locks the interrupted code may hold.
            _thread.start_new_thread(_interrupt_soon, ())
        elif not self.seen:
            sys.__unraisablehook__(error)


def _interrupt_soon() -> None:
    time.sleep(0.05)
    _thread.interrupt_main(signal.SIGTERM)  # a background job ignores SIGINT
