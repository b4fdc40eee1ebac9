import numpy as np
import pytest
from compiled import compiled

from dsp.linear_algebra import diagonalise, invert, reject_strong


def covariance(rng, levels):
    size = len(levels)
    directions = np.linalg.qr(rng.standard_normal((size, size, 2)).view(complex)[..., 0])[0]
    return (directions * levels) @ directions.conj().T, directions


@pytest.mark.parametrize("size", [1, 2, 8, 32])
def test_the_inverse_is_numpys(size):
    rng = np.random.default_rng(size)
    matrix, _ = covariance(rng, 10 ** rng.uniform(-3, 3, size))
    plain = np.linalg.inv(matrix + 0.01 * np.eye(size))
    invert(matrix, 0.01)
    np.testing.assert_allclose(matrix, plain, atol=1e-7)


@pytest.mark.parametrize("strong", [[], [1e6], [1e4, 0.9e4, 30], [10 ** (k + 1) for k in range(8)]])
def test_strong_directions_are_weighted_as_an_eigendecomposition_would(strong):
    rng, out = np.random.default_rng(0), np.empty((8, 8), complex)
    for _ in range(20):
        levels = np.r_[strong, rng.uniform(0.5, 1.5, 8 - len(strong))]
        matrix, directions = covariance(rng, 3e-9 * levels)
        compiled(reject_strong)(matrix, 3e-9, 2.0, out)
        plain = (directions / np.where(levels > 2, levels, 1)) @ directions.conj().T
        np.testing.assert_allclose(out, plain, atol=0.01)
        # What gets through is no more than the noise, however strong the disturbance.
        assert np.linalg.eigvalsh(out @ matrix @ out).max() < 1.6 * 3e-9


@pytest.mark.parametrize("size", [1, 2, 8, 16])
@pytest.mark.parametrize("dead", [0, 1])
def test_the_eigenvalues_are_numpys(size, dead):
    rng = np.random.default_rng(size)
    matrix = covariance(rng, 10 ** rng.uniform(-12, -4, size))[0].real.copy()
    matrix[:dead] = matrix[:, :dead] = 0
    diagonal, directions = matrix.copy(), np.eye(size)
    compiled(diagonalise)(diagonal, directions, size, 1e-16)
    levels = diagonal.diagonal()
    np.testing.assert_allclose(np.sort(levels), np.linalg.eigvalsh(matrix), 1e-6, 1e-19)
    np.testing.assert_allclose(directions.T * levels @ directions, matrix, atol=1e-7 * levels.max())
