"""Run `mimo-reader` in a process of its own, and measure its CPU time and its peak memory."""

import atexit
import io
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple


class Measured(NamedTuple):
    output: str
    cpu_s: float
    peak_mb: float


def peak_mb() -> float:
    """Return this process's peak of resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run_measured(*arguments: str | Path, warm_up: Sequence[str | Path] = ()) -> Measured:
    """Run a command, which must succeed. The time counts from the end of the command `warm_up`."""
    command = [sys.executable, __file__, str(len(warm_up)), *warm_up, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return Measured(done.stdout, *map(float, done.stderr.split()[-2:]))


if __name__ == "__main__":
    from reader.cli.app import main

    program, count, *words = sys.argv
    began_s = 0.0
    if int(count):
        sys.argv = [program, *words[: int(count)]]
        with suppress(SystemExit), redirect_stdout(io.StringIO()):
            main()
        began_s = time.process_time()
    atexit.register(lambda: print(time.process_time() - began_s, peak_mb(), file=sys.stderr))
    sys.argv = [program, *words[int(count) :]]
    main()
