import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import estimate_channels, orthogonal_pilots, tag_preamble
from dsp.channel.pilots import single_pilot
from dsp.channel.rank_one import fit_rank_one


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def slots(u, v, ambient, pilots, preamble):
    tags = [np.outer(a, b) for a, b in zip(u, v, strict=True)]
    return np.array([(ambient + np.tensordot(row, tags, 1)) @ pilots for row in preamble])


def amplitudes(tags, coded=False):
    return 0.1 + 0.68 * tag_preamble(tags, coded=coded)


@given(st.integers(1, 32), st.integers(0, 40), st.floats(1e-3, 1e3))
def test_pilots_are_orthogonal_with_a_constant_envelope(antennas, extra, power):
    length = antennas + extra
    pilots = orthogonal_pilots(antennas, length, power)
    gram = pilots @ pilots.conj().T / (power * length / antennas)
    np.testing.assert_allclose(gram, np.eye(antennas), atol=1e-12)
    np.testing.assert_allclose(np.abs(pilots) ** 2, power / antennas)


@pytest.mark.parametrize("tags", range(1, 65))
def test_coded_preamble_is_near_the_hadamard_bound(tags):
    def variance(coded):
        design = np.column_stack([np.ones(tags + 1), tag_preamble(tags, coded=coded)])
        return np.diag(np.linalg.inv(design.T @ design))[1:]

    np.testing.assert_allclose(variance(False), 2)
    assert variance(True).max() <= min(2, 1.5 * 4 / (tags + 1)) + 1e-9


@given(st.integers(1, 32), st.integers(1, 64), st.booleans(), st.booleans(), st.integers(-30, 10))
def test_exact_without_noise_for_tags_60_db_apart(antennas, tags, reciprocal, coded, exponent):
    rng = np.random.default_rng(antennas * tags)
    scale = 10.0**exponent * np.logspace(0, -3, tags)[:, None]
    u = scale * gaussian(rng, tags, antennas)
    v = u if reciprocal else scale * gaussian(rng, tags, antennas)
    ambient = 100.0**exponent * gaussian(rng, antennas, antennas)
    pilots, preamble = gaussian(rng, antennas, antennas + 3), amplitudes(tags, coded)
    received = slots(u, v, ambient, pilots, preamble)
    estimate = estimate_channels(received, pilots, preamble, reciprocal=reciprocal)
    error = np.abs(estimate.products - u[:, :, None] * v[:, None, :]).max(axis=(1, 2))
    assert (error < 1e-6 * scale[:, 0] ** 2).all()
    np.testing.assert_allclose(estimate.ambient, ambient, atol=1e-9 * 100.0**exponent)


def test_reciprocal_fit_is_the_papers_eigenvector():
    rng = np.random.default_rng(0)
    h = gaussian(rng, 20, 5)
    matrices = h[:, :, None] * h[:, None, :] + 0.5 * gaussian(rng, 20, 5, 5)
    for matrix, fitted in zip(matrices, fit_rank_one(matrices, reciprocal=True)[0], strict=True):
        y = (matrix + matrix.T) / 2
        values, vectors = np.linalg.eigh(np.block([[y.real, y.imag], [y.imag, -y.real]]))
        expected = np.sqrt(values[-1]) * (vectors[:5, -1] + 1j * vectors[5:, -1])
        assert min(np.abs(fitted - expected).max(), np.abs(fitted + expected).max()) < 1e-7


def test_general_fit_is_the_truncated_svd():
    matrices = gaussian(np.random.default_rng(1), 20, 4, 4)
    u, v = fit_rank_one(matrices, reciprocal=False)
    left, values, right = np.linalg.svd(matrices)
    expected = values[:, :1, None] * left[:, :, :1] * right[:, :1, :]
    np.testing.assert_allclose(u[:, :, None] * v[:, None, :], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("method", "reciprocal", "length", "coded"),
    [
        ("ls", True, 10, False),
        ("ls", False, 10, True),
        ("ls", True, 4, True),
        ("ls", False, 4, False),
        ("single-pilot", True, 10, False),
    ],
)
def test_error_matches_the_reported_variance(method, reciprocal, length, coded):
    rng = np.random.default_rng(2)
    u = gaussian(rng, 3, 4)
    u[:, 0] += 1
    v = u if reciprocal else gaussian(rng, 3, 4)
    pilots = (single_pilot if method == "single-pilot" else orthogonal_pilots)(4, length, 2.0)
    preamble = amplitudes(3, coded)
    clean = slots(u, v, gaussian(rng, 4, 4), pilots, preamble)
    truth = u[:, :, None] * v[:, None, :]
    estimates = [
        estimate_channels(
            clean + 0.01 * gaussian(rng, *clean.shape),
            pilots,
            preamble,
            method=method,
            reciprocal=reciprocal,
        )
        for _ in range(600)
    ]

    def mean(of):
        return np.mean([of(estimate) for estimate in estimates], axis=0)

    np.testing.assert_allclose(mean(lambda e: e.noise_variance), 1e-4, rtol=0.05)
    fit_error = mean(lambda e: (np.abs(e.products - truth) ** 2).mean(axis=(1, 2)))
    np.testing.assert_allclose(fit_error, mean(lambda e: e.fit_error_variance), rtol=0.12)
    if method == "ls":
        error = mean(lambda e: (np.abs(e.matrices - truth) ** 2).mean(axis=(1, 2)))
        np.testing.assert_allclose(error, mean(lambda e: e.error_variance), rtol=0.06)


def test_the_printed_estimator_leaks_each_tag_into_the_others():
    rng = np.random.default_rng(3)
    h = gaussian(rng, 4, 4)
    h[1:] = 0
    pilots, preamble = orthogonal_pilots(4, 10), amplitudes(4)
    received = slots(h, h, gaussian(rng, 4, 4), pilots, preamble)
    matrices = estimate_channels(received, pilots, preamble, method="paper").matrices
    # (a1 - a0) inv(A) has -a0 / (a1 + 3 a0) off its diagonal.
    np.testing.assert_allclose(matrices[1], -0.1 / 1.08 * np.outer(h[0], h[0]), atol=1e-12)


def test_a_longer_slot_counts_for_more():
    rng = np.random.default_rng(4)
    pilots, preamble = orthogonal_pilots(2, 2000), tag_preamble(1)
    received = gaussian(rng, 2, 2, 2000) / np.array([2, 1])[:, None, None]
    estimate = estimate_channels(received, pilots, preamble, slot_weights=[4, 1])
    np.testing.assert_allclose(estimate.error_variance, (1 / 4 + 1) * 2 / 2000, rtol=0.05)


def test_silence_gives_zero_channels():
    estimate = estimate_channels(np.zeros((3, 2, 4)), orthogonal_pilots(2, 4), tag_preamble(2))
    assert not estimate.channels.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": np.zeros((3, 2, 5))}, "need"),
        ({"received": np.full((3, 2, 4), np.nan)}, "NaN"),
        ({"pilots": np.ones((2, 4))}, "independent"),
        ({"preamble": np.ones((3, 2))}, "different changing pattern"),
        ({"method": "magic"}, "Use one of"),
        ({"method": "single-pilot"}, "one antenna"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    good = {"received": np.zeros((3, 2, 4)), "pilots": orthogonal_pilots(2, 4)}
    with pytest.raises(ValueError, match=message):
        estimate_channels(**(good | {"preamble": tag_preamble(2)} | change))
