"""Each board profile through pyadi-iio and libiio, against the emulator.

Usage: python benchmarks/boards.py [KEY=VALUE ...]

The emulator keeps its own time, so the figures do not depend on the machine.
"""

import logging
import sys

import numpy as np

from hw_configs import Config, load_config
from hw_configs.boards import BOARDS
from reader import Reader
from sim_backend.emulator import Emulator

SEEDS = 8
BLOCKS = 100
TARGET = 0.9


def run(config: Config, seed: int) -> tuple[float, float, float]:
    """Return the worst tag's share of the packets heard, of all that it sent, and its kbit/s."""
    with Emulator(config, seed=seed) as board, Reader(config, uri=board.uri) as reader:
        for _ in reader.blocks(BLOCKS):
            pass
    summary = reader.summary()
    good, failed = (
        np.array([tag[key] for tag in summary["tags"]]) for key in ("packets_ok", "packets_failed")
    )
    sent = np.array([getattr(tag, "packets_sent", 0) for tag in board.world.tags])
    return (
        (good / np.maximum(good + failed, 1)).min(),
        (good / np.maximum(sent, 1)).min(),
        summary["min_goodput_bps"] / 1e3,
    )


def main() -> None:
    logging.disable(logging.WARNING)
    print(f"The worst tag in each of {SEEDS} rooms, over {BLOCKS} blocks. Target: {TARGET:.0%}.")
    print("profile      of those heard (least, mean)   of all sent (mean)   kbit/s (mean)")
    for name in BOARDS:
        config = load_config(name, sys.argv[1:])
        heard, sent, goodput = np.array([run(config, seed) for seed in range(SEEDS)]).T
        print(
            f"{name:12} {heard.min():18.1%} {heard.mean():9.1%} {sent.mean():20.1%} "
            f"{goodput.mean():15.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
