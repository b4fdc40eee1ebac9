"""Read the tags of one turn with one G for all frequencies: filter, demodulate, cancel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsp.arrays import Bits, Complex, Flags, Integers, Real
from dsp.beacon.cancellation import fit_and_cancel, project, rebuild
from dsp.beacon.layout import Layout
from dsp.jit import kernel, subroutine
from dsp.linecode.demodulator import chip_means, demodulate_into

KEPT_SYMBOLS = 128
_MEASURE_CHIPS = 128
_MEASURED_STRETCHES = 16  # of a long burst, which give its SINR to 0.15 dB


class Bursts(NamedTuple):
    """What K tags sent in one turn."""

    present: Flags  # (K,)
    data: Bits  # (K, longest burst), its bytes; zero after each burst's end
    sinr: Real  # (K,), linear, over one of the tag's own chips; NaN where it is not present
    responses: Complex  # (K, N), half of each tag's step, as fitted to its decoded chips
    response_variance: Real  # (K,), of one entry
    symbols: Complex  # (K, KEPT_SYMBOLS), the first chips of G^H y; NaN after a burst's end
    detector: Complex  # G, (N, K); where each band had its own, their mean


class Expected(NamedTuple):
    """What the plan and the sounding say of the K tags of one turn."""

    order: Integers  # (K,), in which to decode them
    responses: Complex  # (K, N), half of each tag's step
    response_variance: Real  # (K,), of one entry
    chip_samples: Real  # (K,)
    bits: Integers  # (K,), the length of each burst
    start: float  # of the bursts, in samples
    start_tolerance: float
    # How many packets fail their CRC if the tag at this position sent these bytes.
    failures: Callable[[int, bytes], int] = lambda position, data: 0
    proof_bits: float = np.inf  # a burst this long in which none fails has no doubtful end either


def separate(
    parts: Real,
    layout: Layout,
    expected: Expected,
    detector: Complex,
    *,
    windows: int,
    cancel: bool,
    refit: bool,
    real_symbols: bool,
) -> Bursts:
    """Decode the K tags in a `stacked` envelope, (2N, n) float32, from which the ambient is gone.

    With `cancel`, each tag is subtracted from `parts` before the next is read.

    Args:
        detector: G, (N, K). The decision is made on Re(G^H y).
        windows: As given to `subtract_ambient`. A rebuilt tag must lose the same slow part.
        refit: Fit each response again to the decoded chips.
        real_symbols: Count only the real part of G^H y as noise in the SINR.
    """
    order, responses, variance, chip_samples, bits, start, start_tolerance, *_ = expected
    bursts = empty_bursts(bits, responses.copy(), variance.copy(), detector)
    _separate(
        parts, np.ascontiguousarray(detector.T, np.complex128), order, chip_samples, bits,
        layout.code.cycles, layout.code.preamble, float(start), float(start_tolerance),
        float(layout.clock_tolerance), windows, cancel, refit, real_symbols, *bursts[:-1],
    )  # fmt: skip
    return bursts


def empty_bursts(bits: Integers, responses: Complex, variance: Real, detector: Complex) -> Bursts:
    """Return `Bursts` with room for bursts of so many bits, (K,)."""
    count, longest = len(bits), (max(bits.tolist()) + 7) // 8
    return Bursts(
        np.empty(count, bool), np.zeros((count, longest), np.uint8), np.empty(count), responses,
        variance, np.empty((count, KEPT_SYMBOLS), np.complex64), detector,
    )  # fmt: skip


@kernel
def _separate(
    parts: Real, filters: Complex, order: Integers, chip_samples: Real, bit_counts: Integers,
    cycles: int, preamble: Bits, start: float, start_tolerance: float, clock_tolerance: float,
    windows: int, cancel: bool, refit: bool, real_symbols: bool, present: Flags, data: Bits,
    sinr: Real, responses: Complex, variance: Real, symbols: Complex,
) -> None:  # fmt: skip
    """Write `present` and all that follows it. `responses` and `variance` start as predicted."""
    size = parts.shape[1]
    stream, rebuilt = np.empty((2, size), np.float32), np.empty(size, np.float32)
    for k in order:
        count = len(preamble) + (bit_counts[k] + 1) * 2 * cycles
        bits, chips = np.empty(bit_counts[k], np.uint8), np.empty(count, np.uint8)
        edges, levels = np.empty(count + 1), np.empty(count)
        # A literal 0 would have the kernel compiled a second time.
        project(parts, int(np.int64(0)), size, filters[k], stream)
        present[k] = demodulate_into(
            stream[0], cycles, preamble, chip_samples[k], start, start_tolerance, clock_tolerance,
            bits, chips, edges, levels,
        )[0]  # fmt: skip
        pack_bits(bits, data[k])
        signal, noise = _signal_and_noise(levels, chips)
        quadrature = chip_means(stream[1], edges[: KEPT_SYMBOLS + 1 if real_symbols else count + 1])
        for i in range(KEPT_SYMBOLS):
            symbols[k, i] = complex(levels[i], quadrature[i]) if i < count else np.nan
        more_signal, more_noise = 0.0, noise
        if not real_symbols:
            more_signal, more_noise = _signal_and_noise(quadrature, chips)
        sinr[k] = max(signal + more_signal, 0.0) / (noise + more_noise) if present[k] else np.nan
        if not present[k] or not (refit or (cancel and k != order[-1])):
            continue
        rebuild(chips, edges, windows, rebuilt)
        variance[k] = fit_and_cancel(
            parts, rebuilt, count, chip_samples[k], responses[k], variance[k], refit,
            cancel and k != order[-1], stream,
        )  # fmt: skip


@subroutine
def pack_bits(bits: Bits, data: Bits) -> None:
    """Overwrite the first bytes of `data` with `bits`, the highest first."""
    whole = len(bits) >> 3
    for k in range(whole):
        byte = 0
        for i in range(8):
            byte = 2 * byte + bits[np.uint64(8 * k + i)]
        data[k] = byte
    byte = 0
    for i in range(8 * whole, len(bits)):
        data[whole] = byte = byte + (bits[i] << (7 - (i & 7)))


@subroutine
def _signal_and_noise(levels: Real, chips: Bits) -> tuple[float, float]:
    """Return the power that the decided chips explain, and the power of the rest.

    A tag's own filtered edges and its fading are no interference. So its level is fitted afresh
    in short stretches, for each pattern of a chip and its four neighbours.
    """
    count = len(chips) - 4
    stretches = max(1, count // _MEASURE_CHIPS)
    sums, hits = np.empty(32), np.empty(32)
    signal = noise = measured = spare = fitted = 0.0
    for s in range(0, stretches, max(1, stretches // _MEASURED_STRETCHES)):
        for p in range(32):
            sums[p] = hits[p] = 0
        first, last = s * count // stretches, (s + 1) * count // stretches
        inner, near = levels[first + 2 : last + 2], chips[first:]
        pattern = 8 * near[0] + 4 * near[1] + 2 * near[2] + near[3]
        total = power = explained = patterns = 0.0
        for i in range(len(inner)):
            pattern = (2 * pattern + near[i + 4]) & 31
            sums[pattern] += inner[i]
            hits[pattern] += 1
            total += inner[i]
            power += inner[i] * inner[i]
        for p in range(32):
            explained += sums[p] * sums[p] / max(hits[p], 1.0)
            patterns += min(hits[p], 1.0)
        signal += explained - total * total / len(inner)
        noise += power - explained
        measured += len(inner)
        spare += len(inner) - patterns
        fitted += patterns - 1
    variance = max(max(noise, 1e-14 * signal), 1e-300) / spare
    return (signal - fitted * variance) / measured, variance
