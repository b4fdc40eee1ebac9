import numpy as np
import pytest
from scipy import signal

from dsp.linecode.equaliser import Equaliser, cell_spectrum, chip_sinr

LENGTH, EDGES = 4096, np.arange(0, 2049, 64)


def sinr(equaliser, density):
    return chip_sinr(*equaliser.grid, equaliser.chips, density)


@pytest.mark.parametrize("chips", [2, 4, 8])
def test_the_spectrum_is_that_of_a_row_of_random_cells(chips):
    signs = np.random.default_rng(0).choice([-1, 1], 20000)
    wave = np.repeat(np.outer(signs, (-1) ** np.arange(chips)), 8)
    frequencies, density = signal.welch(wave, nperseg=1024, detrend=False)
    ours = cell_spectrum(frequencies, 8, chips)
    np.testing.assert_allclose(density / 2, ours, atol=0.12 * ours.max())


@pytest.mark.parametrize("cycles", [1, 2, 4])
def test_in_white_noise_it_reaches_the_matched_filter(cycles):
    equaliser = Equaliser(8, cycles, LENGTH, EDGES)
    # Real noise of variance 1/2 is complex noise of variance 1, and a chip sums 8 samples.
    assert sinr(equaliser, np.full(32, 2.0)) == pytest.approx(8 * 0.96, rel=0.03)
    assert equaliser.share.sum() == pytest.approx(0.96, abs=0.02)


def test_a_jammed_band_costs_little_more_than_its_share_of_the_power():
    equaliser, clear = Equaliser(8, 1, LENGTH, EDGES), np.full(32, 2.0)
    for band in range(8):
        jammed = np.where(np.arange(32) == band, 0, clear)
        kept = sinr(equaliser, jammed) / sinr(equaliser, clear)
        assert 1 - 2.5 * equaliser.share[band] < kept < 1 - 0.8 * equaliser.share[band]
