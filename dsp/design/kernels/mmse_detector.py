"""The detector G of one group: every tag's MMSE filter, SINR and place in the decoding order.

Each source, a tag or a disturbance, puts power on two real axes, a and j a: equally with complex
symbols, and nearly all on the first with real ones. With the scaled axes as the columns of A and
B = I + A^T A, axis i has 1 + SINR = 1 / inv(B)[i, i], its filter is A inv(B)[:, i], and
-inv(B)[j, i] is what that filter lets through of axis j. Cancelling a tag is a rank-one change of
inv(B) for each of its axes.
"""

import math
from typing import Annotated

from dsp.arrays import Complex, Integers, Real
from dsp.design.kernels import linear_algebra as la
from dsp.design.kernels.compiling import Out, Ref
from dsp.design.kernels.linear_algebra import TINY, abs2
from dsp.design.kernels.whitening import ANTENNAS, MAX_DISTURBANCES, TAGS, Link
from dsp.jit import matrix_kernel, subroutine

SOURCES = TAGS + MAX_DISTURBANCES
EPSILON = 1e-16  # the least that 1 - x resolves in doubles
_LOADING = 1.0 + 1e-14  # keeps B positive definite when strong tags outnumber the antennas
_FAINT_SNR = 1e-11  # below this, 1 - inv(B)[i, i] has too few digits left
_TIE = 1.0 + 1e-6  # if rounding chose between twins, a plan and its detection could disagree


class Group:
    """Tags that speak together. Each array but `f` has one entry for each of them."""

    count: int
    goal: int  # what f is designed for: see `objective`
    by_need: bool  # decode in the best order for the least SINR / need, not the least rate
    overhead: float  # the share of a block that scheduling this group costs
    tags: Annotated[Integers, TAGS]
    f: Annotated[Complex, ANTENNAS]
    sinr: Annotated[Real, TAGS]
    need: Annotated[Real, TAGS]  # the SINR that is aimed at
    price: Annotated[Real, TAGS]  # of a unit of rate
    step: Annotated[Integers, TAGS]  # of the ladder
    gain: Annotated[Real, TAGS]  # the rate, over the tag's rate alone


class Mmse:
    """How a group is received under one precoder. Its tags come first, then the disturbances."""

    noise: float  # with the tags' estimation errors
    illumination: Annotated[Complex, TAGS]  # v^T f
    phase: Annotated[Complex, TAGS]  # of the illumination
    signal: Annotated[Real, TAGS]
    credit: Annotated[Real, TAGS]
    residue: Annotated[Real, TAGS]  # the power on each axis after cancellation
    sinr: Annotated[Real, TAGS]
    noise_share: Annotated[Real, TAGS]
    place: Annotated[Integers, SOURCES]  # in the decoding order
    amplitude: Annotated[Real, 2 * SOURCES]  # of each axis, over the noise
    pivot: Annotated[Real, 2 * SOURCES]
    inverse: Annotated[Real, 2 * SOURCES, 2 * SOURCES]  # the lower triangle of -inv(B)
    column: Annotated[Real, TAGS, 2 * SOURCES]  # a tag's column of inv(B) when it is decoded
    signature: Annotated[Complex, SOURCES, ANTENNAS]  # a, of unit length
    filter: Annotated[Complex, 1, ANTENNAS]


@subroutine
def _illuminate(link: Link, group: Group, f: Complex, mmse: Out[Mmse]) -> None:
    """Set the noise, and the amplitude on the tags' axes."""
    sent, noise, amplitude = la.norm2(f, link.antennas), link.noise, mmse.amplitude
    for k in range(group.count):
        tag = group.tags[k]
        mmse.illumination[k] = illumination = TINY + la.inner(link.beam[tag], f, link.antennas)
        caught, error = abs2(illumination), link.error[tag]
        mmse.phase[k] = illumination * (1.0 / math.sqrt(caught))
        mmse.signal[k] = signal = link.snr[tag] * caught + TINY
        # A rank-one fit errs by `error * sent` along u, and by `error * caught` across it.
        noise += error * caught
        misfit = error * max(sent - caught, 0.0)
        mmse.residue[k] = link.cancel_residual * signal + misfit
        amplitude[2 * k] = link.in_phase * signal + misfit
        amplitude[2 * k + 1] = (2.0 - link.in_phase) * signal + misfit
        mmse.place[k], mmse.credit[k] = -1, link.credit[tag]
    mmse.noise = noise
    for axis in range(2 * group.count):
        amplitude[axis] = math.sqrt(amplitude[axis] / noise)


