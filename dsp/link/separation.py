"""Read the tags of one turn: G^H y, demodulate, and with cancellation rebuild and subtract."""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Bits, Complex, Flags, Integers, Real
from dsp.jit import kernel
from dsp.linecode.demodulator import demodulate_into, render
from dsp.link.ambient import remove_drift
from dsp.link.layout import Layout

KEPT_SYMBOLS = 128
_FIT_CHIPS = 1024  # a tag's response is fitted afresh this often, because it fades meanwhile
_MEASURE_CHIPS = 128


class Bursts(NamedTuple):
    """What K tags sent in one turn."""

    present: Flags  # (K,)
    bits: Bits  # (K, longest burst), zero after each burst's end
    sinr: Real  # (K,), linear, over one of the tag's own chips
    responses: Complex  # (K, N), half of each tag's step, as fitted to its decoded chips
    response_variance: Real  # (K,), of one entry
    symbols: Complex  # (K, KEPT_SYMBOLS), the first chips of G^H y; NaN after a burst's end


def separate(
    envelope: Complex,
    layout: Layout,
    *,
    detector: Complex,
    order: Integers,
    responses: Complex,
    response_variance: Real,
    chip_samples: Real,
    bits: Integers,
    start: float,
    start_tolerance: float,
    windows: int,
    cancel: bool,
    refit: bool,
    real_symbols: bool,
) -> Bursts:
    """Decode the K tags in `envelope`, (N, n) complex64, from which the ambient is gone.

    With `cancel`, each tag is subtracted from `envelope` before the next in `order` is read.

    Args:
        detector: G, (N, K). The decision is made on Re(G^H y).
        responses: (K, N), half of each tag's step as the slots predict it, whose entries have
            the error variance `response_variance`, (K,).
        chip_samples, bits: (K,), each tag's chip and the length of its burst.
        windows: As given to `subtract_ambient`. A rebuilt tag must lose the same slow part.
        refit: Fit each response again to the decoded chips.
        real_symbols: Count only the real part of G^H y as noise in the SINR.
    """
    count = len(order)
    bursts = Bursts(
        np.zeros(count, np.bool_),
        np.zeros((count, int(bits.max())), np.uint8),
        np.zeros(count),
        responses.copy(),
        response_variance.copy(),
        np.empty((count, KEPT_SYMBOLS), np.complex64),
    )
    _separate(
        envelope, np.ascontiguousarray(detector.T, np.complex64), order.astype(np.int64),
        chip_samples, bits, layout.code.cycles, layout.code.preamble, float(start),
        float(start_tolerance), float(layout.clock_tolerance), windows, cancel, refit,
        real_symbols, *bursts,
    )  # fmt: skip
    return bursts


