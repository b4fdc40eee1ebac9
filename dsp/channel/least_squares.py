"""Least-squares estimation of the ambient and of every tag's channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsp.arrays import Complex, Real
from dsp.channel.rank_one import fit_rank_one
from dsp.jit import kernel
from dsp.linear_algebra import dot

METHODS = ("ls", "paper", "single-pilot")


@dataclass(frozen=True)
class Estimate:
    """What one block's slots say about the channels. Tag k's matrix is u_k v_k^T."""

    channels: Complex  # u, (M, N); for a reciprocal fit, h up to its sign
    forward: Complex  # v, (M, N); for a reciprocal fit, h again
    ambient: Complex  # (N, N)
    matrices: Complex  # (M, N, N), before the rank-one fit
    noise_variance: Real  # (N,), of one sample on each channel; NaN if nothing is left to measure
    error_variance: Real  # (M,), of one entry of `matrices`
    fit_error_variance: Real  # (M,), the mean of |u v^T - truth|^2 over the N^2 entries

    @property
    def products(self) -> Complex:
        """u_k v_k^T, (M, N, N), which has no sign or scale ambiguity."""
        return self.channels[:, :, None] * self.forward[:, None, :]


def estimate_channels(
    received: ArrayLike,
    pilots: ArrayLike,
    preamble: ArrayLike,
    *,
    method: str = "ls",
    reciprocal: bool = True,
    slot_weights: ArrayLike | None = None,
) -> Estimate:
    """Estimate the ambient and each tag's channel from the slots of one block.

    Model, for slot s, with white noise W:

        received[s] = (ambient + sum_k preamble[s, k] * u_k v_k^T) @ pilots + W

    Args:
        received: (slots, N, T).
        pilots: (N, T), of full row rank. They need not be orthogonal.
        preamble: (slots, M) reflection amplitudes, real or complex, with at least M + 1 slots.
        method: `ls` solves for the ambient and the tags together, and is unbiased. `paper`
            subtracts slot 0 and inverts the other rows as Mishra and Larsson print it, which
            leaks each tag into the others unless the off state is zero. `single-pilot` is `ls`
            for pilots that use one antenna; only that column of `ambient` is then known.
        reciprocal: Fit h h^T rather than u v^T. It halves the error where it is true.
        slot_weights: (slots,) the inverse of each slot's relative noise variance, for slots
            that were averaged over different times.
    """
    estimator = Estimator(
        pilots, preamble, method=method, reciprocal=reciprocal, slot_weights=slot_weights
    )
    samples = _finite(received, "received", 3)
    if samples.shape != estimator.shape:
        raise ValueError(
            f"received has shape {samples.shape}, but these pilots and this preamble need "
            f"(slots, N, T) = {estimator.shape}."
        )
    return estimator(samples)


class Estimator:
    """`estimate_channels` for fixed pilots and a fixed preamble, which it inverts only once."""

    def __init__(
        self,
        pilots: ArrayLike,
        preamble: ArrayLike,
        *,
        method: str = "ls",
        reciprocal: bool = True,
        slot_weights: ArrayLike | None = None,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"There is no method {method!r}. Use one of {', '.join(METHODS)}.")
        self.pilots = _finite(pilots, "pilots", 2)
        self.preamble = _finite(preamble, "preamble", 2)
        self.reciprocal = reciprocal
        slots = len(self.preamble)
        self.shape = (slots, *self.pilots.shape)
        weights = np.ones(slots) if slot_weights is None else np.asarray(slot_weights, float)
        if weights.shape != (slots,) or not (weights > 0).all():
            raise ValueError(f"slot_weights must be {slots} positive numbers, one for each slot.")

        self._active = np.flatnonzero(np.abs(self.pilots).any(axis=1))
        self._single = method == "single-pilot"
        if self._single and (len(self._active) != 1 or not reciprocal):
            raise ValueError("single-pilot needs reciprocal=True and pilots on one antenna only.")
        rank = 1 if self._single else len(self.pilots)
        self.despread = _inverse(
            self.pilots, rank, "Each antenna needs a pilot independent of the others, so T >= N."
        )
        design = np.column_stack([np.ones(slots), self.preamble])
        self._solve = _slot_solver(design, weights, method)
        self.slot_gains = (np.abs(self._solve[1:]) ** 2 / weights).sum(axis=1)
        self._gains = self.slot_gains * (np.abs(self.despread) ** 2).sum() / rank

        # Noise is measured in what no choice of the unknowns could have explained.
        self._spare_samples = slots * self.pilots.shape[1] - design.shape[1] * rank
        fitted_slots = design @ _slot_solver(design, weights, "ls")
        maps = (self.pilots, self.despread.T, self._solve, fitted_slots)
        self._operators: tuple[Any, ...] = (
            *(np.array(matrix, order="C") for matrix in maps),
            weights / max(self._spare_samples, 1),
        )

    def __call__(self, received: Complex) -> Estimate:
        """Estimate from `received`, (slots, N, T)."""
        size = received.shape[1]
        solved, noise = np.empty((len(self._solve), size, size), complex), np.zeros(size)
        _least_squares(received, solved, noise, *self._operators)
        return self.finish(solved[0], solved[1:], noise if self._spare_samples else None)

    def solve(self, received: Complex) -> tuple[Complex, Complex]:
        """Return the LS ambient, (N, N), and the tags' LS matrices, (M, N, N)."""
        per_slot = received @ self.despread
        solved = (self._solve @ per_slot.reshape(len(per_slot), -1)).reshape(
            -1, *per_slot.shape[1:]
        )
        return solved[0], solved[1:]

    def finish(self, ambient: Complex, matrices: Complex, noise: Real | None) -> Estimate:
        """Fit the channel vectors to the tags' LS matrices, and work out their errors."""
        antennas = len(ambient)
        if self._single:
            backward = forward = _from_one_column(matrices, int(self._active[0]))
            matrices = backward[:, :, None] * forward[:, None, :]
        else:
            backward, forward = fit_rank_one(matrices, reciprocal=self.reciprocal)
        unknowns = antennas if self.reciprocal else 2 * antennas - 1
        if noise is None:
            # With no spare samples, only the misfit of rank one is left to show the noise.
            spare = 0 if self._single else antennas**2 - unknowns
            misfit = np.abs(matrices - backward[:, :, None] * forward[:, None, :]) ** 2
            level = np.mean(misfit.sum(axis=(1, 2)) / self._gains) / spare if spare else np.nan
            noise = np.full(antennas, level)
        error = self._gains * (sum(noise.tolist()) / antennas)
        if self._single:
            error = error * _one_column_penalty(backward, int(self._active[0]))
        fit_error = error * (unknowns / antennas**2)
        return Estimate(backward, forward, ambient, matrices, noise, error, fit_error)