@subroutine
def _set_signatures(link: Link, group: Group, f: Complex, mmse: Out[Mmse]) -> None:
    """Set every source's signature. A disturbance is like a tag that is never decoded."""
    n = link.antennas
    for source in range(group.count + link.disturbances):
        signature = mmse.signature[source]
        if source < group.count:
            la.scale(signature, mmse.phase[source], link.backward[group.tags[source]], n)
            continue
        la.fill(signature, 0j, n)
        for j in range(n):
            la.add(signature, f[j], link.disturbance[source - group.count, j], n)
        length = math.sqrt(TINY + la.norm2(signature, n))
        la.scale(signature, 1.0 / length, signature, n)
        amplitude = length * math.sqrt((1.0 + link.real_symbols) / mmse.noise)
        mmse.amplitude[2 * source] = amplitude
        mmse.amplitude[2 * source + 1] = 0.0 if link.real_symbols else amplitude
        mmse.place[source] = source


@subroutine
def _sweep(axes: int, axis: int, factor: float, own: float, mmse: Out[Mmse]) -> None:
    """With x the column `axis`, take factor x x^T off the lower triangle and set x to own x."""
    inverse, pivot = mmse.inverse, mmse.pivot
    for i in range(axes):
        pivot[i] = inverse[max(i, axis), min(i, axis)]
    for i in range(0, axes, 2):
        upper, lower = pivot[i] * factor, pivot[i + 1] * factor
        for j in range(i + 2):
            entry = pivot[j]
            inverse[i, j] -= upper * entry
            inverse[i + 1, j] -= lower * entry
    for i in range(axes):
        inverse[max(i, axis), min(i, axis)] = pivot[i] * own


@subroutine
def _build_b(link: Link, group: Group, mmse: Out[Mmse]) -> None:
    """Put the lower triangle of B where its inverse will be."""
    b, amplitude, tags, phase = mmse.inverse, mmse.amplitude, group.tags, mmse.phase
    for k in range(group.count + link.disturbances):
        row = 2 * k
        first, second = amplitude[row], amplitude[row + 1]
        for j in range(k):
            if k < group.count:
                overlap = link.gram[tags[k], tags[j]] * phase[k].conjugate() * phase[j]
            else:
                overlap = la.inner(mmse.signature[k], mmse.signature[j], link.antennas)
            third, fourth = amplitude[2 * j], amplitude[2 * j + 1]
            b[row, 2 * j] = first * third * overlap.real
            b[row, 2 * j + 1] = -first * fourth * overlap.imag
            b[row + 1, 2 * j] = second * third * overlap.imag
            b[row + 1, 2 * j + 1] = second * fourth * overlap.real
        b[row, row] = 1.0 + first * first * _LOADING
        b[row, row + 1] = b[row + 1, row] = 0.0
        b[row + 1, row + 1] = 1.0 + second * second * _LOADING


@subroutine
def _present_sinr(mmse: Mmse, k: int) -> float:
    """Tag k's SINR if it were decoded now, with all of the estimation error counted as noise."""
    mse, snr = max(-mmse.inverse[2 * k, 2 * k], TINY), mmse.amplitude[2 * k] ** 2
    kept = max(1.0 - mse, EPSILON) / (mse * snr) if snr > _FAINT_SNR else 1.0
    return kept * mmse.credit[k] * mmse.signal[k] / mmse.noise


@subroutine
def _next_to_decode(link: Link, group: Group, mmse: Mmse) -> int:
    """The waiting tag that is best off. Taking it first is optimal for the minimum."""
    best, best_merit = 0, -1.0
    for k in range(group.count):
        if mmse.place[k] < 0:
            merit = _present_sinr(mmse, k)
            if group.by_need:
                merit /= group.need[k]
            elif link.weighted:
                merit = math.log1p(merit) / link.weight[group.tags[k]]
            if not merit <= best_merit * _TIE:
                best, best_merit = k, merit
    return best


@subroutine
def _decode(axes: int, k: int, error: float, mmse: Out[Mmse]) -> None:
    """Keep tag k's column of inv(B), and its SINR."""
    own, through = 2 * k, 0.0
    for i in range(axes):
        mmse.column[k, i] = entry = -mmse.inverse[max(i, own), min(i, own)]
        through += entry * entry if i != own else 0.0
    mse = max(mmse.column[k, own], TINY)
    mmse.noise_share[k] = share = max(1.0 - through / (mse * max(1.0 - mse, EPSILON)), 0.0)
    # A tag's own estimation error changes its gain, and is no noise to it.
    own_error = error * abs2(mmse.illumination[k]) / mmse.noise
    mmse.sinr[k] = _present_sinr(mmse, k) / max(1.0 - share * own_error, EPSILON)


