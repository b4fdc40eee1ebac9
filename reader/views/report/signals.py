"""Constellations and spectra, from the recorded samples of the blocks that have snapshots."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from dsp.arrays import Complex, Real, stacked, unstacked
from dsp.beacon.ambient import drift_windows, subtract_ambient
from dsp.beacon.conditioning import Conditioner
from dsp.gen2.baseband import Baseband
from dsp.linecode.demodulator import chip_means
from reader.core.layouts import layout_for
from reader.core.results import TurnResult
from reader.storage.recording import Recording
from reader.storage.recording.format import Snapshot

_CHIPS_PER_BIT = (2, 4, 8, 16)  # FM0, and Miller 2, 4 and 8
_SETTLE_S, _SHORTEST_REPLY_S = 40e-6, 250e-6  # of Gen2
_LONGEST_TURN = 1 << 20  # samples that are looked at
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
    stock = recording.config.tags.kind != "beacon"
    envelopes = lru_cache(maxsize=1)(partial(_stock_envelopes if stock else _envelopes, recording))
    for tag, (snapshot, turn, row) in sorted(latest.items(), key=lambda item: item[1][0].block):
        raw, clean = envelopes(snapshot.sample_start, turn)
        combined = turn.detector[:, row].conj() @ clean
        decided = turn.symbols[row][np.isfinite(turn.symbols[row])]
        edges = _chip_edges(
            combined, np.sign(decided.real), rate_hz / max(turn.bit_rates_bps[row], 1)
        )
        if len(edges) < 2:
            continue
        constellations[tag] = _constellation(snapshot.block, turn, row, clean, edges)
        if spectrum is None or snapshot.block > spectrum.block:
            span = slice(int(edges[0]), int(edges[-1])) if stock else slice(None)  # no commands
            offset_hz, before_db = _spectrum(raw[:, span], rate_hz)
            after_db = _spectrum(clean[:, span], rate_hz)[1]
            spectrum = Spectrum(snapshot.block, offset_hz, before_db, after_db)
    return constellations, spectrum


def _constellation(
    block: int, turn: TurnResult, row: int, clean: Complex, edges: Real
) -> Constellation:
    chips = unstacked(np.array([chip_means(row, edges) for row in stacked(clean)]))
    after = _unit(turn.symbols[row, : chips.shape[1]])
    signs = np.sign(after.real)
    if not after.imag.any():  # the receiver of stock tags keeps only the real part
        linear = turn.detector[:, row].conj() @ chips
        after = _unit(after + 1j * (linear / (np.mean(linear * signs) or 1)).imag)
    antenna = int(np.argmax(np.abs(chips @ signs)))
    sinr_db = 10 * float(np.log10(turn.sinr_measured[row]))
    return Constellation(block, antenna, _unit(chips[antenna]), after, sinr_db, len(turn.tags) - 1)


def _envelopes(recording: Recording, origin: int, turn: TurnResult) -> tuple[Complex, Complex]:
    """Return a turn about its carrier: as received, and without the ambient, DC and image."""
    layout = layout_for(recording.config)
    start = min(turn.start_sample + layout.settle_samples, layout.block_samples - 8)
    stop = min(max(turn.stop_sample - layout.settle_samples, start + 8), layout.block_samples)
    samples = _finite_samples(recording, origin + start, stop - start)
    conditioner = Conditioner(layout)
    raw = conditioner(samples, start)
    conditioner.measure(samples[None])
    clean = stacked(conditioner(samples, start))
    slowest_chip = recording.abilities.sample_rate_hz / max(turn.bit_rates_bps.min(), 1) / 2
    subtract_ambient(clean, drift_windows(clean.shape[1], slowest_chip))
    return raw, unstacked(clean)


def _stock_envelopes(
    recording: Recording, origin: int, turn: TurnResult
) -> tuple[Complex, Complex]:
    """As `_envelopes`, for a turn that commands cut into. The clean one is zero during these."""
    radio = recording.config.radio
    samples = _finite_samples(recording, origin, turn.stop_sample)
    base = Baseband(radio.antennas, radio.sample_rate_hz, radio.offset_hz)
    raw, level = base.envelope(samples, 0), base.magnitude(samples)
    steady = np.abs(level - np.median(level)) < 0.2 * np.median(level)
    steady = ndimage.minimum_filter1d(steady, max(1, round(_SETTLE_S * radio.sample_rate_hz)))
    runs = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2)
    runs = runs[runs[:, 1] - runs[:, 0] > _SHORTEST_REPLY_S * radio.sample_rate_hz]
    clean = np.zeros_like(samples)
    if len(runs):
        base.learn(samples[:, slice(*runs[np.argmax(runs[:, 1] - runs[:, 0])])])
    for start, stop in runs:
        part = stacked(base.envelope(samples[:, start:stop], start).astype(np.complex64))
        subtract_ambient(part, drift_windows(stop - start, 1))
        clean[:, start:stop] = unstacked(part)
    return raw, clean


def _finite_samples(recording: Recording, start: int, count: int) -> Complex:
    parts = recording.samples(start, min(count, _LONGEST_TURN)).view(np.float32)
    return np.clip(np.nan_to_num(parts), -2, 2).view(np.complex64)


def _chip_edges(combined: Complex, signs: Real, bit_samples: float) -> Real:
    """Return the places between which lie the chips that were decided as `signs`.

    A snapshot does not say where they began. That is where G^H y, `combined`, matches them best.
    """
    best, found = 0.0, np.empty(0)
    for length in (bit_samples / count for count in _CHIPS_PER_BIT):
        edges = np.rint(np.arange(len(signs) + 1) * length).astype(int)
        edges = edges[edges <= len(combined)]
        if length < 0.999 or len(edges) < 2:
            continue
        template = np.repeat(signs[: len(edges) - 1], np.diff(edges))
        match = np.abs(signal.correlate(combined, template, "valid")) / np.sqrt(len(template))
        if match.max() > best:
            best, found = match.max(), np.arange(len(edges)) * length + np.argmax(match)
    return found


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
