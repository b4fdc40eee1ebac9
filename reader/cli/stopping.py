"""Stop on Ctrl-C, SIGTERM or a closed terminal, by a way that runs every clean-up."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class Stop:
    """Whether the user has asked to stop.

    While `patient`, the first signal only sets `asked`, so that the block at hand is finished.
    Any other signal raises KeyboardInterrupt.
    """

    asked = False
    patient = False

    def _handle(self, *_: object) -> None:
        waited, self.asked = self.asked, True
        if waited or not self.patient:
            raise KeyboardInterrupt


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    """Route the stopping signals to a `Stop` for the length of the block."""
    stop = Stop()
    # Only the main thread may set handlers, and `nohup` means that a hang-up is no reason to stop.
    wanted = [
        number
        for number in _SIGNALS
        if threading.current_thread() is threading.main_thread()
        and (number.name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN)
    ]
    previous = {number: signal.signal(number, stop._handle) for number in wanted}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
