import logging
import subprocess
import sys
from collections import deque

import numba
import pytest

from dsp import linear_algebra
from reader.beacon import warm_up
from reader.cli import compiling
from reader.core import compilation

LOADED_LATE = """
from hw_configs import load_config
from reader import Reader
from reader.core.compilation import _kernels
def loaded():
    return {(k.__name__, s) for k in _kernels(0) for s in k.signatures if "dsp" in k.__module__}
readers = [Reader(profile, seed=1) for profile in ("sim-harsh", "sim-lab", "sim-paper")]
readers.append(Reader(load_config("sim-lab", {"tags.count": 24}), seed=1))  # which holds its plans
before = loaded()
for reader in readers:
    list(reader.blocks(12))
print(len(before), *sorted(name for name, _ in loaded() - before))
"""


def test_no_kernel_of_the_reader_is_left_to_load_with_the_carrier_on():
    run = subprocess.run([sys.executable, "-c", LOADED_LATE], capture_output=True, text=True)
    count, *late = run.stdout.split()
    assert int(count) > 30
    assert set(late) <= {"_encode", "render"}  # which simulated tags call


def test_compiling_is_announced_once_and_then_step_by_step(monkeypatch, capsys):
    monkeypatch.setattr(linear_algebra, "fresh", numba.njit(lambda: 1), raising=False)
    compilation._kernels.cache_clear()
    announcer = compiling._Announcer()
    announcer.look()
    assert not capsys.readouterr().err
    linear_algebra.fresh()
    announcer.look()
    assert "happens once" in capsys.readouterr().err
    announcer.handle(logging.makeLogRecord({"msg": "step 2 of 9"}))
    assert capsys.readouterr().err == "  step 2 of 9\n"
    compilation._kernels.cache_clear()


@pytest.mark.parametrize(
    ("steps", "left"),
    [(["the level meter", "the level meter"], 0), (["the level meter", "no such step"], 1)],
)
def test_a_helper_takes_steps_until_none_is_left_or_it_fails(monkeypatch, steps, left):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    waiting, helpers = deque(steps), warm_up._Helpers()
    helpers.start(waiting)
    assert helpers.wait() == steps[::-1][: len(steps) - left]
    assert len(waiting) == left
    helpers.stop()
