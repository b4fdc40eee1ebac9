"""The small matrices of `WhitenedDetector`: a filter and a fitted response for each band.

A `response` is a tag's 2N real entries, held as complex numbers. A `density` is its signal to noise
density in each band, as `Equaliser` takes it. `power` is `Equaliser.power`.
"""

import math

import numpy as np

from dsp.arrays import Complex, Integers, Real
from dsp.jit import matrix_kernel, subroutine
from dsp.linear_algebra import invert, multiply, squared_norm

# With a loading of 2 theta of a tag's power, a response wrong by the angle theta costs under 1 dB.
_LOADING = 2.0
_MOST_LOADING = 0.5
_ROUNDING = 1e-6  # of a covariance's trace, for sums in single precision
# The equaliser assumes at least this much noise, against the tag's strongest band. With less it
# would flatten the chips' spectrum, for no gain in a tag that is this clear.
_LEAST_NOISE_BLIND, _LEAST_NOISE_FITTED = 0.3, 0.02
_USUAL_EXCESS = 1.5  # of a band's energy over the code's spectrum, by chance
_SIGNIFICANT = 1.5  # times what noise explains, for a band's response to differ from the mean


@subroutine
def stacked_response(entries: Complex) -> Complex:
    """Return a `response` from its N complex entries."""
    response = np.empty(2 * len(entries), np.complex128)
    for n in range(len(entries)):
        response[n], response[len(entries) + n] = entries[n].real, entries[n].imag
    return response


@subroutine
def mvdr_filters(
    covariances: Complex, response: Complex, variance: float, power: Real, peak_power: float,
    filters: Complex, density: Real,
) -> None:  # fmt: skip
    """Fill `filters`, (B, 2N), and `density`, (B,), from covariances that include the tag."""
    size = max(squared_norm(response), 1e-300)
    angle = math.sqrt(variance * len(response) / 2 / size)
    inverse = np.empty(covariances.shape[1:], np.complex128)
    for b in range(len(filters)):
        loading = min(_LOADING * angle, _MOST_LOADING) * size * power[b]
        loading += _copy_with_rounding(covariances[b], inverse)
        invert(inverse, loading)
        gain = max(multiply(inverse, response, filters[b]), 1e-300)
        # The filter's output, for a gain of 1, is the tag, the noise and what the loading adds.
        noise = (1 - loading * squared_norm(filters[b]) / gain) / gain - power[b]
        density[b] = 1 / max(noise, _LEAST_NOISE_BLIND * peak_power)
        for i in range(len(response)):
            filters[b, i] *= density[b] / gain


@subroutine
def mmse_filters(
    covariances: Complex, fitted: Complex, peak_power: float, filters: Complex, density: Real
) -> None:
    """As `mvdr_filters`, from covariances without the tag and its response in each band."""
    least = _LEAST_NOISE_FITTED * peak_power
    inverse = np.empty(covariances.shape[1:], np.complex128)
    for b in range(len(filters)):
        invert(inverse, _copy_with_rounding(covariances[b], inverse))
        found = multiply(inverse, fitted[b], filters[b])
        density[b] = min(found, 1 / least)
        for i in range(len(inverse)):
            filters[b, i] *= 1 / max(least * found, 1.0)


@subroutine
def whiteners_without(
    covariances: Complex, sums: Complex, energy: Real, edges: Integers, whiteners: Complex
) -> None:
    """Fill `whiteners` with the inverse covariances of all but the tag of `bands.regress`.

    They follow from the fit, with no second pass over the bins.
    """
    size = sums.shape[1]
    for b in range(len(sums)):
        loading = _copy_with_rounding(covariances[b], whiteners[b])
        share = 1 / (energy[b] * (edges[b + 1] - edges[b]))
        for i in range(size):
            for j in range(size):
                whiteners[b, i, j] -= share * sums[b, i] * sums[b, j].conjugate()
        invert(whiteners[b], loading)