@subroutine
def receive(link: Link, group: Group, f: Complex, mmse: Out[Mmse]) -> None:
    """Find the SINRs and the decoding order under `f`."""
    axes, inverse = 2 * (group.count + link.disturbances), mmse.inverse
    _illuminate(link, group, f, mmse)
    if link.disturbances:
        _set_signatures(link, group, f, mmse)
    _build_b(link, group, mmse)
    for axis in range(axes):
        reciprocal = 1.0 / max(inverse[axis, axis], 1.0)
        _sweep(axes, axis, reciprocal, reciprocal, mmse)
        inverse[axis, axis] = -reciprocal
    for place in range(group.count):
        k = _next_to_decode(link, group, mmse) if link.cancel else place
        mmse.place[k] = place
        _decode(axes, k, link.error[group.tags[k]], mmse)
        if link.cancel and place < group.count - 1:
            for axis in range(2 * k, 2 * k + 2):
                kept = mmse.residue[k] / (mmse.noise * mmse.amplitude[axis] ** 2)
                mse = max(-inverse[axis, axis], TINY)
                reciprocal = 1.0 / (kept + (1.0 - kept) * mse)
                _sweep(axes, axis, (kept - 1.0) * reciprocal, math.sqrt(kept) * reciprocal, mmse)
                inverse[axis, axis] = -mse * reciprocal


@subroutine
def _amplitudes(link: Link, mmse: Mmse, k: int, source: int) -> tuple[float, float]:
    """What is on the two axes of `source` at the moment when tag k is decoded."""
    if link.cancel and mmse.place[source] < mmse.place[k]:
        left = math.sqrt(mmse.residue[source] / mmse.noise)
        return left, left
    return mmse.amplitude[2 * source], mmse.amplitude[2 * source + 1]


@subroutine
def mmse_filter(link: Link, group: Group, mmse: Mmse, k: int, g: Out[Complex]) -> None:
    """Tag k's filter on the whitened samples. The signatures must be set."""
    la.fill(g, 0j, link.antennas)
    for j in range(group.count + link.disturbances):
        first, second = _amplitudes(link, mmse, k, j)
        part = complex(mmse.column[k, 2 * j] * first, mmse.column[k, 2 * j + 1] * second)
        la.add(g, part, mmse.signature[j], link.antennas)


@subroutine
def _sinr_through(link: Link, group: Group, mmse: Mmse, k: int, g: Complex) -> float:
    """Tag k's SINR from the definition, so that it holds for any filter."""
    tag, caught, wanted = group.tags[k], abs2(mmse.illumination[k]), 0.0
    others_errors = max(mmse.noise - link.noise - link.error[tag] * caught, 0.0)
    unwanted = la.norm2(g, link.antennas) * (1.0 + others_errors)
    for j in range(group.count + link.disturbances):
        gain = la.inner(g, mmse.signature[j], link.antennas)
        first, second = _amplitudes(link, mmse, k, j)
        if j == k:
            wanted = gain.real * gain.real if link.real_symbols else abs2(gain)
            first, second = 0.0, second * link.real_symbols
        unwanted += mmse.noise * abs2(complex(gain.real * first, gain.imag * second))
    return link.credit[tag] * link.snr[tag] * caught * wanted / unwanted


@matrix_kernel
def design_detector(
    link_ref: Ref[Link], tags: Integers, precoder: Complex, needs: Real, filters: Complex,
    places: Integers, group_ref: Out[Ref[Group]], mmse_ref: Out[Ref[Mmse]], detector: Out[Complex],
    sinr: Out[Real], order: Out[Integers], noise_share: Out[Real],
) -> None:  # fmt: skip
    """Fill the arrays of a `Detection`. `needs` and `filters` may be empty.

    Whitened `filters`, (K, N), replace the MMSE ones, and are used at their `places` in the order.
    """
    link, group, mmse = link_ref[0], group_ref[0], mmse_ref[0]
    n, g, group.count, group.by_need = link.antennas, mmse.filter[0], len(tags), len(needs) > 0
    la.copy(group.tags, tags, len(tags))
    la.copy(group.need, needs, len(needs))
    la.scale(group.f, 1.0 / link.amplitude, precoder, n)
    receive(link, group, group.f, mmse)
    if not link.disturbances:
        _set_signatures(link, group, group.f, mmse)
    la.copy(mmse.place, places, len(filters))
    for k in range(group.count):
        if len(filters):
            la.copy(g, filters[k], n)
        else:
            mmse_filter(link, group, mmse, k, g)
            order[mmse.place[k]] = k
        sinr[k], noise_share[k] = _sinr_through(link, group, mmse, k, g), mmse.noise_share[k]
        la.solve_upper(link.noise_factor, g, n)
        reciprocal = 1.0 / math.sqrt(la.norm2(g, n))
        for i in range(n):
            detector[i, k] = g[i] * reciprocal
