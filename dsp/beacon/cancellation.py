"""Rebuild a decoded tag, fit it to the samples, and subtract it. These are kernels only.

Samples are `stacked`, (2N, n) float32, so that every loop runs on vectors.
"""

import numpy as np

from dsp.arrays import Bits, Complex, Integers, Real
from dsp.beacon.ambient import remove_drift
from dsp.jit import kernel, matrix_kernel, subroutine
from dsp.lanes import WIDTH, load, spread, store
from dsp.linecode.demodulator import render

# A long burst is fitted in parts, because it fades meanwhile. Shorter parts would do harm: each
# fitted number also takes one chip's worth out of the tags that are still to be read.
_PART_CHIPS = 4096
_SHAPE_CHIPS = 1024  # a shorter burst cannot show the shape of its edges
_REACH = 2  # samples to each side of the filter that shapes them
_TAPS = 2 * _REACH + 1


@matrix_kernel
def predict_responses(
    backward: Complex, forward: Complex, error_variance: Real, tags: Integers, precoder: Complex,
    amplitude: float, bias: float, responses: Complex, variance: Real,
) -> None:  # fmt: skip
    """Fill in amplitude * u (v^T f) of some tags, (K, N), and one entry's error variance, (K,).

    `bias` is the share of a response's power by which it is wrong even with exact channels.
    """
    antennas = len(precoder)
    for k in range(len(tags)):
        lit, variance[k] = 0j, 0
        for n in range(antennas):
            lit += amplitude * forward[tags[k], n] * precoder[n]
        for n in range(antennas):
            responses[k, n] = entry = backward[tags[k], n] * lit
            sent = precoder[n].real ** 2 + precoder[n].imag ** 2
            variance[k] += amplitude**2 * error_variance[tags[k]] * sent
            variance[k] += bias * (entry.real**2 + entry.imag**2) / antennas


@subroutine
def project(parts: Real, first: int, last: int, weights: Complex, out: Real) -> None:
    """Fill `out[:, first:last]`, which is I and Q, with weights^H envelope."""
    antennas, size = len(weights), parts.shape[1]
    gains, whole = np.empty(antennas, np.complex64), last - (last - first) % (2 * WIDTH)
    for n in range(antennas):
        gains[n] = weights[n].conjugate()
    for t in range(first, whole, 2 * WIDTH):
        early = late = spread(0)
        for n in range(antennas):
            i, q = n * size + t, (antennas + n) * size + t
            early += load(parts, i, q) * gains[n]
            late += load(parts, i + WIDTH, q + WIDTH) * gains[n]
        store(out, t, size + t, early)
        store(out, t + WIDTH, size + t + WIDTH, late)
    for t in range(whole, last):
        value = 0j
        for n in range(antennas):
            value += complex(parts[n, t], parts[antennas + n, t]) * gains[n]
        out[0, t], out[1, t] = value.real, value.imag


@kernel
def rebuild(chips: Bits, edges: Real, windows: int, out: Real) -> None:
    """Fill `out` with a burst of amplitude 1, less the slow part that went with the ambient."""
    render(chips, edges, out)
    for t in range(len(out)):
        out[t] += out[t]
    remove_drift(out, np.empty(windows))


