import numpy as np
from compiled import compiled
from scipy import stats

from sim_backend.world.noise import GENERATORS, Noise, box_muller, random_bits


def test_the_bits_are_those_of_numpys_generator():
    generators = [np.random.SFC64(seed) for seed in range(GENERATORS)]
    states = np.array([one.state["state"]["state"] for one in generators]).T.ravel()
    got = np.empty((100, GENERATORS), np.uint64)
    for rows in (got[:1], got[1:1], got[1:]):
        compiled(random_bits)(states, rows.reshape(-1))
    np.testing.assert_array_equal(got.T, [one.random_raw(100) for one in generators])


def test_the_polynomials_give_the_textbooks_box_muller_transform():
    words = np.random.default_rng(0).integers(-(2**31), 2**31, (20_000, 2)).astype(np.int32)
    words[:3] = [0, 0], [2**31 - 1, -1], [1, 2**31 - 1]
    got = np.empty(words.size, np.float32)
    compiled(box_muller)(words.ravel(), got)
    first, second = words.T.astype(np.int64)
    uniform = (first % 2**31 + (second % 256 + 0.5) / 256) / 2**31
    angle = np.pi * ((second >> 8) / 2**24 + (first < 0))
    expected = np.sqrt(-2 * np.log(uniform)) * np.exp(1j * angle)
    np.testing.assert_allclose(got.view(np.complex64), expected, atol=4e-5)
    assert abs(got[0]) > 7.4


def test_noise_is_gaussian_into_its_tails_and_never_repeats():
    one, other = (Noise(rng).take(2**21) for rng in np.random.default_rng(1).spawn(2))
    assert stats.kstest(one[:100_000], "norm").pvalue > 0.01
    expected = 2 * stats.norm.sf(4) * len(one)
    assert abs((np.abs(one) > 4).sum() - expected) < 4 * expected**0.5
    spectrum = np.fft.rfft(one)
    for second, lags in ((spectrum, slice(1, None)), (np.fft.rfft(other), slice(None))):
        correlation = np.fft.irfft(spectrum * second.conj())[lags] / len(one) ** 0.5
        assert np.abs(correlation).max() < 6.5


def test_cutting_the_noise_changes_nothing():
    whole, pieces = (Noise(np.random.default_rng(2)) for _ in range(2))
    got = np.concatenate([pieces.take(count) for count in (1, 0, 1, 3, 2, 0, 64, 29)])
    np.testing.assert_allclose(got, whole.take(100), atol=1e-6)
