"""Speed and peak memory of `mimo-reader decode`.

--large adds a file of 2 GB. --mixed gives each tag a clock of its own, anywhere within the
standard's tolerance.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from measured import run_measured

from dsp.gen2.commands import Ack, Query, QueryRep
from dsp.gen2.link import LinkSettings
from dsp.gen2.pie import command_edges, pie_envelope
from dsp.gen2.replies import epc_bits, rn16_bits
from dsp.linecode import LineCode, render

TARGET_SAMPLES_PER_S = 12e6
TARGET_MB = 500
SLOTS = 48

# A busy reader: no pauses, and a tag in every third slot.
CASES = (
    ("FM0 40 kHz", LinkSettings(), 2e6, 1),
    ("FM0 40 kHz", LinkSettings(), 2e6, 4),
    ("Miller-4 160 kHz", LinkSettings(10e-6, 160e3, LineCode(4, True), 1.5), 8e6, 1),
    ("Miller-4 250 kHz", LinkSettings(25e-6, 250e3, LineCode(4)), 2e6, 1),
    ("FM0 640 kHz", LinkSettings(6.25e-6, 640e3), 10e6, 1),
)


def one_round(link: LinkSettings, rate_hz: float, antennas: int) -> np.ndarray:
    """Return (samples, antennas) of an inventory round, with carrier offset, DC and noise."""
    rng, uplink = np.random.default_rng(0), link.uplink
    edges, chips, chip_edges, now = [], [], [], 200e-6
    for slot in range(SLOTS):
        opening, rn16 = QueryRep() if slot else Query.for_link(link), int(rng.integers(1 << 16))
        error = rng.uniform(-1, 1) * uplink.tolerance if "--mixed" in sys.argv else -0.02
        exchange = [(opening, rn16_bits(rn16)), (Ack(rn16), epc_bits(rng.bytes(12)))]
        for command, bits in [(opening, None)] if slot % 3 else exchange:
            edges.append(command_edges(command, link, now))
            now = edges[-1][-1] + uplink.t1_s
            if bits is None:
                now += uplink.t4_s + uplink.reply_s(0) / 2
                continue
            chips.append(np.append(link.code.encode(bits), np.uint8(0)))
            chip_edges.append(now + np.arange(len(chips[-1])) * uplink.chip_s / (1 + error))
            now = chip_edges[-1][-1] + 10 / link.blf_hz
    count = int(now * rate_hz)
    tag = np.empty(count, np.float32)
    render(np.concatenate(chips), np.append(np.concatenate(chip_edges), now) * rate_hz, tag)
    leakage, channel = np.exp(2j * np.pi * rng.random((2, antennas)))
    turn = np.exp(2j * np.pi * round(3e3 * now) * np.arange(count) / count)
    carrier = pie_envelope(np.concatenate(edges), link, rate_hz, count) * turn
    noise = rng.normal(0, 0.003, (count, 2 * antennas)).view(complex)
    samples = carrier[:, None] * (leakage + 0.05 * tag[:, None] * channel) + 0.2 + noise
    return (samples / 2).astype(np.complex64)


def decode(path: Path, samples: np.ndarray, rate_hz: float, copies: int) -> tuple[float, float]:
    """Decode `copies` of a round. Return the CPU seconds after start-up, and the peak MB."""
    samples.tofile(short := path.with_stem("short"))
    with path.open("wb") as file:
        for _ in range(copies):
            samples.tofile(file)
    options = ["--rate", str(rate_hz), "--channels", str(samples.shape[1]), "--json"]
    done = run_measured("decode", path, *options, warm_up=["decode", short, *options])
    reads = sum(tag["reads"] for tag in json.loads(done.output)["tags"])
    if reads != copies * SLOTS // 3:
        raise RuntimeError(f"read {reads} of {copies * SLOTS // 3} EPCs")
    return done.cpu_s, done.peak_mb


def main() -> None:
    print(f"Targets: {TARGET_SAMPLES_PER_S / 1e6:.0f} million samples a second, {TARGET_MB} MB.")
    print("Speeds count CPU time, all channels' samples, and no start-up.")
    runs = [(case, 16e7) for case in CASES] + [(CASES[0], 2e9)] * ("--large" in sys.argv)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "round.cf32"
        for (name, link, rate_hz, antennas), size in runs:
            samples = one_round(link, rate_hz, antennas)
            copies = int(size / samples.nbytes) + 1
            # Other work on the machine only ever adds time.
            tries = 3 if size < 1e9 else 1
            seconds, peak_mb = min(decode(path, samples, rate_hz, copies) for _ in range(tries))
            print(
                f"{name:17} at {rate_hz / 1e6:2.0f} MS/s x {antennas}, {size / 1e6:4.0f} MB: "
                f"{copies * samples.size / seconds / 1e6:5.1f} million samples a "
                f"second, peak {peak_mb:.0f} MB"
            )


if __name__ == "__main__":
    main()
