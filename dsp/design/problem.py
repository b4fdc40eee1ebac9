"""One block's channels, noise and limits: the input of the detectors and the scheduler."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsp.arrays import Complex, Integers, Real
from dsp.design.kernels import whitening
from dsp.design.kernels.compiling import Ref, scratch
from dsp.design.kernels.whitening import MAX_ANTENNAS, MAX_DISTURBANCES, MAX_TAGS, Link, whiten

_NO_VALUES = np.empty(0)
_NO_LEAKAGE, _NO_DISTURBANCES = np.empty((0, 0), complex), np.empty((0, 0, 0), complex)
_FAULTS = {
    whitening.NOT_FINITE: "channels, leakage or disturbances hold NaN or infinity, or overflow",
    whitening.BAD_NOISE: "noise must be finite and positive (as a covariance, semidefinite)",
    whitening.BAD_TAG_VALUE: "error_variance must be 0 or more, weights above 0, and both finite",
    whitening.TOO_MANY_DISTURBANCES: f"there can be at most {MAX_DISTURBANCES} disturbances",
}


@dataclass(frozen=True, eq=False)
class Problem:
    """The model y = sum_k u_k (v_k^T f) s_k + j phi leakage @ f + sum_l z_l D_l @ f + w.

    The s_k have unit power, so the modulation amplitude is part of u v^T. Any units will do.
    Shapes and scalars are checked here, and the arrays' values when the problem is first used.

    Attributes:
        backward: u, (M, N).
        forward: v, (M, N).
        power: The limit of |f|^2.
        noise: Of w: one variance, (N,) variances or an (N, N) covariance.
        error_variance: (M,), of one entry of the N x N least-squares matrix to which a tag's
            u v^T was fitted. The error is taken to have the noise's colour.
        antenna_power: The limit of each |f_n|^2.
        leakage: (N, N), from the transmitters to the receivers.
        leakage_limit: The limit of each |(leakage @ f)_n|^2.
        phase_noise: The variance of the real phi, in rad^2.
        weights: (M,). The design maximises the least rate_k / weight_k.
        real_symbols: The s_k are real and the decision is Re(g^H y), so N antennas have 2 N
            dimensions. SINR_k = Re(g^H a_k)^2 / (2 * variance of the rest of the decision),
            with 2 % of every tag's power allowed for in its quadrature.
        cancel: Tags are decoded one after another, and each is then subtracted.
        cancel_residual: The fraction of a cancelled tag's power that stays along its u.
        disturbances: D, (L, N, N) with L up to 8. The z_l are real, independent and of unit
            variance, such as the phase differences between a board's oscillators.
    """

    backward: Complex
    forward: Complex
    power: float
    noise: float | Real | Complex
    error_variance: Real | None = None
    antenna_power: float = math.inf
    leakage: Complex | None = None
    leakage_limit: float = math.inf
    phase_noise: float = 0.0
    weights: Real | None = None
    real_symbols: bool = False
    cancel: bool = False
    cancel_residual: float = 0.0
    disturbances: Complex | None = None

    def __post_init__(self) -> None:
        backward = as_channels("backward", self.backward)
        tags, antennas = backward.shape
        forward = as_array("forward", self.forward, complex, backward.shape)
        errors, weights, leakage = _NO_VALUES, _NO_VALUES, _NO_LEAKAGE
        if self.error_variance is not None:
            errors = as_array("error_variance", self.error_variance, float, (tags,))
        if self.weights is not None:
            weights = as_array("weights", self.weights, float, (tags,))
        if self.leakage is not None:
            leakage = as_array("leakage", self.leakage, complex, (antennas, antennas))
        disturbances = _NO_DISTURBANCES
        if self.disturbances is not None:
            disturbances = as_array("disturbances", self.disturbances, complex, None)
            if (shape := disturbances.shape)[1:] != (antennas, antennas):
                raise ValueError(f"disturbances must have the shape (L, N, N), not {shape}")
        settings, noise = (weights, *self._scalars()), _covariance(self.noise, antennas)
        phase = float(self.phase_noise)
        block = (backward, forward, noise, errors, leakage, phase, disturbances, _NO_VALUES)
        self.__dict__.update(backward=backward, forward=forward, _block=block, _settings=settings)

    def with_block(
        self,
        backward: Complex,
        forward: Complex,
        covariance: Complex,
        error_variance: Real | None = None,
        leakage: Complex | None = None,
        phase_noise: float = 0.0,
        disturbances: Complex | None = None,
        credits: Real | None = None,
    ) -> "Problem":
        """This problem's limits and switches, with another block's measurements.

        `credits`, (M,), multiply each tag's own SINR, and not what it does to the others.
        For speed nothing is copied or checked. The arrays must be contiguous, in double precision
        and of this problem's size.
        """
        problem = object.__new__(Problem)
        block = (
            backward, forward, covariance, _NO_VALUES if error_variance is None else error_variance,
            _NO_LEAKAGE if leakage is None else leakage, phase_noise,
            _NO_DISTURBANCES if disturbances is None else disturbances,
            _NO_VALUES if credits is None else credits,
        )  # fmt: skip
        problem.__dict__.update(
            self.__dict__, backward=backward, forward=forward, noise=covariance, leakage=leakage,
            error_variance=error_variance, phase_noise=phase_noise, disturbances=disturbances,
            _block=block,
        )  # fmt: skip
        return problem

    def with_weights(self, weights: Real) -> "Problem":
        """This problem with other weights, (M,). As in `with_block`, nothing is copied."""
        problem, settings = object.__new__(Problem), (weights, *self.__dict__["_settings"][1:])
        problem.__dict__.update(self.__dict__, weights=weights, _settings=settings)
        return problem

    def _scalars(self) -> tuple[Any, ...]:
        if not 0 < self.power < math.inf:
            raise ValueError(f"power must be positive and finite, not {self.power}")
        if not (self.antenna_power > 0 and self.leakage_limit > 0):
            raise ValueError("antenna_power and leakage_limit must be positive; inf means no limit")
        if not 0 <= self.phase_noise < math.inf:
            raise ValueError(f"phase_noise must be finite and 0 or more, not {self.phase_noise}")
        if not 0 <= self.cancel_residual <= 1:
            raise ValueError(f"cancel_residual must be from 0 to 1, not {self.cancel_residual}")
        numbers = self.power, self.antenna_power, self.leakage_limit, self.cancel_residual
        return (*map(float, numbers), bool(self.real_symbols), bool(self.cancel))

    @property
    def noise_covariance(self) -> Complex:
        """The noise as an (N, N) matrix."""
        return _covariance(self.noise, self.backward.shape[1])


def whitened(problem: Problem) -> Ref[Link]:
    """`problem` as the kernels take it. It holds until this thread whitens another."""
    link: Ref[Link] = scratch.of(Link)
    if fault := whiten(*problem.__dict__["_block"], *problem.__dict__["_settings"], link):  # type: ignore[call-arg]
        raise ValueError(_FAULTS[fault])
    return link


def as_array(name: str, value: ArrayLike, kind: type, shape: tuple[int, ...] | None) -> Any:
    """A copy of `value` in the one layout that the kernels are compiled for."""
    try:
        array: Any = np.array(value, dtype=kind, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
    return array


def as_channels(name: str, value: ArrayLike) -> Complex:
    """`value` as (M, N) channels of a size that the kernels hold."""
    channels: Complex = as_array(name, value, complex, None)
    shape = channels.shape
    if len(shape) != 2 or not (1 <= shape[0] <= MAX_TAGS and 1 <= shape[1] <= MAX_ANTENNAS):
        raise ValueError(
            f"{name} must have the shape (tags, antennas), with 1 to {MAX_TAGS} tags and "
            f"1 to {MAX_ANTENNAS} antennas, not {shape}"
        )
    return channels


def as_tags(tags: ArrayLike | None, count: int) -> Integers:
    """`tags` as distinct indices below `count`. None stands for all."""
    if tags is None:
        return np.arange(count)
    indices = np.asarray(tags)
    if indices.shape == (0,):
        return np.arange(0)
    if indices.ndim == 1 and indices.dtype.kind in "iu":
        listed = indices.tolist()
        if min(listed) >= 0 and max(listed) < count and len(set(listed)) == len(listed):
            return indices
    raise ValueError(f"tags must be distinct integers from 0 to {count - 1}, not {tags}")


def _covariance(noise: ArrayLike, antennas: int) -> Complex:
    given: Complex = as_array("noise", noise, complex, None)
    if given.shape == (antennas, antennas):
        return given
    if given.shape not in ((), (antennas,)):
        raise ValueError(
            f"noise must be one variance, {antennas} variances or a {antennas} x {antennas} "
            f"covariance, not of the shape {given.shape}"
        )
    flat = np.zeros(antennas * antennas, complex)
    flat[:: antennas + 1] = given
    return flat.reshape(antennas, antennas)
