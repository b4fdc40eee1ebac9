"""Load or compile every kernel before the first block, so that none waits with the carrier on.

If anything must be compiled, other processes take some of the steps, and leave their work in the
cache.
"""

import gc
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from dsp.beacon.airtime import Frame
from dsp.beacon.ambient import blank_impulses, subtract_ambient
from dsp.beacon.bands import Bands
from dsp.beacon.beacon_reach import rate_beams
from dsp.beacon.cancellation import predict_responses
from dsp.beacon.conditioning import Conditioner, peak
from dsp.beacon.disturbance import Disturbance
from dsp.beacon.interfaces import find_call, transmitter_for
from dsp.beacon.messages import Call
from dsp.beacon.packets import Assembler
from dsp.beacon.separation import Expected, separate
from dsp.beacon.whitened_detector import WhitenedDetector
from dsp.channel.least_squares import Estimator
from dsp.channel.phase_noise import Cleaned, PhaseNoiseFilter
from dsp.channel.preamble import tag_preamble
from dsp.channel.presence import PresenceDetector
from dsp.channel.subcarriers import SubcarrierEstimator
from dsp.channel.tracking import ChannelTracker
from dsp.design.detectors import detect
from dsp.design.precoder import improved_precoder
from dsp.design.problem import Problem, whitened
from dsp.design.schedule import Scheduler
from dsp.linear_algebra import invert
from hw_configs import Config
from reader.core.compilation import compiled_count, progress
from reader.core.layouts import layout_for, layouts_for

_ONE, _FIRST = np.ones((1, 1), np.complex128), np.arange(1)
_MOST_HELPERS = 2  # the design alone takes as long as the rest in two processes
_PATIENCE_S = 10.0
# The compiler makes a great many objects. Only the youngest are worth a look for garbage.
_RARE_COLLECTIONS = 100_000, 10**6, 10**6
_loaded = threading.Event()


def load_kernels(load_radio: Callable[[], object] | None = None) -> None:
    """Call each kernel of the loop once. `load_radio` does the same for a radio that has some."""
    if _loaded.is_set():
        return
    steps: dict[str, Callable[[], object]] = {**_STEPS}
    waiting, helpers, before = deque(_STEPS), _Helpers(), compiled_count()
    if load_radio:
        steps["the radio"] = load_radio
        waiting.insert(1, "the radio")
    thresholds = gc.get_threshold()
    gc.set_threshold(*_RARE_COLLECTIONS)
    try:
        for name in _taken(waiting.popleft):
            if compiled_count() > before:
                helpers.start(waiting)
                progress.info("step %d of %d: %s", len(steps) - len(waiting), len(steps), name)
            steps[name]()
        for name in helpers.wait():
            steps[name]()  # which loads it, or compiles it if its helper failed
        # A first full collection takes several blocks' time, and would soon be due.
        gc.collect()
        _loaded.set()
    finally:
        helpers.stop()
        gc.set_threshold(*thresholds)


class _Helpers:
    """Processes that compile the steps at the end of a queue."""

    def __init__(self) -> None:
        self._running: list[tuple[subprocess.Popen[str], threading.Thread]] = []
        self._taken: list[str] = []

    def start(self, waiting: deque[str]) -> None:
        count = min((os.cpu_count() or 1) - 1, _MOST_HELPERS) if sys.executable else 0
        while len(self._running) < count:
            process = subprocess.Popen(
                [sys.executable, "-m", __name__], cwd=Path(__file__).parents[2], text=True,
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
            )  # fmt: skip
            thread = threading.Thread(target=self._feed, args=(process, waiting), daemon=True)
            self._running.append((process, thread))
            thread.start()

    def wait(self) -> list[str]:
        """Return the steps that the helpers took, once they are done."""
        for _, thread in self._running:
            thread.join(_PATIENCE_S)
            while thread.is_alive():
                progress.info("waiting for another process")
                thread.join(_PATIENCE_S)
        return self._taken

    def stop(self) -> None:
        for process, thread in self._running:
            process.kill()
            thread.join()

    def _feed(self, process: subprocess.Popen[str], waiting: deque[str]) -> None:
        assert process.stdout
        with suppress(OSError), process:  # which ends its input, and so the process
            for name in _taken(waiting.pop):
                self._taken.append(name)
                print(name, file=process.stdin, flush=True)
                if not process.stdout.readline():
                    break


