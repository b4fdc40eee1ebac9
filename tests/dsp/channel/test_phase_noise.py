import numpy as np
import pytest
from draws import gaussian
from scipy.signal import lfilter

from dsp import orthogonal_pilots, tag_preamble
from dsp.channel.least_squares import Estimator
from dsp.channel.phase_noise import PhaseNoiseFilter

POLE, NOISE = 0.73, 1e-7


def scene(rng, antennas, rms_rad):
    """Return slots with leakage 55 dB above the tags, their estimator, and the true matrices."""
    estimator = Estimator(orthogonal_pilots(antennas, 160, 2.0), tag_preamble(4), reciprocal=False)
    truth = 1e-3 * gaussian(rng, 4, antennas, 1) * gaussian(rng, 4, 1, antennas)
    leakage = 0.4 * np.eye(antennas) + 0.15 * gaussian(rng, antennas, antennas)
    clean = (leakage + np.tensordot(estimator.preamble, truth, 1)) @ estimator.pilots
    phi = lfilter([rms_rad * np.sqrt(1 - POLE**2)], [1, -POLE], rng.standard_normal(900))[100:]
    noise = np.sqrt(NOISE) * gaussian(rng, *clean.shape)
    return clean * np.exp(1j * phi).reshape(5, 1, 160) + noise, estimator, truth


@pytest.mark.parametrize("antennas", [2, 4, 8])
def test_phase_noise_is_removed_and_measured(antennas):
    rng, rows = np.random.default_rng(antennas), []
    for _ in range(40):
        received, estimator, truth = scene(rng, antennas, 0.0032)
        phase_filter = PhaseNoiseFilter(estimator, 4)
        cleaned = phase_filter.clean(received)
        estimate = phase_filter.estimate(cleaned)
        errors = [np.mean(np.abs(e.matrices - truth) ** 2) for e in (estimator(received), estimate)]
        noise = cleaned.noise_variance.mean()
        rows.append([*errors, estimate.error_variance.mean(), noise, cleaned.chip_variance])
    plain, filtered, reported, noise, chip_variance = np.median(rows, axis=0)
    assert filtered < plain / 4
    assert filtered == pytest.approx(reported, rel=0.35)
    assert noise == pytest.approx(NOISE, rel=0.2)
    # The variance of the mean of four samples of a first-order process.
    expected = 0.0032**2 * np.mean(POLE ** np.abs(np.subtract.outer(range(4), range(4))))
    assert chip_variance == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("antennas", [4, 16])  # each is summed in its own order
def test_what_the_pilots_hide_of_the_harmonics_is_their_projection(antennas):
    rng = np.random.default_rng(1)
    _, estimator, _ = scene(rng, antennas, 0.0)
    phase_filter, pilots = PhaseNoiseFilter(estimator, 4), estimator.pilots
    leakage = gaussian(rng, antennas, antennas) @ pilots
    hidden = [(row * leakage) @ np.linalg.pinv(pilots) @ pilots for row in phase_filter._basis]
    expected = np.array([[np.vdot(a, b).real for a in hidden] for b in hidden])
    np.testing.assert_allclose(phase_filter._unseen(leakage), expected, atol=1e-9 * expected.max())


def test_thermal_noise_is_not_taken_for_phase_noise():
    rng = np.random.default_rng(0)
    for _ in range(50):
        received, estimator, _ = scene(rng, 4, 0.0)
        assert PhaseNoiseFilter(estimator, 4).clean(received) is None
