"""Gen2 through any radio: send commands, hear them in the leakage, and cut out what follows."""

import math
from collections import Counter
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsp.arrays import Complex
from dsp.gen2.baseband import Baseband
from dsp.gen2.commands import Command, Nak
from dsp.gen2.link import LinkSettings
from dsp.gen2.listener import CommandListener, Frame
from dsp.gen2.pie import command_edges, pie_envelope
from dsp.gen2.script import Script
from dsp.gen2.slots import Background, Slot
from hw_configs import Config
from reader.core.capture import MAX_CAPTURE_SAMPLES, Capture
from reader.core.errors import InputError, RadioError
from reader.core.results import Fault
from reader.gen2.inventory.playback import Playback, reply_span
from reader.radios.contract import Radio, peak

# A board captures twice a frame's length, which must fit within a region's dwell.
_STREAM_FRAME_S, _BOARD_FRAME_S = 0.1, 0.05
_PIECE_SAMPLES = 2**15  # of a long capture from a stream
_IDLE_S = 10e-6  # a new frame waits for the end of the carrier's, so that is short
_LEAD_S = 15e-6  # of carrier, from which a listener takes its level
_PATIENCE_S = 0.2  # beyond the time at which a command should have been heard
_MOST_UNHEARD = {False: 3, True: 50}  # in a row, without and with a known loss of samples