@subroutine
def take_out(
    covariances: Complex, fitted: Complex, sign: float, sums: Complex, energy: Real, edges: Integers
) -> None:
    """Take a tag's `fitted` responses out of the covariances, or put them back if `sign` is -1.

    `sums` and `energy` are those of `bands.regress` on bins that hold the tag.
    """
    size = sums.shape[1]
    for b in range(len(sums)):
        share, trace = sign / (edges[b + 1] - edges[b]), 0.0
        for i in range(size):
            trace += covariances[b, i, i].real
        for i in range(size):
            own, rest = fitted[b, i] * share, (sums[b, i] - energy[b] * fitted[b, i]) * share
            for j in range(size):
                covariances[b, i, j] -= (
                    own * sums[b, j].conjugate() + rest * fitted[b, j].conjugate()
                )
            # The tag's rounding errors stay behind, and must not pass for a quiet direction.
            covariances[b, i, i] += _ROUNDING / 4 * trace


@subroutine
def refit_response(
    whiteners: Complex, sums: Complex, energy: Real, share: Real, response: Complex, variance: float
) -> float:
    """Move `response` to its MAP estimate over all bands, and return the new variance."""
    # Where the code has no power, a band holds the burst's start and end. All tags share those, so
    # such a band counts only for the `share` that the code puts there.
    size, total = len(response), 0.0
    for b in range(len(energy)):
        total += _USUAL_EXCESS * energy[b]
    doubt = np.empty((size, size), np.complex128)
    pull, step = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for i in range(size):
        pull[i] = 0
        for j in range(size):
            information = evidence = 0.0
            for b in range(len(sums)):
                counted = 2 * min(share[b] * total, energy[b])
                information += counted * whiteners[b, i, j].real
                evidence += counted / energy[b] * (whiteners[b, i, j] * sums[b, j]).real
            doubt[i, j] = information
            pull[i] += evidence - information * response[j].real
    invert(doubt, 2 / max(variance, 1e-300))
    multiply(doubt, pull, step)
    trace = 0.0
    for i in range(size):
        response[i] += step[i].real
        trace += doubt[i, i].real
    return 2 * trace / size


@subroutine
def fit_bands(
    whiteners: Complex, sums: Complex, energy: Real, edges: Integers, response: Complex,
    refit: bool, fitted: Complex, density: Real,
) -> None:  # fmt: skip
    """Fill in each band's response, (B, 2N), and the `density` that it has against the rest."""
    size = len(response)
    change, scratch = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for b in range(len(sums)):
        # The radio's filters make each band's response differ. It counts where it stands out.
        for i in range(size):
            change[i] = sums[b, i] * (1 / energy[b]) - response[i]
        shown = energy[b] * multiply(whiteners[b], change, scratch)
        trust = max(1 - _SIGNIFICANT * size / max(shown, 1e-300), 0.0) * refit
        for i in range(size):
            fitted[b, i] = response[i] + trust * change[i]
        # A filter does better on the bins that it came from than it would on others.
        fair = 1 - size / (edges[b + 1] - edges[b])
        density[b] = multiply(whiteners[b], fitted[b], scratch) * fair * fair


@matrix_kernel
def unbiased_inverses(covariances: Complex, edges: Integers, inverses: Complex) -> None:
    """Fill `inverses` with an unbiased estimate of each band's inverse covariance."""
    size = covariances.shape[1]
    for b in range(len(inverses)):
        inverse, worst = inverses[b], 0.0
        _copy_with_rounding(covariances[b], inverse)
        for i in range(size):
            worst = max(worst, inverse[i, i].real)
        for i in range(size):
            # A dead channel would seem free of noise. It gets that of the worst.
            inverse[i, i] += 0.0 if inverse[i, i].real > 1e-9 * worst else worst
        invert(inverse, _ROUNDING * worst + 1e-40)
        for i in range(size):
            for j in range(size):
                inverse[i, j] *= 1 - size / (edges[b + 1] - edges[b])


@subroutine
def _copy_with_rounding(covariance: Complex, out: Complex) -> float:
    """Copy a covariance, and return the loading that covers its rounding."""
    trace = 0.0
    for i in range(len(out)):
        trace += covariance[i, i].real
        for j in range(len(out)):
            out[i, j] = covariance[i, j]
    return _ROUNDING * trace + 1e-100
