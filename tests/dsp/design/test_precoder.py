import numpy as np
import pytest
from draws import gaussian
from scipy.optimize import minimize

from dsp import Problem, detect
from dsp.design.precoder import improved_precoder
from dsp.design.problem import whitened


@pytest.mark.parametrize("seed", range(4))
def test_an_improved_precoder_is_one_that_no_small_step_betters_by_much(seed):
    rng = np.random.default_rng(seed)
    problem = Problem(gaussian(rng, 6, 4), gaussian(rng, 6, 4), 1.0, 0.1, cancel=True)
    tags, needs, start = np.array([4, 1, 2]), np.array([1, 0.5, 2]), gaussian(rng, 4)

    def least_margin(f):
        return (detect(problem, f / np.linalg.norm(f), tags, needs=needs).sinr / needs).min()

    found = start / np.linalg.norm(start)
    for _ in range(4):  # each block goes on from the last
        found = improved_precoder(whitened(problem), tags, needs, found)
    polished = minimize(
        lambda x: -least_margin(x.view(complex)),
        found.view(float),
        method="COBYLA",
        options={"rhobeg": 0.01, "maxiter": 60},
    )
    assert np.linalg.norm(found) == pytest.approx(1)
    assert least_margin(found) > max(1.1 * least_margin(start), -0.93 * polished.fun)
