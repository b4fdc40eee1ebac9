"""Read the tags of one turn with a detector G for each band, from the turn's own covariance.

In band b, the 2N real channels hold z = sum_k a_kb S_k + d. Nothing is assumed of d.

1. Each tag in turn gets the MVDR filter for the covariance of all that is left, which includes the
   tag itself. Diagonal loading keeps the filter from cancelling a tag whose response is a little
   wrong. The decoded chips are fitted in each band and subtracted.
2. What remains is the disturbance. A tag with little margin or a failed CRC is read again, with the
   MMSE filter for that covariance and for the fitted response, and with all the other tags gone.
   If many good packets prove its chips right, it is only fitted again.
"""

import math

import numpy as np

from dsp.arrays import Bits, Complex, Integers, Real
from dsp.beacon import band_filters
from dsp.beacon.bands import Bands, combine, regress, subtract
from dsp.beacon.cancellation import rebuild
from dsp.beacon.layout import Layout
from dsp.beacon.separation import Bursts, Expected, empty_bursts, pack_bits
from dsp.jit import matrix_kernel, subroutine
from dsp.linecode.demodulator import demodulate_into
from dsp.linecode.equaliser import chip_sinr, fill_gains

_SECOND_LOOK = 0.75  # of the planned SINR. Below it, one long burst in 50 has a wrong bit.
_MEASURED_CELLS = 1024  # of a long burst, which give its SINR to 0.2 dB
_MOST_LOOKS = 2  # after the first; a third mends hardly any more packets


class _Tag:
    """One tag's progress through the turn."""

    def __init__(self, bands: Bands, layout: Layout, chip_samples: float, bits: int) -> None:
        self.equaliser = bands.equaliser(chip_samples, layout.code.cycles)
        self.chip_samples, count = chip_samples, layout.code.burst_chips(bits)
        self.bits, self.chips = np.empty(bits, np.uint8), np.empty(count, np.uint8)
        self.edges, self.levels = np.empty(count + 1), np.empty(count)
        self.fitted = np.empty((len(bands.edges) - 1, len(bands.bins)), np.complex128)  # a_kb
        self.present = False
        self.wave: Real | None = None  # the bins of its rebuilt chips, while they are subtracted
        self.cell_sinr, self.data = 0.0, b""


