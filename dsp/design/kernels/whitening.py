"""Bring a problem into the kernels' units: white noise of variance 1, and a power of 1."""

import math
from typing import Annotated

from dsp.arrays import Complex, Real
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels.compiling import Out, Ref
from dsp.jit import matrix_kernel, subroutine

MAX_ANTENNAS, MAX_TAGS, MAX_DISTURBANCES = 32, 64, 8
# Arrays are padded, because a stride of a power of two maps every row to the same cache sets.
ANTENNAS, TAGS = MAX_ANTENNAS + 2, MAX_TAGS + 2
LIMITS = 2 * MAX_ANTENNAS + 1

LOADED, NOT_FINITE, BAD_NOISE, BAD_TAG_VALUE, TOO_MANY_DISTURBANCES = range(5)

# Of a real tag's power, the part that filter asymmetry and phase drift put in its quadrature.
QUADRATURE = 0.02
_HIGHEST_SNR = 1e10  # of the weakest tag; doubles resolve no more, so more noise is assumed
_NOISE_LOADING = 1e-12  # of the mean variance; lets a dead antenna, which has no noise either, pass


class Link:
    """A whitened `Problem`."""

    antennas: int
    tags: int
    real_symbols: bool
    cancel: bool
    weighted: bool  # the weights differ
    in_phase: float  # twice the share of a tag's power that lies along its own signature
    cancel_residual: float
    amplitude: float  # of a precoder at full power, in the problem's units
    antenna_power: float
    noise: float  # 1, except beyond the highest SNR
    noise_factor: Annotated[Complex, ANTENNAS, ANTENNAS]  # Cholesky's, of the given covariance
    backward: Annotated[Complex, TAGS, ANTENNAS]  # u, of unit length
    beam: Annotated[Complex, TAGS, ANTENNAS]  # conj(v), of unit length: the tag's matched beam
    gram: Annotated[Complex, TAGS, TAGS]  # u_i^H u_j
    fitted_snr: Annotated[Real, TAGS]  # of a tag alone in its own beam
    expected_snr: Annotated[Real, TAGS]  # the same, without the bias of the fit
    snr: Annotated[Real, TAGS]  # whichever of the two the design is to use
    error: Annotated[Real, TAGS]
    weight: Annotated[Real, TAGS]
    credit: Annotated[Real, TAGS]  # a factor on the tag's own SINR
    limits: int
    limit: Annotated[Complex, LIMITS, ANTENNAS]  # rows c with |c^H f| <= 1
    disturbances: int  # the leakage's phase noise is one of them
    disturbance: Annotated[Complex, MAX_DISTURBANCES + 1, ANTENNAS, ANTENNAS]  # each D transposed


@subroutine
def _add_tag(backward: Complex, forward: Complex, tag: int, link: Out[Link]) -> float:
    """Set a tag's unit vectors, and return its gain over the noise."""
    n, u, v = link.antennas, link.backward[tag], link.beam[tag]
    for i in range(n):
        u[i], v[i] = backward[i], forward[i].conjugate()
    la.solve_lower(link.noise_factor, u, n)
    gain = la.norm2(u, n) * la.norm2(v, n)
    if not gain > 0.0:
        la.fill(u, 1 + 0j, n)
        la.fill(v, 1 + 0j, n)
    la.scale(u, 1.0 / math.sqrt(la.norm2(u, n)), u, n)
    la.scale(v, 1.0 / math.sqrt(la.norm2(v, n)), v, n)
    for other in range(tag + 1):
        link.gram[tag, other] = overlap = la.inner(u, link.backward[other], n)
        link.gram[other, tag] = overlap.conjugate()
    return gain


@subroutine
def _add_disturbance(matrix: Complex, factor: complex, link: Out[Link]) -> float:
    """Append factor * matrix, unless it is zero. Return its power over the noise."""
    n, power = link.antennas, 0.0
    for j in range(len(matrix)):
        column = link.disturbance[link.disturbances, j]
        for i in range(n):
            column[i] = matrix[i, j] * factor
        la.solve_lower(link.noise_factor, column, n)
        power += la.norm2(column, n)
    link.disturbances += power > 0.0
    return power


@subroutine
def _set_limits(leakage: Complex, leakage_limit: float, link: Out[Link]) -> None:
    """List those limits on the antennas and on the leakage that can bind."""
    n = link.antennas
    link.limits = n if link.antenna_power < 1.0 else 0
    for i in range(link.limits):
        la.fill(link.limit[i], 0j, n)
        link.limit[i, i] = 1.0 / math.sqrt(link.antenna_power)
    for i in range(len(leakage)):
        row = link.limit[link.limits]
        for j in range(n):
            row[j] = leakage[i, j].conjugate() * (link.amplitude / math.sqrt(leakage_limit))
        link.limits += la.norm2(row, n) > 1.0


@matrix_kernel
def whiten(
    backward: Complex, forward: Complex, noise: Complex, error_variance: Real, leakage: Complex,
    phase_noise: float, disturbances: Complex, credits: Real, weights: Real, power: float,
    antenna_power: float, leakage_limit: float, cancel_residual: float, real_symbols: bool,
    cancel: bool, link_ref: Out[Ref[Link]],
) -> int:  # fmt: skip
    """Load a `Problem`, in which an empty array stands for None. Return LOADED or the fault."""
    link = link_ref[0]
    link.tags, link.antennas = backward.shape
    link.real_symbols, link.cancel, link.cancel_residual = real_symbols, cancel, cancel_residual
    link.in_phase = 2.0 * (1.0 - QUADRATURE) if real_symbols else 1.0
    link.amplitude, link.antenna_power = math.sqrt(power), antenna_power / power
    link.weighted, link.disturbances = False, 0
    n, variance = link.antennas, 0.0
    for i in range(n):
        variance += noise[i, i].real / n
        la.copy(link.noise_factor[i], noise[i], n)
    definite = la.cholesky(link.noise_factor, _NOISE_LOADING * variance, n)
    if not (definite and 0.0 < variance < math.inf):
        return BAD_NOISE
    if len(disturbances) > MAX_DISTURBANCES:
        return TOO_MANY_DISTURBANCES
    _set_limits(leakage, leakage_limit, link)
    total = _add_disturbance(leakage, 1j * math.sqrt(phase_noise * power), link)
    for index in range(len(disturbances)):
        total += _add_disturbance(disturbances[index], complex(link.amplitude), link)
    weakest = math.inf
    for tag in range(link.tags):
        error = error_variance[tag] * power / variance if len(error_variance) else 0.0
        weight = weights[tag] if len(weights) else 1.0
        if not (0.0 <= error < math.inf and 0.0 < weight < math.inf):
            return BAD_TAG_VALUE
        link.error[tag], link.weight[tag] = error, weight
        link.credit[tag] = credits[tag] if len(credits) else 1.0
        link.weighted |= weight != link.weight[0]
        link.fitted_snr[tag] = snr = _add_tag(backward[tag], forward[tag], tag, link) * power
        total += snr
        if snr > 0.0:
            # A rank-one fit takes in noise and points slightly aside, which overstates the gain
            # by about 4 N - 3 error variances. This form takes that off, and stays positive.
            snr /= 1.0 + (4 * n - 3) * error / snr
            weakest = min(weakest, snr)
        link.snr[tag] = link.expected_snr[tag] = snr
    link.noise = weakest / _HIGHEST_SNR if _HIGHEST_SNR < weakest < math.inf else 1.0
    return LOADED if total < math.inf else NOT_FINITE
