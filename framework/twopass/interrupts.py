"""Making Ctrl-C and a batch system's SIGTERM end a command, wherever they land."""

import _thread
import signal
import sys
import time


def install() -> None:
    """Treat SIGTERM as Ctrl-C, and send again any interrupt that Python drops."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _DroppedInterrupts()


class _DroppedInterrupts:
    """A hook for the exceptions that Python cannot raise, which sends an interrupt again.

    Python drops an interrupt that lands in a finaliser, or in the callback by which Dask times
    garbage collection. The hook also hides the later errors of the callback that was cut short.
    """

    def __init__(self) -> None:
        self.was_interrupted = False

    def __call__(self, error: "sys.UnraisableHookArgs") -> None:
        if issubclass(error.exc_type, KeyboardInterrupt):
            self.was_interrupted = True
            # Not `threading`, whose locks the interrupted code may hold.
            _thread.start_new_thread(_interrupt_soon, ())
        elif not self.was_interrupted:
            sys.__unraisablehook__(error)


def _interrupt_soon() -> None:
    """Interrupt the main thread once it has had time to leave the code that dropped the last."""
    time.sleep(0.05)
    _thread.interrupt_main(signal.SIGTERM)  # a background job ignores SIGINT
