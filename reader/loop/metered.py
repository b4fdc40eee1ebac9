"""Keep the radio's time apart from the reader's."""

from collections.abc import Callable
from time import perf_counter

from dsp.arrays import Complex
from dsp.link.airtime import Frame
from dsp.link.beacon import Call
from reader.radios.contract import Capture, Radio


class MeteredRadio(Radio):
    """Passes calls on to `radio`, adding up their time and keeping the captures."""

    def __init__(self, radio: Radio) -> None:
        self._radio, self.abilities = radio, radio.abilities
        self.waited_s = 0.0
        self._captures: list[Capture] = []

    def transmit(self, frame: Complex) -> None:
        began_s = perf_counter()
        self._radio.transmit(frame)
        self.waited_s += perf_counter() - began_s

    def capture(self, count: int) -> Capture:
        return self._take(self._radio.capture, count)

    def listen(self, count: int) -> Capture:
        return self._take(self._radio.listen, count)

    def _take(self, source: Callable[[int], Capture], count: int) -> Capture:
        began_s = perf_counter()
        capture = source(count)
        self.waited_s += perf_counter() - began_s
        self._captures.append(capture)
        return capture

    def close(self) -> None:
        self._radio.close()

    def frame_on_air(self, call: Call) -> Frame | None:
        return self._radio.frame_on_air(call)

    def call_on_air(self) -> Call | None:
        return self._radio.call_on_air()

    def collect(self) -> list[Capture]:
        """Return the captures since the last call."""
        collected, self._captures = self._captures, []
        return collected
