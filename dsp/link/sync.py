"""Find the reader's own call in its leakage, and read which frame it belongs to."""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.link import beacon
from dsp.link.beacon import Call
from dsp.link.layout import Layout

_CANDIDATES = 8
_LEAST_CONTRAST = 2.0  # of the weakest chip that is on over the strongest that is off


class Arrival(NamedTuple):
    """Where a frame starts in some samples, to a fraction of one, and what its call says."""

    start: float
    call: Call


def find_call(samples: Complex, layout: Layout, first: int, last: int) -> Arrival | None:
    """Return the earliest frame that starts at a sample from `first` to `last`, or None.

    `samples` is (N, n). Only the power summed over the channels is used, so the leakage's
    phases and the carrier's offset do not matter. A call counts only if its CRC holds.
    """
    chip = layout.beacon_chip_samples
    last = min(last, samples.shape[1] - layout.call_samples - chip)
    if last < first:
        return None
    # Index 0 of `energy` is the chip at the start of the sync word of a frame at `first` - 1.
    origin = first + layout.lead_chips * chip - 1
    energy = _chip_energies(samples[:, origin : last + layout.call_samples + chip], chip)
    contrast = _sync_contrast(energy[1:], chip, last - first + 1)
    for _ in range(_CANDIDATES):
        above = np.flatnonzero(contrast > 0)
        if not len(above):
            break
        lag = above[0] + int(np.argmax(contrast[above[0] : above[0] + chip]))
        arrival = _read_call(energy[lag:], chip)
        if arrival:
            return Arrival(first + lag + arrival.start, arrival.call)
        contrast[: lag + chip] = 0
    return None


def _chip_energies(samples: Complex, chip: int) -> Real:
    """Return the energy in the chip that starts at each sample."""
    power = (samples.real**2 + samples.imag**2).sum(axis=0)
    sums = np.concatenate(([0.0], np.cumsum(np.nan_to_num(power, posinf=0.0), dtype=float)))
    return sums[chip:] - sums[:-chip]


def _sync_contrast(energy: Real, chip: int, lags: int) -> Real:
    """Return, for each lag, by how much the sync word's eye is open. It is negative if shut."""
    pattern = np.array(beacon.CALL_SYNC, bool)
    chips = np.lib.stride_tricks.sliding_window_view(energy, lags)[: len(pattern) * chip : chip]
    return chips[pattern].min(axis=0) - _LEAST_CONTRAST * chips[~pattern].max(axis=0)


def _read_call(energy: Real, chip: int) -> Arrival | None:
    """Read the call whose sync word starts at `energy[1]`, and refine that start."""
    count = len(beacon.CALL_SYNC) + 2 * beacon.CALL_BITS
    chips = energy[np.add.outer(np.arange(3), chip * np.arange(count))]
    data = chips[1, len(beacon.CALL_SYNC) :]
    bits = (data[::2] > data[1::2]).astype(int).tolist()
    call = beacon.decode_call(bits)
    if call is None:
        return None
    # The energy in the silent chips has a V-shaped minimum at the true start. The last chip is
    # left out, because the pilots follow it.
    silent = np.frombuffer(beacon.to_chips(beacon.CALL_SYNC, bits, 0), np.uint8)[:-1] == 0
    before, here, after = chips[:, :-1][:, silent].sum(axis=1)
    slope = max(before, after) - here
    fraction = (before - after) / (2 * slope) if slope > 0 else 0.0
    return Arrival(float(np.clip(fraction, -1, 1)), call)
