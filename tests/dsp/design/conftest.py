from types import SimpleNamespace

import numpy as np
import pytest


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def field(rng, antennas, tags, side_m=100):
    """The paper's channels: tags in a square, a path-loss exponent of 3, Rayleigh fading."""
    distance_m = np.maximum(np.hypot(*rng.uniform(-side_m / 2, side_m / 2, (2, tags))), 1)
    gain = (3e8 / (4 * np.pi * 915e6)) ** 2 * distance_m**-3
    return gaussian(rng, tags, antennas) * np.sqrt(gain)[:, None]


def linear_sinr(backward, forward, precoder, noise):
    """The paper's SINR under the MMSE detector, one tag at a time."""
    signatures = backward * (forward @ precoder)[:, None]
    sinr = []
    for k, own in enumerate(signatures):
        others = np.delete(signatures, k, axis=0)
        covariance = others.T @ others.conj() + noise * np.eye(len(own))
        sinr.append(np.vdot(own, np.linalg.solve(covariance, own)).real)
    return np.array(sinr)


@pytest.fixture(scope="session")
def plain():
    """Channel draws and a slow reference, free of the code under test."""
    return SimpleNamespace(gaussian=gaussian, field=field, linear_sinr=linear_sinr)