@kernel
def _least_squares(
    received: Complex, solved: Complex, noise: Real, pilots: Complex, despread: Complex,
    solve: Complex, fitted_slots: Complex, weights: Real,
) -> None:  # fmt: skip
    """Fill in the ambient and the tags, (M + 1, N, N), and add up each channel's residual."""
    slots, antennas, length = received.shape
    per_slot, rest = np.empty((antennas, slots), np.complex128), np.empty(length, np.complex128)
    for i in range(antennas):
        for j in range(antennas):
            for s in range(slots):
                per_slot[j, s] = dot(received[s, i], despread[j])
            for k in range(len(solve)):
                solved[k, i, j] = dot(solve[k], per_slot[j])
        for s in range(slots):
            for t in range(length):
                rest[t] = received[s, i, t]
            for j in range(antennas):
                gain = dot(fitted_slots[s], per_slot[j])
                for t in range(length):
                    rest[t] -= gain * pilots[j, t]
            for t in range(length):
                noise[i] += weights[s] * (rest[t].real ** 2 + rest[t].imag ** 2)


def _finite(values: ArrayLike, name: str, dimensions: int) -> Complex:
    array = np.array(values, np.complex128, order="C")
    if array.ndim != dimensions or not array.size:
        raise ValueError(f"{name} must have {dimensions} axes, none empty, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return array


def _inverse(matrix: Complex, rank: int, remedy: str) -> Complex:
    if np.linalg.matrix_rank(matrix) < rank:
        raise ValueError(f"The channels cannot be told apart. {remedy}")
    return np.linalg.pinv(matrix)


def _slot_solver(design: Complex, weights: Real, method: str) -> Complex:
    """Return the map from slots to the ambient (row 0) and the tags, (M + 1, slots)."""
    remedy = "The preamble needs M + 1 slots, and a different changing pattern for each tag."
    tags = design.shape[1] - 1
    if method == "paper":
        inverse = _inverse(design[1:, 1:], tags, remedy)
        return np.block([[np.ones((1, 1)), np.zeros((1, len(design) - 1))],
                         [-inverse.sum(axis=1, keepdims=True), inverse]])  # fmt: skip
    # Columns of unit norm keep the rank test independent of the preamble's scale.
    root = np.sqrt(weights)[:, None]
    norms = np.maximum(np.linalg.norm(root * design, axis=0), np.finfo(float).tiny)
    return _inverse(root * design / norms, tags + 1, remedy) * root.T / norms[:, None]


def _from_one_column(matrices: Complex, antenna: int) -> Complex:
    """Return h, (M, N), from the measured column h * h[antenna]."""
    column = matrices[:, :, antenna]
    root = np.sqrt(column[:, antenna : antenna + 1])
    return np.divide(column, root, out=np.zeros_like(column), where=root != 0)


def _one_column_penalty(channels: Complex, antenna: int) -> Real:
    """Return how much more error h h^T has, to first order, when built from one column."""
    powers = np.abs(channels) ** 2
    ratio = powers.sum(axis=1) / np.maximum(powers[:, antenna], np.finfo(float).tiny)
    antennas = channels.shape[1]
    # Summed over h h^T, the error is ratio (ratio + 2 N - 2) times that of one measured entry.
    return ratio * (ratio + 2 * antennas - 2) / antennas
