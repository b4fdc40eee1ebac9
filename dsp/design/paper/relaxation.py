"""The semidefinite relaxation of multicast beamforming, which Algorithm 1 and the bound share."""

import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dsp.arrays import Complex, Real

# An interior-point step costs the sixth power of the dimension; past this, SCS is far quicker.
_LARGEST_FOR_CLARABEL = 8


@dataclass(frozen=True)
class Relaxation:
    """The optimum of the relaxation and of its dual."""

    covariance: Complex  # F, (N, N), with trace 1
    prices: Real  # (M,), the multiplier of each tag's constraint


def relax_multicast(forward: Complex, demands: Real) -> Relaxation:
    """Maximise t over F >= 0 with trace(F) <= 1 and v_k^T F v_k^* >= t demands_k.

    The rows v_k of `forward` (M, N) have unit norm and the demands are scaled to a largest of one,
    so t lies between 1 / N and 1 whatever the units of the channels were.
    """
    neediest = int(np.argmax(demands))
    demands = demands / demands[neediest]
    matched = forward[neediest].conj()
    if np.all(np.abs(forward @ matched) ** 2 >= demands * (1 - 1e-12)):
        # The neediest tag's own beam serves the others too, and nothing serves it better.
        return Relaxation(np.outer(matched, matched.conj()), np.eye(len(demands))[neediest])
    # Power outside the span of the channels is wasted, so the problem has min(M, N) dimensions.
    basis, reduced = np.linalg.qr(forward.conj().T)
    covariance, prices = _program(*reduced.shape).solve(reduced.T, demands)
    return Relaxation(basis @ covariance @ basis.conj().T, prices)


class _Program:
    """The relaxation of one size, in real numbers, compiled by CVXPY on its first solution."""

    def __init__(self, size: int, tags: int) -> None:
        import cvxpy as cp

        self._lock = threading.Lock()
        self._solvers = ("CLARABEL", "SCS") if size <= _LARGEST_FOR_CLARABEL else ("SCS",)
        self._gains = cp.Parameter((tags, 4 * size * size))
        self._demands = cp.Parameter(tags)
        self._covariance = cp.Variable((2 * size, 2 * size), PSD=True)
        level = cp.Variable()
        self._served = self._gains @ cp.vec(self._covariance, order="C") >= level * self._demands
        self._problem = cp.Problem(
            cp.Maximize(level), [cp.trace(self._covariance) <= 1, self._served]
        )

    def solve(self, beams: Complex, demands: Real) -> tuple[Complex, Real]:
        """Return F and the multipliers for the constraints b_k^H F b_k >= t demands_k."""
        outer = beams[:, :, None] * beams[:, None, :].conj()
        embedded = np.block([[outer.real, -outer.imag], [outer.imag, outer.real]])
        with self._lock:
            self._gains.value = embedded.reshape(len(beams), -1)
            self._demands.value = demands
            self._run_solvers()
            real, prices = np.array(self._covariance.value), np.array(self._served.dual_value)
        n = beams.shape[1]
        covariance = real[:n, :n] + real[n:, n:] + 1j * (real[n:, :n] - real[:n, n:])
        return covariance / np.trace(covariance).real, np.maximum(prices, 0.0)

    def _run_solvers(self) -> None:
        import cvxpy as cp

        for solver in self._solvers:
            options = {"eps": 1e-5, "max_iters": 5000} if solver == "SCS" else {}
            try:
                with warnings.catch_warnings():
                    # Callers judge every candidate themselves, so a rough optimum does no harm.
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")
                    # A warm start would make the answer depend on what was solved before.
                    self._problem.solve(solver=solver, warm_start=False, **options)
            except cp.SolverError:
                continue
            if self._covariance.value is not None:
                return
        raise ValueError("no solver could solve the semidefinite relaxation for these channels")


_program = lru_cache(maxsize=32)(_Program)
