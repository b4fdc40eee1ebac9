import numpy as np
import pytest
from compiled import compiled
from draws import gaussian

from dsp.arrays import stacked
from dsp.beacon.band_filters import (
    mmse_filters,
    mvdr_filters,
    refit_response,
    take_out,
    whiteners_without,
)
from dsp.beacon.bands import Bands, combine, regress, subtract


def noise_in_bands(antennas=2, samples=4096, highest=0.24):
    """Return Bands, the plain spectra that they stand for, and the band of each bin in use."""
    parts = stacked(gaussian(np.random.default_rng(0), antennas, samples)).astype(np.float32)
    bands = Bands(parts, highest, 0)
    band = np.repeat(np.arange(len(bands.edges) - 1), np.diff(bands.edges))
    return bands, np.fft.rfft(parts, bands.length)[:, : len(band)] / samples**0.5, band


@pytest.mark.parametrize("antennas", [1, 3, 8])
def test_a_bands_covariance_is_that_of_its_bins(antennas):
    bands, spectra, _ = noise_in_bands(antennas)
    parts = np.split(spectra, bands.edges[1:-1], axis=1)
    plain = np.array([part @ part.conj().T / part.shape[1] for part in parts])
    np.testing.assert_allclose(bands.covariances(), plain, atol=1e-5)


@pytest.mark.parametrize(("samples", "highest"), [(500, 0.5), (897, 0.24), (4096, 0.5)])
def test_a_filter_for_each_band_gives_the_waveform_that_numpy_does(samples, highest):
    bands, spectra, band = noise_in_bands(2, samples, highest)
    rng, used = np.random.default_rng(1), len(band) - 16
    filters, gains = gaussian(rng, band[-1] + 1, 4), rng.random(used, np.float32)
    hartley = np.full((1, bands.length + 1), np.nan, np.float32)
    compiled(combine)(bands.bins, filters, bands.edges, gains, hartley[0])
    plain = gains * (filters[band].conj().T * spectra).sum(axis=0)[:used]
    error = bands.waveform(hartley) - np.fft.irfft(plain, bands.length)[:samples] * samples**0.5
    assert np.ptp(error) < 1e-4  # the demodulator ignores DC


def test_the_covariances_follow_a_tag_out_of_the_bins_and_back():
    bands, spectra, band = noise_in_bands()
    rng, before = np.random.default_rng(1), bands.covariances()
    samples = rng.standard_normal((1, 4096), np.float32)
    wave, own = bands.transform(samples), np.fft.rfft(samples[0])[: len(band)] / 64
    fitted = gaussian(rng, len(before), 4)
    sums, energy, followed = np.empty_like(fitted), np.empty(len(fitted)), before.copy()

    compiled(regress)(bands.bins, wave, bands.edges, sums, energy)
    starts = bands.edges[:-1]
    np.testing.assert_allclose(sums, np.add.reduceat(spectra.T * own.conj()[:, None], starts), 1e-3)
    np.testing.assert_allclose(energy, np.add.reduceat(np.abs(own) ** 2, starts), 1e-4)

    compiled(subtract)(bands.bins, fitted, 1.0, wave, bands.edges)
    take_out(followed, fitted, 1.0, sums, energy, bands.edges)
    rest = spectra - fitted[band].T * own
    np.testing.assert_allclose(bands.spectra[:, : len(band)], rest, atol=1e-4)
    np.testing.assert_allclose(followed, bands.covariances(), atol=1e-4)
    take_out(followed, fitted, -1.0, sums, energy, bands.edges)
    np.testing.assert_allclose(followed, before, atol=1e-4)


def test_the_filters_and_the_fit_of_each_band_are_those_of_their_formulas():
    rng, edges = np.random.default_rng(0), np.array([1, 51, 151])
    bins = gaussian(rng, 2, 4, 9)
    covariances, fitted = bins @ bins.conj().swapaxes(1, 2), gaussian(rng, 2, 4)
    filters, density = np.empty_like(fitted), np.empty(2)
    mmse_filters(covariances, fitted, 1e-9, filters, density)
    plain = np.linalg.solve(covariances, fitted[..., None])[..., 0]
    np.testing.assert_allclose(filters, plain, atol=1e-4)
    np.testing.assert_allclose(density, np.vecdot(fitted, plain).real, rtol=1e-3)

    response, energy = rng.standard_normal(4) + 0j, np.array([3.0, 5.0])
    mvdr_filters(covariances, response, 0.0, np.full(2, 1e-3), 1e-3, filters, density)
    plain = np.linalg.inv(covariances) @ response
    gain = (plain @ response).real
    np.testing.assert_allclose(density, 1 / (1 / gain - 1e-3), rtol=1e-3)
    np.testing.assert_allclose(filters, plain * (density / gain)[:, None], atol=1e-3)

    whiteners = np.empty_like(covariances)
    own = fitted[:, :, None] * fitted[:, None].conj() * (energy / np.diff(edges))[:, None, None]
    whiteners_without(covariances + own, fitted * energy[:, None], energy, edges, whiteners)
    np.testing.assert_allclose(whiteners, np.linalg.inv(covariances), atol=1e-4)
    information = 2 * np.tensordot(energy, whiteners.real, 1)
    evidence = 2 * energy @ (whiteners @ fitted[..., None])[..., 0].real
    doubt = np.linalg.inv(information + 2 / 0.3 * np.eye(4))
    plain = doubt @ (evidence + 2 / 0.3 * response)
    sums = fitted * energy[:, None]
    variance = refit_response(whiteners, sums, energy, energy / energy.sum(), response, 0.3)
    np.testing.assert_allclose(response, plain)
    assert variance == pytest.approx(doubt.trace() / 2)
