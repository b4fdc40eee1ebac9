"""Keep the radio's time apart from the reader's."""

from time import perf_counter

from dsp.arrays import Complex
from reader.radios.contract import Capture, Radio


class MeteredRadio(Radio):
    """Passes calls on to `radio`, adding up their time and keeping the captures."""

    def __init__(self, radio: Radio) -> None:
        self._radio, self.abilities = radio, radio.abilities
        self._waited_s = 0.0
        self._captures: list[Capture] = []

    def transmit(self, frame: Complex) -> None:
        began_s = perf_counter()
        self._radio.transmit(frame)
        self._waited_s += perf_counter() - began_s

    def capture(self, count: int) -> Capture:
        began_s = perf_counter()
        capture = self._radio.capture(count)
        self._waited_s += perf_counter() - began_s
        self._captures.append(capture)
        return capture

    def close(self) -> None:
        self._radio.close()

    def collect(self) -> tuple[float, list[Capture]]:
        """Return the time spent in the radio and its captures, since the last call."""
        collected = self._waited_s, self._captures
        self._waited_s, self._captures = 0.0, []
        return collected