class Interrogator:
    """Talks Gen2 through `radio`. What it does depends on the captures alone, so it replays.

    Attributes:
        turnaround_s: From the last sample captured to a new frame's first, once measured.
        faults: Counts by name. Callers may add to them.
        began_s, now_s: The radio's time at the first sample captured, and after the last.
        frequency_hz, tuning, chain_ratios: As the last `Capture` had them.
        frame_s: The length at which a script should be closed.
        clipped: Whether the receiver has clipped since the last frame was sent.
    """

    def __init__(self, config: Config, radio: Radio) -> None:
        self._radio, self.abilities = radio, radio.abilities
        self.rate_hz = rate_hz = self.abilities.sample_rate_hz
        self._base = Baseband(self.abilities.channels, rate_hz, config.radio.offset_hz)
        self.turnaround_s = self.abilities.turnaround_s
        self.faults: Counter[str] = Counter()
        self.began_s = self.now_s = math.nan
        self._beam: Complex = np.zeros(self.abilities.channels, np.complex64)
        self._pieces: list[Complex] = []
        self._count = self._serial = self._unheard = 0
        self._lost = False
        self._mixer_start = 0  # of the pieces; it keeps the phase running from one to the next
        self.frequency_hz, self.clipped = config.radio.frequency_hz, False
        self.rx_gain_db = config.radio.rx_gain_db  # of the latest capture
        self.tuning: int | None = None
        self.chain_ratios: Complex | None = None
        self.frame_s = _STREAM_FRAME_S if self.abilities.streaming else _BOARD_FRAME_S
        self._whiten, self._follows_on = config.scheme.whitening, False
        self._script: Script | None = None  # that was last sent, and its samples
        self._frame: Complex = np.empty((0, 0), np.complex64)
        self._previous = self._beam  # the beam from which that frame starts

    def start(self, beam: Complex, link: LinkSettings) -> None:
        """Switch the carrier on and measure the turnaround, as the worst of a few commands.

        A radio that does not stream starts with its first script, and states its turnaround.
        """
        if not self.abilities.streaming:
            return
        self._beam = beam
        self._radio.transmit(self._idle())
        self._capture(round(2e-3 * self.rate_hz))
        delays_s: list[float] = []
        while len(delays_s) < 3:
            frame = self.send(Nak(), link, lead_s=0.0)
            if frame is not None and not self._lost:
                delays_s.append(max(frame.start_s - _LEAD_S, 0.0))
            elif frame is not None:
                self._note_heard(False)
        self.turnaround_s = max(delays_s)

    def begin_account(self) -> None:
        """Count faults and time from the next capture on."""
        self.faults.clear()
        self.began_s = math.nan

    def script(self, link: LinkSettings, beam: Complex) -> Script:
        """Begin a script for `play`."""
        self._serial += 1
        return Script(link, beam, self._serial)

    def play(self, script: Script) -> Playback:
        """Close the script, send it, and capture one whole run of it."""
        self._send_script(script)
        opening, opening_s = script.commands[0], script.ends_s[0]
        if self.abilities.streaming:
            heard = self._hear(opening, opening_s, script.duration_s - opening_s)
        else:
            heard = self._hear_two_runs(self._radio.capture)
            heard = _from(opening, [frame for frame in heard if frame.end_s >= opening_s])
            self._note_heard(bool(heard))
        return self._playback(script, [script.locate(heard)] if heard else [])

    def repeat(self, script: Script) -> Playback:
        """As `play`, for a script that is wanted again and again.

        A radio that repeats its frame keeps its carrier on meanwhile, and every run counts.
        """
        if self.abilities.streaming:
            return self.play(script)
        if script is self._script:
            self._begin_capture()
        else:
            self._send_script(script)
        heard, period_s = (
            self._hear_two_runs(self._radio.listen),
            self._frame.shape[1] / self.rate_hz,
        )
        starts = [k for k, frame in enumerate(heard) if frame.command == script.commands[0]]
        self._note_heard(bool(starts))
        runs = [script.locate(heard[k:]) for k in starts]
        if starts and self._follows_on:  # otherwise the tags may have missed that run's Selects
            origin_s = heard[starts[0]].end_s - script.ends_s[0] - period_s
            runs.insert(0, script.locate(heard[: starts[0]], origin_s))
        return self._playback(script, runs)

    def send(
        self, command: Command, link: LinkSettings, *, lead_s: float, listen_s: float = 0.0
    ) -> Frame | None:
        """Send one command on a stream, after `lead_s` more carrier, and capture `listen_s` more.

        Returns it as heard, with times from the last sample that had been captured before.
        """
        wave, end_s = _waveform(command, link, lead_s + _LEAD_S, self._base, self.rate_hz)
        self._transmit(self._beam[:, None].astype(np.complex64) * wave)
        heard = self._hear(command, end_s, max(listen_s, link.uplink.t4_s))
        return heard[0] if heard else None

    def slot(self, command: Frame, length_s: float, background: Background) -> Slot | None:
        """Return the time after the last `send` as a slot, or None if samples were lost."""
        span = reply_span(command.end_s * self.rate_hz, length_s, background.uplink, self.rate_hz)
        if span.stop > self._count:
            self._capture(span.stop - self._count)
        samples = self._samples()[:, span]
        if self._lost or not np.isfinite(samples).all():
            return None
        envelope = self._base.envelope(samples, self._mixer_start + span.start)
        return background.slot(envelope, command.end_s * self.rate_hz - span.start)

    def wait(self, duration_s: float) -> None:
        """Let the carrier run."""
        self._capture(math.ceil(duration_s * self.rate_hz))

    @property
    def captured_s(self) -> float:
        """How much has been captured since the last `send`, in the time of its Frame."""
        return self._count / self.rate_hz

    def _send_script(self, script: Script) -> None:
        if not script.closed:
            script.close()
        if 2 * script.duration_s * self.rate_hz > MAX_CAPTURE_SAMPLES - 4096:
            raise InputError(
                f"Gen2 commands that last {script.duration_s:.2g} s do not fit in one capture. "
                "Lower radio.sample_rate_hz, gen2.queries_per_block or gen2.group_tags."
            )
        # A frame that repeats starts from its own last beam.
        previous = self._beam if self.abilities.streaming else script.beam
        if script is not self._script or previous is not self._previous:
            self._frame = script.frame(self.rate_hz, self._base.carrier, previous)
        self._script, self._previous, self._beam = script, previous, script.beam
        self._transmit(self._frame)

    def _hear_two_runs(self, source: Callable[[int], Capture]) -> list[Frame]:
        """The frame repeats from an unknown point, so twice its length holds one whole run."""
        samples = self._capture(2 * self._frame.shape[1] + round(_LEAD_S * self.rate_hz), source)
        return CommandListener(self.rate_hz).feed(self._base.magnitude(samples))

    def _playback(self, script: Script, runs: list[list[float | None]]) -> Playback:
        start_s = self.now_s - self._count / self.rate_hz
        return Playback(
            script, runs, self._samples(), start_s, self.rate_hz, self._base, whiten=self._whiten
        )

    def _transmit(self, frame: Complex) -> None:
        self._radio.transmit(frame)
        if self.abilities.streaming:
            self._radio.transmit(self._idle())
        self._begin_capture()

    def _begin_capture(self) -> None:
        self._mixer_start += self._count
        self._pieces, self._count, self._lost, self.clipped = [], 0, False, False

    def _idle(self) -> Complex:
        length_s = max(_IDLE_S, self.abilities.turnaround_s / 16)
        periods = math.ceil(length_s * self.rate_hz / len(self._base.carrier))
        return np.outer(self._beam, np.tile(self._base.carrier, periods))

    def _hear(self, command: Command, end_s: float, after_s: float) -> list[Frame]:
        """Capture a stream until `after_s` past `command`. Return the frames from it on."""
        listener, heard = CommandListener(self.rate_hz), list[Frame]()
        due_s = self.turnaround_s + end_s + after_s
        while True:
            patience_s = 0.0 if heard else after_s if self._lost else _PATIENCE_S + due_s
            if self._count >= (due_s + patience_s) * self.rate_hz:
                self._note_heard(bool(heard))
                return heard
            missing = math.ceil(due_s * self.rate_hz) - self._count
            # Past the time that was due, look often at first.
            count = missing if missing > 0 else max(-missing // 2, round(50e-6 * self.rate_hz))
            samples = self._capture(min(count, _PIECE_SAMPLES))
            frames = listener.feed(self._base.magnitude(samples))
            heard += frames if heard else _from(command, frames)
            if heard:
                due_s = heard[0].end_s + after_s

    def _note_heard(self, heard: bool) -> None:
        self._unheard = 0 if heard else self._unheard + 1
        if not heard and not self._lost:
            self.faults[Fault.NO_BEACON] += 1
        if self._unheard >= _MOST_UNHEARD[self._lost]:
            raise RadioError(
                "The radio keeps losing samples. Lower radio.sample_rate_hz."
                if self._lost
                else "The reader does not hear its own commands. Check the antennas and cables, "
                + ("and lower" if self.faults[Fault.CLIPPING] else "or raise")
                + " radio.rx_gain_db or radio.power_dbm."
            )

    def _capture(self, count: int, source: Callable[[int], Capture] | None = None) -> Complex:
        capture = (source or self._radio.capture)(count)
        finite = math.isfinite(peak(capture.samples))
        retuned = self.tuning not in (None, capture.tuning)
        for fault, struck in (
            (Fault.LOST_SAMPLES, capture.lost),
            (Fault.CLIPPING, capture.clipped),
            (Fault.NOT_FINITE, not finite),
            (Fault.RETUNED, retuned),
        ):
            if struck:
                self.faults[fault] += 1
        self._lost, self.tuning = self._lost or capture.lost or not finite, capture.tuning
        self.clipped, self._follows_on = self.clipped or capture.clipped, capture.follows_on
        self.frequency_hz = capture.frequency_hz or self.frequency_hz
        self.chain_ratios = capture.chain_ratios
        if capture.rx_gain_db is not None:
            self.rx_gain_db = capture.rx_gain_db
        if math.isnan(self.began_s):
            self.began_s = capture.time_s
        self.now_s = capture.time_s + count / self.rate_hz
        self._pieces.append(capture.samples)
        self._count += count
        return capture.samples

    def _samples(self) -> Complex:
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces, axis=1)]
        return self._pieces[0]


def _from(command: Command, frames: list[Frame]) -> list[Frame]:
    return next((frames[k:] for k, frame in enumerate(frames) if frame.command == command), [])


@lru_cache(maxsize=32)
def _waveform(
    command: Command, link: LinkSettings, start_s: float, base: Baseband, rate_hz: float
) -> tuple[Complex, float]:
    """Return one command on the carrier, (n,), and the time of its end."""
    edges = command_edges(command, link, start_s)
    wave = np.tile(base.carrier, math.ceil((edges[-1] + link.tari_s) * rate_hz / len(base.carrier)))
    return wave * pie_envelope(edges, link, rate_hz, len(wave)), float(edges[-1])
