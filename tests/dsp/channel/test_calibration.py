import itertools

import numpy as np
import pytest
from scipy.special import j0

from dsp.channel.calibration import fit_chain_ratios, follow_second_chip
from dsp.channel.coherence import coherence_time
from dsp.channel.probe import measure_leakage, probe_frame, strongest_beam


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tag_matrices(rng, count, tx, rx, noise, shared=True):
    backward = gaussian(rng, count, len(tx))
    forward = backward if shared else gaussian(rng, count, len(tx))
    clean = (backward * rx)[:, :, None] * (forward * tx)[:, None, :]
    return clean + np.sqrt(noise) * gaussian(rng, *clean.shape), np.full(count, noise)


@pytest.mark.parametrize("antennas", [2, 4, 8])
def test_without_noise_the_ratios_are_exact(antennas):
    rng = np.random.default_rng(antennas)
    tx, rx = gaussian(rng, 2, antennas)
    fit = fit_chain_ratios(*tag_matrices(rng, 3, tx, rx, 0.0))
    assert fit.ratios == pytest.approx(tx / rx * rx[0] / tx[0])
    assert fit.asymmetry < 1e-9


def test_noise_neither_biases_the_ratios_nor_passes_for_asymmetry():
    rng = np.random.default_rng(0)
    tx, rx = np.array([1, 1.4j, -0.7, 1]), np.ones(4)
    fits = [fit_chain_ratios(*tag_matrices(rng, 200, tx, rx, 0.3)) for _ in range(60)]
    ratios = np.array([fit.ratios for fit in fits])
    assert ratios.mean(axis=0) == pytest.approx(tx, abs=0.025)
    assert max(fit.asymmetry for fit in fits) < 0.05
    stated = np.mean([fit.error_rad for fit in fits])
    assert 0.6 < np.angle(ratios / tx).std(axis=0).max() / stated < 1.5


def test_separate_antennas_and_dead_channels_show():
    rng, ones = np.random.default_rng(1), np.ones(4)
    assert fit_chain_ratios(*tag_matrices(rng, 20, ones, ones, 0.01, shared=False)).asymmetry > 0.5
    with pytest.raises(ValueError, match="hears no tag"):
        fit_chain_ratios(*tag_matrices(rng, 20, np.array([1, 1, 0, 1]), ones, 0.0))


def test_the_second_chips_new_phases_are_followed():
    rng = np.random.default_rng(2)
    ratios, leakage = gaussian(rng, 4), gaussian(rng, 4, 4)
    tx, rx = np.exp(2j * np.pi * rng.random((2, 2))).repeat(2, axis=1)
    followed = follow_second_chip(ratios, leakage, rx[:, None] * leakage * tx)
    assert followed == pytest.approx(ratios * tx / rx * rx[0] / tx[0])
    assert follow_second_chip(ratios, leakage, gaussian(rng, 4, 4)) is None


@pytest.mark.parametrize(("antennas", "offset"), [(1, 0.25), (4, -0.125), (32, 0.0)])
@pytest.mark.parametrize("start", [0, 333, 1000])
def test_the_probe_gives_the_leakage_wherever_it_starts(antennas, offset, start):
    leakage = gaussian(np.random.default_rng(3), antennas, antennas)
    frame = probe_frame(antennas, 0.8, offset)
    assert (np.abs(frame) ** 2).sum(axis=0).max() == pytest.approx(0.8)
    found = measure_leakage(np.tile(np.roll(leakage @ frame, start, axis=1), 2), 0.8, offset)
    turn = found[0, 0] / leakage[0, 0]
    assert abs(turn) == pytest.approx(1, abs=1e-4)
    assert found == pytest.approx(turn * leakage, abs=1e-4)


def test_the_strongest_beam_is_reached_under_either_limit():
    leakage = np.array([[3, 4j]])
    assert strongest_beam(leakage, 1.0) == pytest.approx([5])
    assert strongest_beam(leakage, 2.0) == pytest.approx([7])


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_coherence_time_follows_clarkes_model(noise):
    rng, doppler_hz = np.random.default_rng(4), 2.0
    times_s = np.array([0.075 * a + 0.01 * b for a, b in itertools.product(range(20), range(5))])
    turns = doppler_hz * np.cos(np.pi * rng.random((8, 8, 50))) * times_s[:, None, None, None]
    matrices = (gaussian(rng, 8, 8, 50) * np.exp(2j * np.pi * turns)).mean(axis=-1) * np.sqrt(50)
    matrices += np.sqrt(noise) * gaussian(rng, *matrices.shape)
    found_s, ended = coherence_time(matrices, np.full(100, noise), times_s, np.zeros(100), 0.01)
    assert ended
    assert j0(2 * np.pi * doppler_hz * found_s) == pytest.approx(0.9, abs=0.03)


def test_a_retune_is_not_motion():
    stretches = np.arange(20) // 10
    matrices = (1j**stretches).reshape(20, 1, 1)
    found = coherence_time(matrices, np.zeros(20), np.arange(20.0), stretches, 1.0)
    assert found == (8.0, False)
