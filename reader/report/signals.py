"""Constellations and spectra, from the recorded samples of the blocks that have snapshots."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from dsp.arrays import Complex, Real
from dsp.link.ambient import drift_windows, subtract_ambient
from dsp.link.conditioning import Conditioner
from reader.layouts import layout_for
from reader.loop.results import TurnResult
from reader.recording import Recording
from reader.recording.format import Snapshot

_CHIPS_PER_BIT = (2, 4, 8, 16)  # FM0, and Miller 2, 4 and 8
_LONGEST_TURN = 1 << 18  # samples that are looked at
_SEGMENT = 512


class Constellation(NamedTuple):
    """The same chips of one tag, before and after G. Each set has an RMS of 1."""

    block: int
    antenna: int  # the one that hears the tag best
    before: Complex  # on that antenna, after the ambient is subtracted
    after: Complex  # as the receiver decided on them
    sinr_db: float
    others: int  # tags that spoke at the same time


class Spectrum(NamedTuple):
    """The mean over the antennas, in dB below full scale for each bin."""

    block: int
    offset_hz: Real  # from the carrier
    before_db: Real
    after_db: Real


def read_signals(recording: Recording) -> tuple[dict[int, Constellation], Spectrum | None]:
    """Return, for each tag that was heard, its last snapshot's chips, and the last spectrum."""
    latest: dict[int, tuple[Snapshot, TurnResult, int]] = {}
    for snapshot in recording.snapshots():
        start = snapshot.sample_start
        if start is None or start + snapshot.samples > recording.length:
            continue
        for turn in reversed(snapshot.turns):
            for row, tag in enumerate(turn.tags.tolist()):
                whole = turn.start_sample + 8 < turn.stop_sample <= snapshot.samples
                if whole and turn.sinr_measured[row] > 0:
                    latest[tag] = (snapshot, turn, row)
    constellations, spectrum = {}, None
    rate_hz = recording.abilities.sample_rate_hz
    for tag, (snapshot, turn, row) in sorted(latest.items()):
        raw, clean = _envelopes(recording, snapshot, turn)
        constellations[tag] = _constellation(clean, turn, row, rate_hz, snapshot.block)
        if spectrum is None or snapshot.block > spectrum.block:
            offset_hz, before_db = _spectrum(raw, rate_hz)
            spectrum = Spectrum(snapshot.block, offset_hz, before_db, _spectrum(clean, rate_hz)[1])
    return constellations, spectrum


def _envelopes(
    recording: Recording, snapshot: Snapshot, turn: TurnResult
) -> tuple[Complex, Complex]:
    """Return a turn about its carrier: as received, and without the ambient, DC and image."""
    assert snapshot.sample_start is not None
    config = recording.config
    layout = layout_for(config) if config.tags.kind == "beacon" else None
    settle = layout.settle_samples if layout else 0
    start = turn.start_sample + settle
    stop = max(start + 8, min(turn.stop_sample - settle, start + _LONGEST_TURN))
    samples = np.nan_to_num(recording.samples(snapshot.sample_start + start, stop - start))
    samples = np.clip(samples.view(np.float32), -2, 2).view(np.complex64)
    cycles = config.radio.offset_hz / config.radio.sample_rate_hz
    if layout:
        cycles = layout.carrier_cycles / layout.block_samples
    mixer = np.exp(-2j * np.pi * cycles * np.arange(samples.shape[1])).astype(np.complex64)
    raw = samples * mixer
    clean = raw.copy()
    if layout and start + len(mixer) <= layout.block_samples:
        conditioner = Conditioner(layout)
        conditioner.measure(samples)
        clean = conditioner(samples, start)
    slowest_chip = config.radio.sample_rate_hz / max(turn.bit_rates_bps.min(), 1) / 2
    subtract_ambient(clean, drift_windows(clean.shape[1], slowest_chip))
    return raw, clean


def _constellation(
    clean: Complex, turn: TurnResult, row: int, rate_hz: float, block: int
) -> Constellation:
    after = turn.symbols[row][np.isfinite(turn.symbols[row])]
    signs = np.sign(after.real)
    bit_samples = rate_hz / max(turn.bit_rates_bps[row], 1)
    chips = _chips(clean, turn.detector[:, row], signs, bit_samples)
    antenna = int(np.argmax(np.abs(chips @ signs[: chips.shape[1]])))
    sinr_db = 10 * float(np.log10(turn.sinr_measured[row]))
    return Constellation(
        block, antenna, _unit(chips[antenna]), _unit(after), sinr_db, len(turn.tags) - 1
    )


def _chips(clean: Complex, weights: Complex, signs: Real, bit_samples: float) -> Complex:
    """Return each antenna's mean over the chips that were decided as `signs`, (N, chips).

    A snapshot does not say where they began. That is where G^H y matches them best.
    """
    combined = weights.conj() @ clean
    sums = np.hstack([np.zeros((len(clean), 1)), np.cumsum(clean, axis=1, dtype=np.complex128)])
    best, chips = 0.0, np.empty((len(clean), 0), np.complex128)
    for length in (bit_samples / count for count in _CHIPS_PER_BIT):
        edges = np.rint(np.arange(len(signs) + 1) * length).astype(int)
        edges = edges[edges <= clean.shape[1]]
        if length < 0.999 or len(edges) < 2:
            continue
        template = np.repeat(signs[: len(edges) - 1], np.diff(edges))
        match = np.abs(signal.correlate(combined, template, "valid")) / np.sqrt(len(template))
        if match.max() > best:
            best = match.max()
            chips = np.diff(sums[:, edges + int(np.argmax(match))]) / np.maximum(np.diff(edges), 1)
    return chips


def _unit(points: Complex) -> Complex:
    return points / (np.linalg.norm(points) or 1) * np.sqrt(len(points))


def _spectrum(envelope: Complex, rate_hz: float) -> tuple[Real, Real]:
    length = min(_SEGMENT, max(8, envelope.shape[1] // 2), envelope.shape[1])
    hertz, power = signal.welch(
        envelope, rate_hz, "blackmanharris", length, detrend=False, return_onesided=False,
        scaling="spectrum",
    )  # fmt: skip
    mean = np.maximum(power.mean(axis=0), 1e-30)
    return np.fft.fftshift(hertz), 10 * np.log10(np.fft.fftshift(mean))
