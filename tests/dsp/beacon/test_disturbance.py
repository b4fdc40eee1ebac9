import numpy as np
import pytest
from draws import gaussian

from dsp.arrays import stacked
from dsp.beacon.bands import Bands
from dsp.beacon.disturbance import Disturbance, chip_phase_paths


def test_the_disturbance_is_split_into_phase_noise_and_the_rest():
    rng = np.random.default_rng(0)
    ambient, precoder = 100 * gaussian(rng, 2, 2), np.array([1, 1j]) / np.sqrt(2)
    phase = 0.02 * rng.standard_normal(16384)
    envelope = 1j * (ambient @ precoder)[:, None] * phase + 0.1 * gaussian(rng, 2, 16384)
    bands = Bands(stacked(envelope).astype(np.float32), 0.24, 8)
    disturbance = Disturbance(bands, bands.covariances(), ambient, precoder, range(16384))
    model = disturbance.model(4.0, 1)
    assert model.phase == pytest.approx(0.02**2, rel=0.15)
    np.testing.assert_allclose(model.inverse * 0.1**2, np.eye(2), atol=0.25)


def plain_model(inverse, paths, thermal):
    """The model with LAPACK. `paths` are the common phase's direction, and then each chip's."""
    covariance, half = np.linalg.inv(inverse), len(inverse) // 2
    common, power = paths[0], paths[0] @ paths[0]
    along = covariance @ common
    along = along if (along @ common) ** 2 > 0.9 * power * (along @ along) else common
    along = along / np.linalg.norm(along)
    across = paths[1:] - np.outer(paths[1:] @ along, along)
    _, sizes, others = np.linalg.svd(across, full_matrices=False)
    basis = np.vstack([along, others[sizes**2 > 0.01 * power]])
    excess = np.linalg.inv(basis @ inverse @ basis.T) - thermal * np.eye(len(basis))
    levels, directions = np.linalg.eigh(excess)
    excess = (directions * np.where(levels > thermal, levels, 0)) @ directions.T
    rest = np.linalg.inv(covariance - basis.T @ excess @ basis)
    chip = excess[1:, 1:].trace() / (across**2).sum() if len(basis) > 1 else 0
    phase = max(excess[0, 0] - chip * ((paths[1:] @ along) ** 2).sum(), 0) / power
    real, imag = rest[:half, :half] + rest[half:, half:], rest[half:, :half] - rest[:half, half:]
    return (real + 1j * imag) / 4, phase, chip


@pytest.mark.parametrize("antennas", [1, 2, 3, 4, 8])
@pytest.mark.parametrize("jammer", [0, 1, 30])
def test_the_compiled_model_is_the_plain_one(antennas, jammer):
    rng = np.random.default_rng(antennas)
    ambient, precoder = 100 * gaussian(rng, antennas, antennas), gaussian(rng, antennas)
    paths = np.concatenate((1j * ambient[None], chip_phase_paths(ambient))) @ precoder
    phases = rng.standard_normal((len(paths), 8192)) * rng.uniform(0, 0.01, (len(paths), 1))
    envelope = paths.T @ phases + 0.1 * gaussian(rng, antennas, 8192)
    envelope += jammer * np.outer(gaussian(rng, antennas), gaussian(rng, 8192))
    bands = Bands(stacked(envelope).astype(np.float32), 0.24, 8)
    disturbance = Disturbance(bands, bands.covariances(), ambient, precoder, range(8192))
    share = bands.equaliser(6.0, 1).share
    mean = np.average(disturbance.inverses.real, axis=0, weights=share)
    plain = plain_model(mean, stacked(paths, axis=1), disturbance.thermal_variance / 2)
    model = disturbance.model(6.0, 1)
    np.testing.assert_allclose(model.inverse, plain[0], atol=1e-5 * np.abs(plain[0]).max())
    assert model[1:] == pytest.approx(plain[1:], rel=1e-5, abs=1e-14)


def test_without_leakage_there_is_no_phase_noise():
    envelope = gaussian(np.random.default_rng(0), 4, 8192)
    bands = Bands(stacked(envelope).astype(np.float32), 0.24, 8)
    silence = np.zeros((4, 4), complex)
    model = Disturbance(bands, bands.covariances(), silence, silence[0], range(8192)).model(4.0, 1)
    assert model[1:] == (0, 0)
    np.testing.assert_allclose(model.inverse, np.eye(4), atol=0.1)