class WhitenedDetector:
    """Decodes one turn, and leaves in `bands` what is not the tags.

    `bands` is the turn without its ambient, which was measured in `windows` parts.
    """

    def __init__(self, bands: Bands, layout: Layout, windows: int, *, refit: bool) -> None:
        self.bands, self._layout, self._refit = bands, layout, refit
        self._covariances = bands.covariances()
        self._windows, self._rebuilt = windows, np.empty((1, bands.samples), np.float32)
        self._hartley = np.empty((1, bands.length + 1), np.float32)

    def separate(self, expected: Expected, planned_sinr: float, *, cancel: bool) -> Bursts:
        """Decode the turn's tags. Without `cancel`, none is subtracted until all are read."""
        tolerances = float(expected.start_tolerance), float(self._layout.clock_tolerance)
        self._timing = float(expected.start), *tolerances
        sizes = zip(expected.chip_samples.tolist(), expected.bits.tolist(), strict=True)
        self._tags = tags = [_Tag(self.bands, self._layout, *size) for size in sizes]
        detector = np.empty(expected.responses.shape[::-1], np.complex128)
        self._bursts = empty_bursts(
            expected.bits, expected.responses.copy(), expected.response_variance.copy(), detector
        )
        order = expected.order.tolist()
        for k in order:
            self._read(k)
            if cancel:
                self._subtract(k)
        for k in () if cancel else order:
            self._subtract(k)
        for look in range(_MOST_LOOKS if cancel and self._refit else 0):
            changed = False
            for k in order:
                tag, before = tags[k], tags[k].data
                if tag.wave is None:
                    again = doubtful = not look and any(other.wave is not None for other in tags)
                else:
                    # The end of a burst has no CRC to tell.
                    doubtful = not look and tag.cell_sinr < _SECOND_LOOK * planned_sinr
                    short = len(tag.bits) < expected.proof_bits
                    again = (doubtful and short) or expected.failures(k, before) > 0
                if again:
                    self._read(k)
                if again or doubtful:
                    self._subtract(k)
                    changed |= tag.data != before
            if not changed:
                break
        return self._bursts

    def _read(self, k: int) -> None:
        """Demodulate a tag: blindly, or with its fitted response if it has been subtracted."""
        tag, bands, bursts, code = self._tags[k], self.bands, self._bursts, self._layout.code
        equaliser, again, wave = tag.equaliser, tag.wave is not None, tag.wave
        _filter(
            bands.bins, bands.edges, self._covariances, again, bands.bins if wave is None else wave,
            tag.fitted, k, bursts.responses, bursts.response_variance, equaliser.power,
            equaliser.peak_power, equaliser.share, *equaliser.grid, equaliser.cell, equaliser.step,
            equaliser.bins, bursts.detector, self._hartley,
        )  # fmt: skip
        tag.present, amplitude, _ = demodulate_into(
            bands.waveform(self._hartley), code.cycles, code.preamble, tag.chip_samples,
            *self._timing, tag.bits, tag.chips, tag.edges, tag.levels,
        )  # fmt: skip
        tag.cell_sinr = _keep(
            tag.bits, tag.chips, tag.levels, len(code.preamble) + (code.cycles == 1),
            equaliser.chips, k, bursts.data, bursts.symbols,
        )  # fmt: skip
        tag.wave, tag.data = None, bursts.data[k, : (len(tag.bits) + 7) // 8].tobytes()
        bursts.present[k], bursts.sinr[k] = tag.present, math.nan
        if amplitude < 0:  # sounding may leave the sign open
            bursts.responses[k] *= -1

    def _subtract(self, k: int) -> None:
        """Fit a decoded tag in each band and take it out. Measure its SINR against the rest."""
        tag, bands, bursts = self._tags[k], self.bands, self._bursts
        if not tag.present:
            return
        equaliser, again = tag.equaliser, tag.wave is not None
        if tag.wave is None:
            rebuild(tag.chips, tag.edges, self._windows, self._rebuilt[0])
            tag.wave = bands.transform(self._rebuilt)
        bursts.sinr[k] = _fit_and_subtract(
            bands.bins, bands.edges, self._covariances, again, tag.wave, tag.fitted, k,
            bursts.responses, bursts.response_variance, self._refit, equaliser.share,
            *equaliser.grid, equaliser.chips,
        )  # fmt: skip


@matrix_kernel
def _filter(
    bins: Real, edges: Integers, covariances: Complex, again: bool, wave: Real, fitted: Complex,
    k: int, responses: Complex, variances: Real, power: Real, peak_power: float, share: Real,
    spectrum: Real, band: Integers, cell: float, step: float, used_bins: int, detector: Complex,
    hartley: Real,
) -> None:  # fmt: skip
    """Fill `hartley` with tag k's equalised signal, and its column of G with the mean filter.

    To be read `again`, the tag is first put back into `bins`.
    """
    filters, density = np.empty(fitted.shape, np.complex128), np.empty(len(fitted))
    if again:
        sums, energy = np.empty(fitted.shape, np.complex128), np.empty(len(fitted))
        band_filters.mmse_filters(covariances, fitted, peak_power, filters, density)
        _put_back(bins, edges, covariances, wave, fitted, sums, energy)
    else:
        response = band_filters.stacked_response(responses[k])
        band_filters.mvdr_filters(
            covariances, response, variances[k], power, peak_power, filters, density
        )
    gains = np.empty(used_bins, np.float32)
    fill_gains(spectrum, band, cell, step, density, gains)
    combine(bins, filters, edges, gains, hartley[0])
    antennas, norm = len(detector), 1e-300
    for n in range(antennas):
        real = imag = 0.0
        for b in range(len(filters)):
            real += share[b] * filters[b, n].real
            imag += share[b] * filters[b, antennas + n].real
        detector[n, k], norm = complex(real, imag), norm + real * real + imag * imag
    for n in range(antennas):
        detector[n, k] *= 1 / math.sqrt(norm)


@matrix_kernel
def _fit_and_subtract(
    bins: Real, edges: Integers, covariances: Complex, again: bool, wave: Real, fitted: Complex,
    k: int, responses: Complex, variances: Real, refit: bool, share: Real, spectrum: Real,
    band: Integers, chips: int,
) -> float:  # fmt: skip
    """Update `covariances`, `fitted`, and tag k's response and variance.

    To be fitted `again`, the tag is first put back into `bins`. Returns its SINR over a chip.
    """
    sums, whiteners = (
        np.empty(fitted.shape, np.complex128),
        np.empty(covariances.shape, np.complex128),
    )
    energy, density, most = np.empty(len(fitted)), np.empty(len(fitted)), 0.0
    if again:
        _put_back(bins, edges, covariances, wave, fitted, sums, energy)
    else:
        regress(bins, wave, edges, sums, energy)
    for b in range(len(energy)):
        most = max(most, energy[b])
    for b in range(len(energy)):
        energy[b] += 1e-9 * most
    band_filters.whiteners_without(covariances, sums, energy, edges, whiteners)
    response, antennas = band_filters.stacked_response(responses[k]), responses.shape[1]
    if refit:
        variances[k] = band_filters.refit_response(
            whiteners, sums, energy, share, response, variances[k]
        )
        for n in range(antennas):
            responses[k, n] = complex(response[n].real, response[antennas + n].real)
    band_filters.fit_bands(whiteners, sums, energy, edges, response, refit, fitted, density)
    subtract(bins, fitted, 1.0, wave, edges)
    band_filters.take_out(covariances, fitted, 1.0, sums, energy, edges)
    return chip_sinr(spectrum, band, chips, density)


@subroutine
def _put_back(
    bins: Real, edges: Integers, covariances: Complex, wave: Real, fitted: Complex, sums: Complex,
    energy: Real,
) -> None:  # fmt: skip
    """Undo a tag's subtraction, and fill in the `sums` and the `energy` of `regress`."""
    subtract(bins, fitted, -1.0, wave, edges)
    regress(bins, wave, edges, sums, energy)
    band_filters.take_out(covariances, fitted, -1.0, sums, energy, edges)


@matrix_kernel
def _keep(
    bits: Bits, chips: Bits, levels: Real, first: int, size: int, k: int, data: Bits,
    symbols: Complex,
) -> float:  # fmt: skip
    """Fill in tag k's `data` and `symbols`. Its cells of `size` chips start at `first`.

    Returns the SINR over a chip, as the sums that the demodulator decides on show it.
    """
    pack_bits(bits, data[k])
    for i in range(symbols.shape[1]):
        symbols[k, i] = levels[i] if i < len(levels) else np.nan
    cells, total, power = (len(chips) - first) // size, 0.0, 0.0
    stride = max(cells // _MEASURED_CELLS, 1)
    cells //= stride
    for cell in range(cells):
        at, value = np.uint64(first + cell * stride * size), 0.0
        for i in range(0, size, 2):  # a cell's chips alternate
            value += levels[at + np.uint64(i)] - levels[at + np.uint64(i + 1)]
        value *= chips[at] - 0.5
        total += value
        power += value * value
    return total * total / max(cells * power - total * total, 1e-300) / (2 * size)
