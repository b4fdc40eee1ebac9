"""Many commands in one precomputed frame, and finding them again in what was captured.

A radio need not say when a frame went out or where it lost samples. The reader hears its own
commands in the leakage, and trusts a stretch only if those on both sides of it are in place.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.gen2.commands import Bank, Command, Nak, Query, Select
from dsp.gen2.link import POWER_UP_S, LinkSettings, Uplink
from dsp.gen2.listener import Frame
from dsp.gen2.pie import command_edges, pie_envelope
from dsp.gen2.slots import quiet_s

LONGEST_MASK = 255
_RAMP_S = 40e-6
_WAKE_S = POWER_UP_S + 100e-6
_SETTLE_S = 150e-6  # after a small change of beam, for the tags' slicers
_JITTER_S = 2e-6
_NO_SUCH_BIT = 16383


class Window(NamedTuple):
    """A stretch in which the reader only listens. It starts where a command ends."""

    after: int  # the command's index
    length_s: float
    uplink: Uplink


class Script:
    """Commands, beams and listening windows, laid out in time.

    It opens with time for the tags to wake, and then a Select that changes nothing and carries
    `serial`, by which the reader tells this frame from the last.
    """

    def __init__(self, link: LinkSettings, beam: Complex, serial: int) -> None:
        self.commands: list[Command] = []
        self.ends_s: list[float] = []
        self.windows: list[Window] = []
        self.duration_s, self.beam, self._link = _WAKE_S, beam, link
        self._beams = [(0.0, beam)]
        self._runs: list[tuple[LinkSettings, list[Real]]] = [(link, [])]
        self.send(Select(4, 1, Bank.USER, _NO_SUCH_BIT, format(serial % 256, "08b")))

    def use(self, link: LinkSettings) -> None:
        """Send what follows on another link."""
        if link != self._link:
            # Tags need 8 RTcal of carrier before RTcal changes.
            self.duration_s += 8 * max(link.rtcal_s, self._link.rtcal_s)
            self._link = link
            self._runs.append((link, []))

    def steer(self, beam: Complex, *, wake: bool) -> None:
        """Change to the precoder `beam`, (N,). With `wake`, wait for tags that were asleep."""
        self._beams.append((self.duration_s, beam))
        self.beam = beam
        self.duration_s += _WAKE_S if wake else _SETTLE_S

    def send(self, command: Command) -> None:
        """Add a command that has no reply."""
        edges = command_edges(command, self._link, self.duration_s)
        self._runs[-1][1].append(edges)
        self.commands.append(command)
        self.ends_s.append(float(edges[-1]))
        self.duration_s = self.ends_s[-1] + 1.1 * self._link.uplink.t4_s

    def call(self, mask: str = "", pointer: int = 0, *, within: bool = False) -> None:
        """Call the tags whose EPC bank holds `mask`; if `within`, only of those called before.

        A called tag has session 0's flag at B. Since that flag goes back to A without power, a
        tag that wakes late stays out.
        """
        for first in range(0, max(len(mask), 1), LONGEST_MASK):
            action, part = 6 if first or within else 4, mask[first : first + LONGEST_MASK]
            self.send(Select(0, action, pointer=pointer + first, mask=part))

    def invite(self, mask: str, pointer: int) -> None:
        """Call these tags too. Of a long mask, only the end counts."""
        skipped = max(len(mask) - LONGEST_MASK, 0)
        self.send(Select(0, 5, pointer=pointer + skipped, mask=mask[skipped:]))

    def dismiss(self, mask: str = "") -> None:
        """Stop calling the tags whose bank starts with `mask`, or with its first 255 bits."""
        self.send(Select(0, 1, pointer=0, mask=mask[:LONGEST_MASK]))

    def query(self, sel: int = 0) -> int:
        """Have the called tags answer at once, and return the index of the window.

        `sel` 3 asks only those with SL asserted, and 2 only the others.
        """
        self.send(Query.for_link(self._link, sel=sel, target=1))
        return self._listen(self._link.uplink.reply_window_s(16))

    def quiet(self) -> int:
        """Add bare carrier for a `Background`, and return the index of its window."""
        self.send(Nak())
        return self._listen(self._link.uplink.t1_s + quiet_s(self._link.uplink))

    def close(self) -> None:
        """Add the command that bounds the last window."""
        self.send(Nak())

    def frame(self, sample_rate_hz: float, carrier: Complex, previous: Complex) -> Complex:
        """Return the samples, (N, n): whole periods of `carrier`, after the beam `previous`."""
        periods = math.ceil(self.duration_s * sample_rate_hz / len(carrier))
        wave = np.tile(carrier, periods)
        for link, edges in self._runs:
            if edges:
                wave *= pie_envelope(np.concatenate(edges), link, sample_rate_hz, len(wave))
        frame = np.empty((len(previous), len(wave)), np.complex64)
        ramp = np.sin(np.linspace(0, np.pi / 2, math.ceil(_RAMP_S * sample_rate_hz))) ** 2
        starts = [round(time_s * sample_rate_hz) for time_s, _ in self._beams]
        for start, stop, (_, beam) in zip(starts, [*starts[1:], None], self._beams, strict=True):
            part = frame[:, start:stop]
            part[:] = beam[:, None]
            part[:, : len(ramp)] += np.outer(previous - beam, 1 - ramp)
            previous = beam
        frame *= wave
        return frame

    def locate(self, heard: list[Frame]) -> list[float | None]:
        """For each window, return when in the capture the script began, or None if in doubt.

        `heard` starts with the opening Select. A loss of samples moves that time forward.
        """
        origins: list[float | None] = [None] * len(self.commands)
        origin_s = heard[0].end_s - self.ends_s[0]
        for frame in heard:
            index = bisect_left(self.ends_s, frame.end_s - origin_s - _JITTER_S)
            if index == len(self.commands):
                break
            in_place = abs(self.ends_s[index] + origin_s - frame.end_s) < _JITTER_S
            if not (in_place and frame.command == self.commands[index]):
                # Queries are all alike, so only a Select says where the script has got to.
                if not (
                    isinstance(frame.command, Select) and frame.command in self.commands[index:]
                ):
                    continue
                index = self.commands.index(frame.command, index)
                origin_s = frame.end_s - self.ends_s[index]
            origins[index] = origin_s
        return [
            origins[after] if origins[after] == origins[after + 1] else None
            for after, _, _ in self.windows
        ]

    def _listen(self, length_s: float) -> int:
        uplink = self._link.uplink
        self.windows.append(Window(len(self.commands) - 1, length_s, uplink))
        self.duration_s = self.ends_s[-1] + length_s + max(uplink.t2_range_s[0], 15e-6)
        return len(self.windows) - 1