@subroutine
def fit_and_cancel(
    parts: Real, rebuilt: Real, chips: int, chip_samples: float, response: Complex,
    variance: float, refit: bool, cancel: bool, scratch: Real,
) -> float:  # fmt: skip
    """Fit envelope = response * rebuilt in place of `response`, and subtract it from `parts`.

    The fit and the prediction are weighted by their variances, so a short burst under a stronger
    tag keeps what the slots said. Returns the error variance of the new `response`. `scratch` is
    (2, n) float32.
    """
    antennas, size = len(response), len(rebuilt)
    pieces = max(1, chips // _PART_CHIPS)
    fit, predicted = np.empty(antennas, np.complex128), np.empty(antennas, np.complex128)
    for n in range(antennas):
        fit[n] = predicted[n] = response[n]
        response[n] = 0
    mean_variance = 0.0
    for piece in range(pieces):
        first, last = piece * size // pieces, (piece + 1) * size // pieces
        wave, trust = rebuilt[first:last], 0.0
        if refit:
            # The rest is mostly other tags, whose samples are alike within a chip.
            doubt = chip_samples * _regress(parts, first, wave, fit)
            trust = variance / (variance + doubt + 1e-300)
        mean_variance += (1 - trust) * variance / (pieces * pieces)
        for n in range(antennas):
            fit[n] = predicted[n] + trust * (fit[n] - predicted[n])
            response[n] += fit[n] * (1 / pieces)
        if not cancel:
            continue
        real, imag = scratch[0, first:last], scratch[1, first:last]
        if trust > 0.5 and chips >= _SHAPE_CHIPS:
            project(parts, first, last, fit, scratch)
            _shape(wave, fit, real, imag)
        else:
            for t in range(len(wave)):
                real[t], imag[t] = wave[t], 0
        _subtract(parts, first, last, fit, scratch)
    return mean_variance


@subroutine
def _subtract(parts: Real, first: int, last: int, response: Complex, wave: Real) -> None:
    """Take `response` times `wave`, which is I and Q, out of `parts[:, first:last]`."""
    antennas, size, whole = len(response), parts.shape[1], last - (last - first) % WIDTH
    for n in range(antennas):
        gain = spread(response[n])
        for t in range(first, whole, WIDTH):
            i, q = n * size + t, (antennas + n) * size + t
            store(parts, i, q, load(parts, i, q) - load(wave, t, size + t) * gain)
        for t in range(whole, last):
            value = complex(wave[0, t], wave[1, t]) * response[n]
            parts[n, t] -= value.real
            parts[antennas + n, t] -= value.imag


@subroutine
def _regress(parts: Real, first: int, wave: Real, fit: Complex) -> float:
    """Fill `fit` with each channel's LS gain, and return its error variance in white noise."""
    energy, rest = np.float32(1e-20), 0.0
    for t in range(len(wave)):
        energy += wave[t] * wave[t]
    for n in range(len(fit)):
        i, q = parts[n, first:], parts[len(fit) + n, first:]
        real = imag = power = np.float32(0)
        for t in range(len(wave)):
            real += i[t] * wave[t]
            imag += q[t] * wave[t]
            power += i[t] * i[t] + q[t] * q[t]
        fit[n] = complex(real / np.float64(energy), imag / np.float64(energy))
        rest += power - real * fit[n].real - imag * fit[n].imag
    return max(rest, 0.0) / (len(fit) * len(wave) * np.float64(energy))


@subroutine
def _shape(wave: Real, response: Complex, real: Real, imag: Real) -> None:
    """Replace I and Q of response^H envelope with `wave` as the receiver's filter passed it.

    That is an LS fit of a few taps. The carrier is off the filter's centre, so they are complex.
    """
    norm = 1e-300
    for n in range(len(response)):
        norm += response[n].real * response[n].real + response[n].imag * response[n].imag
    i, q = real[_REACH:-_REACH], imag[_REACH:-_REACH]
    lags, taps = np.empty(_TAPS), np.empty(_TAPS, np.complex128)
    for k in range(_TAPS):
        shifted = wave[k:]
        x = y = alike = np.float32(0)
        for t in range(len(i)):
            x += i[t] * shifted[t]
            y += q[t] * shifted[t]
            alike += wave[t] * shifted[t]
        taps[k], lags[k] = complex(x / norm, y / norm), alike
    _solve_toeplitz(lags, taps)
    # Written out, the taps stay in registers.
    a, b, c = np.complex64(taps[0]), np.complex64(taps[1]), np.complex64(taps[2])
    d, e = np.complex64(taps[3]), np.complex64(taps[4])
    for t in range(len(i)):
        v, w, x, y, z = wave[t], wave[t + 1], wave[t + 2], wave[t + 3], wave[t + 4]
        i[t] = a.real * v + b.real * w + c.real * x + d.real * y + e.real * z
        q[t] = a.imag * v + b.imag * w + c.imag * x + d.imag * y + e.imag * z
    for t in range(_REACH):
        real[t], real[-1 - t] = wave[t], wave[-1 - t]
        imag[t] = imag[-1 - t] = 0


@subroutine
def _solve_toeplitz(lags: Real, taps: Complex) -> None:
    """Solve the normal equations in place, pulled slightly toward a filter that does nothing."""
    ridge = 1e-3 * lags[0] + 1e-30
    matrix = np.empty((_TAPS, _TAPS))
    for i in range(_TAPS):
        for j in range(_TAPS):
            matrix[i, j] = lags[abs(i - j)] + ridge * (i == j)
    taps[_REACH] += ridge
    # The matrix is positive definite, so elimination needs no pivoting.
    for i in range(_TAPS):
        for row in range(_TAPS):
            if row != i:
                factor = matrix[row, i] / matrix[i, i]
                taps[row] -= factor * taps[i]
                for j in range(_TAPS):
                    matrix[row, j] -= factor * matrix[i, j]
    for i in range(_TAPS):
        taps[i] /= matrix[i, i]
