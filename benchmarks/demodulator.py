"""The demodulator's speed, its bit errors against theory, and its false alarms."""

import timeit
from functools import partial

import numpy as np
from scipy.stats import norm

from dsp.gen2.commands import Query
from dsp.gen2.link import LinkSettings
from dsp.gen2.receiver import receive_reply
from dsp.linecode import LineCode, demodulate, render

SAMPLES_PER_CHIP = 4
SPREAD = 8  # samples by which the start is unknown, either way
CRYSTAL, STOCK = 3e-4, 0.22


def burst(
    rng: np.random.Generator, code: LineCode, n_bits: int, tolerance: float, ebn0_db: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return random bits and their signal, with a random start and clock."""
    bits = rng.integers(0, 2, n_bits)
    chips = code.encode(bits)
    period = SAMPLES_PER_CHIP / (1 + rng.uniform(-tolerance, tolerance))
    wander = 0.025 * (tolerance == STOCK) * np.linspace(-0.5, 0.5, len(chips) + 1)
    edges = rng.uniform(0, 2 * SPREAD) - period + np.cumsum(period * (1 + wander))
    signal = np.empty(int(edges[-1]) + 1, np.float32)
    render(chips, edges, signal)
    energy = np.mean((signal - 0.5) ** 2) * period * code.chips_per_bit
    signal += rng.normal(0, np.sqrt(energy / 2 / 10 ** (ebn0_db / 10)), len(signal))
    return bits, signal


def read(signal: np.ndarray, code: LineCode, n_bits: int, tolerance: float) -> np.ndarray:
    return demodulate(
        signal, code, n_bits, SAMPLES_PER_CHIP,
        start=SPREAD, start_tolerance=SPREAD, clock_tolerance=tolerance,
    ).bits  # fmt: skip


def speed(rng: np.random.Generator) -> None:
    for cycles, n_bits, target_us in ((1, 2493, 60), (2, 1239, 60), (1, 16, 10)):
        code = LineCode(cycles)
        call = partial(read, burst(rng, code, n_bits, CRYSTAL, 12)[1], code, n_bits, CRYSTAL)
        best_us = min(timeit.repeat(call, number=10, repeat=300)) / 10 * 1e6
        print(f"{code.name}, {code.burst_chips(n_bits)} chips: {best_us:.1f} us ({target_us})")


def bit_errors(rng: np.random.Generator) -> None:
    """Theory is 2 Q(sqrt(2 Eb/N0)) for FM0 and Q(sqrt(Eb/N0)) / 2 for Miller, solved for Eb/N0."""
    for cycles, ebn0_db in ((1, 7), (2, 10), (4, 10), (8, 10)):
        for tolerance in (CRYSTAL, STOCK):
            code, errors = LineCode(cycles), 0
            for _ in range(2000):
                bits, signal = burst(rng, code, 256, tolerance, ebn0_db)
                errors += np.count_nonzero(read(signal, code, 256, tolerance) != bits)
            rate = errors / (2000 * 256)
            ideal = norm.isf(rate / 2) ** 2 / 2 if cycles == 1 else norm.isf(2 * rate) ** 2
            print(
                f"{code.name} at {ebn0_db} dB, clock within {tolerance:g}: bit error rate "
                f"{rate:.1e}, {ebn0_db - 10 * np.log10(ideal):.2f} dB from theory (1)"
            )


def false_alarms(rng: np.random.Generator, slots: int = 20_000) -> None:
    uplink, rate_hz = LinkSettings(10e-6, 400e3).uplink, 4e6
    count = int(uplink.reply_window_s(16) * rate_hz)
    for antennas in (1, 4):
        noise = (rng.normal(size=(antennas, 2 * count)).view(complex) for _ in range(slots))
        false = sum(receive_reply(x + 1e3, rate_hz, uplink, Query(), 0) is not None for x in noise)
        print(f"{antennas} antennas: {false} RN16s in {slots} empty slots ({slots // 1000})")


def main() -> None:
    print("Targets, as upper limits, are in brackets.")
    rng = np.random.default_rng(0)
    speed(rng)
    bit_errors(rng)
    false_alarms(rng)


if __name__ == "__main__":
    main()