@kernel
def _separate(
    envelope: Complex, filters: Complex, order: Integers, chip_samples: Real, bit_counts: Integers,
    cycles: int, preamble: Bits, start: float, start_tolerance: float, clock_tolerance: float,
    windows: int, cancel: bool, refit: bool, real_symbols: bool, present: Flags, bits: Bits,
    sinr: Real, responses: Complex, variance: Real, symbols: Complex,
) -> None:  # fmt: skip
    size = envelope.shape[1]
    stream = np.empty(size, np.complex64)
    real = np.empty(size, np.float32)
    means = np.empty(windows, np.complex128)
    for k in order:
        count = len(preamble) + (bit_counts[k] + 1) * 2 * cycles
        chips, edges = np.empty(count, np.uint8), np.empty(count + 1)
        _project(envelope, filters[k], stream, real)
        present[k] = demodulate_into(
            real, cycles, preamble, chip_samples[k], start, start_tolerance, clock_tolerance,
            bits[k, : bit_counts[k]], chips, edges,
        )[0]  # fmt: skip
        levels = _chip_means(stream, edges)
        sinr[k] = _measure_sinr(levels, chips, real_symbols)
        for i in range(symbols.shape[1]):
            symbols[k, i] = levels[i] if i < count else np.nan
        if not present[k] or not (cancel or refit):
            continue
        render(chips, edges, real)
        for t in range(size):
            stream[t] = 2 * real[t]
        remove_drift(stream, means)
        for t in range(size):
            real[t] = stream[t].real
        parts = max(1, count // _FIT_CHIPS)
        variance[k] = _fit_and_cancel(
            envelope, real, parts, chip_samples[k], responses[k], variance[k], refit, cancel
        )


@kernel
def _project(envelope: Complex, weights: Complex, stream: Complex, real: Real) -> None:
    for t in range(len(stream)):
        stream[t] = 0
    for n in range(len(weights)):
        row, weight = envelope[n], np.conj(weights[n])
        for t in range(len(stream)):
            stream[t] += weight * row[t]
    for t in range(len(stream)):
        real[t] = stream[t].real


@kernel
def _chip_means(stream: Complex, edges: Real) -> Complex:
    """Average `stream` between the edges. A sample that an edge cuts is shared."""
    levels = np.empty(len(edges) - 1, np.complex128)
    last = len(stream) - 1e-6
    for i in range(len(levels)):
        low, high = min(max(edges[i], 0.0), last), min(max(edges[i + 1], 0.0), last)
        first, final = int(low), int(high)
        total = (high - final) * stream[final] - (low - first) * stream[first]
        for t in range(first, final):
            total += stream[t]
        levels[i] = total / max(high - low, 1e-6)
    return levels


@kernel
def _measure_sinr(levels: Complex, chips: Bits, real_symbols: bool) -> float:
    """Return the power that the decided chips explain, over the power of the rest.

    A tag's own filtered edges and its fading are no interference. So its level is fitted afresh
    in short stretches, for each pattern of a chip and its neighbours.
    """
    count = len(chips) - 2
    stretches = max(1, count // _MEASURE_CHIPS)
    sums, hits = np.empty(8, np.complex128), np.empty(8)
    signal = noise = spare = fitted = 0.0
    for s in range(stretches):
        for p in range(8):
            sums[p], hits[p] = 0, 0
        total, power = 0j, 0.0
        first, last = 1 + s * count // stretches, 1 + (s + 1) * count // stretches
        for i in range(first, last):
            level = complex(levels[i].real, 0.0 if real_symbols else levels[i].imag)
            pattern = 4 * chips[i - 1] + 2 * chips[i] + chips[i + 1]
            sums[pattern] += level
            hits[pattern] += 1
            total += level
            power += level.real**2 + level.imag**2
        explained, patterns = 0.0, 0
        for p in range(8):
            if hits[p]:
                explained += (sums[p].real ** 2 + sums[p].imag ** 2) / hits[p]
                patterns += 1
        signal += explained - (total.real**2 + total.imag**2) / (last - first)
        noise += power - explained
        spare += last - first - patterns
        fitted += patterns - 1
    variance = max(noise, 1e-14 * signal, 1e-300) / spare
    return max(signal - fitted * variance, 0.0) / count / (variance * (2 if real_symbols else 1))


@kernel
def _fit_and_cancel(
    envelope: Complex, rebuilt: Real, parts: int, chip_samples: float, response: Complex,
    variance: float, refit: bool, cancel: bool,
) -> float:  # fmt: skip
    """Fit envelope = response * rebuilt, and subtract it. Returns the fit's error variance.

    The fit and the prediction in `response` are weighted by their variances, so a short burst
    under a stronger tag keeps what the slots said.
    """
    antennas, size = envelope.shape
    fit, mean = np.empty(antennas, np.complex128), np.zeros(antennas, np.complex128)
    mean_variance = 0.0
    for part in range(parts):
        first, last = part * size // parts, (part + 1) * size // parts
        wave = rebuilt[first:last]
        energy, rest = np.float32(1e-20), 0.0
        for t in range(len(wave)):
            energy += wave[t] * wave[t]
        for n in range(antennas if refit else 0):
            row = envelope[n, first:last]
            real = imag = power = np.float32(0)
            for t in range(len(wave)):
                real += row[t].real * wave[t]
                imag += row[t].imag * wave[t]
                power += row[t].real * row[t].real + row[t].imag * row[t].imag
            fit[n] = complex(real, imag) / energy
            rest += power - (fit[n].real ** 2 + fit[n].imag ** 2) * energy
        # The rest is mostly other tags, whose samples are alike within a chip.
        fit_variance = max(rest, 0.0) * chip_samples / (antennas * len(wave) * energy)
        trust = variance / (variance + fit_variance + 1e-300) if refit else 0.0
        mean_variance += (1 - trust) * variance / parts**2
        for n in range(antennas):
            best = response[n] + trust * (fit[n] - response[n]) if refit else response[n]
            mean[n] += best / parts
            if cancel:
                row, real, imag = (
                    envelope[n, first:last],
                    np.float32(best.real),
                    np.float32(best.imag),
                )
                for t in range(len(wave)):
                    row[t] -= np.complex64(complex(real * wave[t], imag * wave[t]))
    for n in range(antennas):
        response[n] = mean[n]
    return mean_variance
