"""Time the running reader, the simulator, the designs and the start-up, beside their targets.

Run it on an idle machine. `--long` adds the checks that take minutes: memory over 100,000
blocks, the first run's compilation, and `decode` on a 2 GB file.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the targets are for one core

import numpy as np
from design import NOISE_W, draw, median_ms, show

from dsp import design_transceiver
from hw_configs import load_config, with_scheme
from reader import Reader


def run(profile: str, blocks: int, changes: dict[str, Any], scheme: str = "default") -> dict:
    """Return a run's summary, with the simulator's speed as a share of real time."""
    with Reader(with_scheme(load_config(profile, changes), scheme), seed=1) as reader:
        next(reader.blocks(1))
        began_s = time.perf_counter()
        results = [(block.processing_s, block.duration_s) for block in reader.blocks(blocks)]
        reader_s, air_s = np.sum(results, axis=0)
        simulator_s = time.perf_counter() - began_s - reader_s
        return reader.summary() | {"simulator": air_s / simulator_s}


def loop() -> None:
    paper = run("sim-paper", 5000, {})["processing_ms"]
    show("sim-paper block, median", paper["median"], "ms", "0.5")
    show("sim-paper block, 99th percentile", paper["p99"], "ms", "1.0")
    theirs = run("sim-paper", 50, {}, "paper")["processing_ms"]
    show("sim-paper block with the paper's algorithms, median", theirs["median"], "ms")
    lab = run("sim-lab", 500, {})
    show("sim-lab reader", lab["realtime_factor"], "x real time", "at least 2")
    show("sim-lab simulator", lab["simulator"], "x real time", "at least 0.5")


def designs() -> None:
    rng = np.random.default_rng(0)
    cases = [("fast", 4, 4, "0.15"), ("fast", 8, 8, "1"), ("fast", 20, 12, "6")]
    for method, antennas, tags, target in [*cases, ("nelder-mead", 4, 4, "")]:
        draws = [draw(rng, antennas, tags, 100) for _ in range(30)]
        calls = [lambda h=h, m=method: design_transceiver(h, 1.0, NOISE_W, method=m) for h in draws]
        show(f"cold design, {method}, {antennas} x {tags}", median_ms(calls, 3), "ms", target)


def growth() -> None:
    """One size at a time, up to ten times sim-lab's, or to the limit of 32 antennas."""
    sizes = {
        "radio.antennas": (2, 4, 8, 16, 32),
        "tags.count": (8, 16, 40),
        "frame.block_samples": (50_000, 100_000, 200_000),
    }
    for key, values in sizes.items():
        for value in values:
            summary = run("sim-lab", 25, {key: value})
            block_ms = 1e3 * summary["air_time_s"] / summary["blocks"]
            name = f"sim-lab block of {block_ms:.0f} ms, {key} = {value}"
            show(name, summary["processing_ms"]["median"], "ms")


def command_s(*arguments: str, **environment: str) -> float:
    began_s = time.perf_counter()
    command = [sys.executable, "-m", "reader", *arguments]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - began_s


def start_up() -> None:
    show("--help", min(command_s("--help") for _ in range(3)), "s", "0.5")
    show("run --blocks 1", min(command_s("run", "--blocks", "1") for _ in range(3)), "s", "3")


def long_checks() -> None:
    with Reader("sim-paper", seed=1) as reader:
        for count in (10_000, 90_000):
            for _ in reader.blocks(count):
                pass
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            show(f"peak memory after {reader.summary()['blocks']} blocks", peak_mb, "MB", "flat")
    with tempfile.TemporaryDirectory() as cache:
        first_s = command_s("run", "--blocks", "1", NUMBA_CACHE_DIR=cache)
    show("the first run, which compiles", first_s, "s", "60")


def main() -> None:
    if "--long" in sys.argv:
        long_checks()  # first, while the peak of memory is still its own
    for part in (loop, designs, growth, start_up):
        part()
    if "--long" in sys.argv:
        subprocess.run(
            [sys.executable, Path(__file__).with_name("decode.py"), "--large"], check=True
        )


if __name__ == "__main__":
    main()
