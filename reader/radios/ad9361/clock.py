"""The time of captures and dwells."""

import time
from typing import Any


class Clock:
    """Seconds since the radio was opened, which never run backwards.

    A board has no timestamps, so this is the host's time. The emulator offers a clock of its own,
    since its world may run slower than the host's.
    """

    def __init__(self) -> None:
        self._device: Any = None
        self._offset_s, self._last_s = -time.perf_counter(), 0.0

    @property
    def is_hosts(self) -> bool:
        """Whether time passes while the host does other things."""
        return self._device is None

    def attach(self, context: Any) -> None:
        """Follow the clock of a new connection, if it has one."""
        device = context.find_device("emulator")
        self._device = device if device is not None and "time_s" in device.attrs else None
        if self._device is not None:
            self._offset_s = self._last_s - self._read()

    def now(self) -> float:
        """Return the time in seconds."""
        self._last_s = max(self._last_s, self._read() + self._offset_s)
        return self._last_s

    def wait(self, seconds: float) -> None:
        """Let time pass."""
        if seconds > 0 and self._device is None:
            time.sleep(seconds)
        elif seconds > 0:
            self._device.attrs["wait_s"].value = repr(seconds)

    def detach(self) -> None:
        """Let go of the connection, which USB must be rid of before there can be another."""
        if self._device is not None:
            self._device, self._offset_s = None, self._last_s - time.perf_counter()

    def _read(self) -> float:
        if self._device is None:
            return time.perf_counter()
        return float(self._device.attrs["time_s"].value)