def _taken(take: Callable[[], str]) -> Iterator[str]:
    """Yield from one end of a queue that other threads take from too."""
    with suppress(IndexError):
        while True:
            yield take()


def _levels() -> None:
    peak(_ONE.astype(np.complex64), 0, 1)


def _frames() -> None:
    for layout in layouts_for(Config()):
        call = Call(0, layout.tags, True, 0, layout.version)
        samples = transmitter_for(layout, 1.0).frame(Frame(call))
        find_call(samples, layout, 0, 0)
    conditioner = Conditioner(layout)
    conditioner.measure(conditioner.part(samples, 0, 64)[None])
    parts = conditioner.stacked(samples, 0, 64)
    subtract_ambient(parts, 1)
    blank_impulses(parts)
    Assembler(0, 1).push(bytes(8))
    rate_beams(_ONE, _ONE, _ONE, np.ones(1, bool), 1.0, np.empty(1), np.empty(1))


def _burst() -> tuple[np.ndarray, Expected]:
    chips = layout_for(Config()).code.encode([0] * 8)
    responses, variance = _ONE.copy(), np.ones(1)
    predict_responses(_ONE, _ONE, np.ones(1), _FIRST, _ONE[0], 1.0, 0.0, responses, variance)
    expected = Expected(_FIRST, responses, variance, np.full(1, 2.0), np.array([8]), 0.0, 0.0)
    return np.tile(chips.repeat(2), (2, 1)).astype(np.float32), expected


def _one_filter() -> None:
    (parts, expected), layout = _burst(), layout_for(Config())
    separate(parts, layout, expected, _ONE, windows=1, cancel=True, refit=True, real_symbols=True)


def _band_by_band() -> None:
    parts, expected = _burst()
    detector = WhitenedDetector(Bands(parts, 0.5, 0), layout_for(Config()), 1, refit=True)
    detector.separate(expected, np.inf, cancel=True)
    bands = detector.bands
    Disturbance(bands, bands.covariances(), _ONE, _ONE[0], range(0)).model(2.0, 1)


def _slots() -> None:
    estimator, slots = Estimator(np.eye(2), tag_preamble(1)), np.ones((2, 2, 2), np.complex128)
    estimator(slots)
    estimate = PhaseNoiseFilter(estimator, 1).estimate(Cleaned(slots, np.ones(2), 1.0, 1.0, 1.0))
    PresenceDetector(2, 1, reciprocal=False)(estimate, estimate.error_variance)


def _subcarriers() -> None:
    estimator = SubcarrierEstimator(
        np.eye(2, dtype=complex), np.array([6, 8]), 32, np.zeros(2), tags=1, lateness=1.0,
        reciprocal=False,
    )  # fmt: skip
    estimator(np.ones((2, 2, 32), np.complex64), _FIRST, 0.0, np.ones((1, 2, 2), complex))
    estimator.phase_variance  # noqa: B018


def _tracker() -> None:
    invert(_ONE.copy(), 0.0)
    tracker = ChannelTracker()
    for _ in range(2):
        tracker.update(_ONE[None], np.ones(1))
    tracker.predict(1, np.ones(1), 1.0)
    tracker.observe(_FIRST, _ONE[0], _ONE, np.ones(1))


def _design() -> None:
    problem = Problem(_ONE, _ONE, 1.0, 1.0)
    Scheduler().plan(problem)
    detect(problem, _ONE[0])
    improved_precoder(whitened(problem), _FIRST, np.ones(1), _ONE[0])


# The first is short, since it shows whether helpers are needed. They start with the last.
_STEPS = {
    "the level meter": _levels,
    "the detector": _one_filter,
    "the whitening detector": _band_by_band,
    "frames and synchronisation": _frames,
    "the estimator for slots": _slots,
    "the estimator for subcarriers": _subcarriers,
    "the channel tracker": _tracker,
    "the design of f and G": _design,
}

if __name__ == "__main__":
    gc.set_threshold(*_RARE_COLLECTIONS)
    for line in sys.stdin:
        _STEPS[line.strip()]()
        print(flush=True)
