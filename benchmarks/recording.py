"""What recording and publishing together add to a block's time, with a subscriber listening.

Each round runs the same blocks without and with them, and each figure is the best of the rounds.
On a busy computer add --cpu, which times a block by the CPU that all threads used meanwhile.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from reader import Reader
from reader.recording import Recorder
from reader.telemetry import Publisher

TARGET_PERCENT = 20
ROUNDS = 5
BLOCKS = {"sim-lab": 150, "sim-paper": 1000}
SUBSCRIBER = """
import sys, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1])
socket.subscribe(b"")
print(flush=True)
while True:
    socket.recv()
"""


def measure(profile: str, *, observed: bool) -> dict[str, float]:
    """Return milliseconds for a block."""
    with ExitStack() as stack:
        reader = stack.enter_context(Reader(profile))
        for module in ("reader", "metered") if "--cpu" in sys.argv else ():
            stack.enter_context(mock.patch(f"reader.loop.{module}.perf_counter", time.process_time))
        if observed:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            publisher = stack.enter_context(Publisher(reader, "0"))
            command = [sys.executable, "-c", SUBSCRIBER, str(publisher.address)]
            subscriber = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(subscriber.kill)
            assert subscriber.stdout
            subscriber.stdout.readline()
            recorder = stack.enter_context(Recorder(reader, folder))
        process_s, thread_s = time.process_time(), time.thread_time()
        mean_s = sum(result.processing_s for result in reader.blocks(BLOCKS[profile]))
        if observed:
            recorder.close()
            assert recorder.blocks == BLOCKS[profile], recorder.lost
        beside_s = (time.process_time() - process_s) - (time.thread_time() - thread_s)
        return reader.summary()["processing_ms"] | {
            "mean": 1e3 * mean_s / BLOCKS[profile],
            "threads": 1e3 * beside_s / BLOCKS[profile],
        }


def main() -> None:
    for profile in BLOCKS:
        rounds = [[measure(profile, observed=on) for on in (False, True)] for _ in range(ROUNDS)]
        print(f"{profile}: processing_ms, target: the median rises by under {TARGET_PERCENT} %")
        for figure in ("median", "mean", "p99"):
            plain, observed = (min(pair[side][figure] for pair in rounds) for side in (0, 1))
            rise = 100 * (observed / plain - 1)
            print(f"  {figure:6} {plain:6.3f} -> {observed:6.3f}  {rise:+.1f} %")
        threads_ms = min(pair[1]["threads"] for pair in rounds)
        print(f"  CPU in other threads: {threads_ms:.3f} ms a block")


if __name__ == "__main__":
    main()
