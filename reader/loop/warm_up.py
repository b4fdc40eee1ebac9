"""What must be in place before the first block."""

import numpy as np

from dsp.channel.rank_one import fit_rank_one
from dsp.design.detectors import detect
from dsp.design.problem import Problem
from dsp.design.schedule import Scheduler
from dsp.link.ambient import subtract_ambient
from dsp.link.conditioning import Conditioner
from dsp.link.layout import Layout
from dsp.link.separation import separate


def load_kernels(layout: Layout) -> None:
    """Call each compiled kernel once, so that no block waits for Numba with the carrier on."""
    ones = np.ones((1, 1), np.complex128)
    fit_rank_one(ones[None], reciprocal=False)
    problem = Problem(ones, ones, 1.0, 1.0)
    Scheduler().plan(problem)
    detection = detect(problem, ones[0])
    conditioner = Conditioner(layout)
    conditioner.correct_offset(0.0)
    envelope = conditioner(np.zeros((layout.antennas, 64), np.complex64), 0)[:1]
    subtract_ambient(envelope, 1)
    separate(
        envelope, layout, detector=detection.detector, order=detection.order, responses=ones,
        response_variance=np.ones(1), chip_samples=np.ones(1), bits=np.array([8]), start=0,
        start_tolerance=0, windows=1, cancel=True, refit=True, real_symbols=True,
    )  # fmt: skip
