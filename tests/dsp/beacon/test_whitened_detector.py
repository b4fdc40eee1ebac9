import numpy as np
import pytest
from draws import gaussian

from dsp.arrays import stacked
from dsp.beacon.ambient import blank_impulses, subtract_ambient
from dsp.beacon.bands import Bands
from dsp.beacon.separation import Expected, separate
from dsp.beacon.whitened_detector import WhitenedDetector
from hw_configs import load_config
from reader.core.layouts import layout_for

LAYOUT = layout_for(load_config("sim-lab"))
BITS, GUARD, WINDOWS = 2000, 24, 4
RESPONSES = np.array([[1, 0.3j], [0.4, -1]])


def turn(noise, disturb=lambda rng, t: 0, believed=RESPONSES):
    """Two tags at 4 samples a chip. Return their bits, the envelope and what is expected of it."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(2, BITS))
    states = [np.pad(np.repeat(LAYOUT.code.encode(row), 4), GUARD) for row in bits]
    envelope = 2 * RESPONSES.T @ np.array(states) + 0.5
    envelope += np.sqrt(noise) * gaussian(rng, *envelope.shape)
    envelope = stacked(envelope + disturb(rng, np.arange(envelope.shape[1]))).astype(np.float32)
    subtract_ambient(envelope, WINDOWS)
    variance = np.full(2, np.mean(np.abs(believed - RESPONSES) ** 2) + 1e-4)
    chips = np.full(2, 4.0)
    return (
        bits,
        envelope,
        Expected(np.arange(2), believed, variance, chips, np.full(2, BITS), GUARD, 2),
    )


def whitened(envelope, expected, planned_sinr=6.3):
    detector = WhitenedDetector(Bands(envelope, 0.24, 8), LAYOUT, WINDOWS, refit=True)
    return detector.separate(expected, planned_sinr, cancel=True)


def wrong_bits(bursts, bits):
    return np.count_nonzero(np.unpackbits(bursts.data, axis=1) != bits)


def tones(rng, t):
    """Six tones, which together fill all four real dimensions."""
    return 3 * gaussian(rng, 2, 6) @ np.exp(2j * np.pi * np.outer(np.linspace(0.03, 0.2, 6), t))


DISTURBANCES = {
    "noise source": lambda rng, t: 10 * np.array([[1], [1j]]) * gaussian(rng, len(t)),
    "phase noise": lambda rng, t: 20 * np.array([[1 + 1j], [1]]) * rng.standard_normal(len(t)),
    "tones": tones,
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_a_disturbance_of_which_nothing_is_known_is_rejected(name):
    bits, envelope, expected = turn(0.02, DISTURBANCES[name])
    one_filter = separate(
        envelope.copy(), LAYOUT, expected, np.linalg.pinv(RESPONSES).conj(), windows=WINDOWS,
        cancel=True, refit=True, real_symbols=True,
    )  # fmt: skip
    assert wrong_bits(one_filter, bits) > 500
    assert wrong_bits(whitened(envelope, expected), bits) == 0


def test_in_white_noise_the_sinr_is_near_the_matched_filters():
    _, envelope, expected = turn(0.4)
    bound = 4 * (np.abs(RESPONSES) ** 2).sum(axis=1) / 0.4
    loss_db = 10 * np.log10(bound / whitened(envelope, expected).sinr)
    assert ((loss_db > 0) & (loss_db < 1.5)).all()  # the side lobes of the chips are left out


def test_a_strong_tag_does_not_cancel_itself_when_its_response_is_wrong():
    believed = RESPONSES + 0.15 * gaussian(np.random.default_rng(1), 2, 2)
    bits, envelope, expected = turn(1e-4, believed=believed)
    bursts = whitened(envelope, expected)
    assert wrong_bits(bursts, bits) == 0
    np.testing.assert_allclose(bursts.responses, RESPONSES, atol=0.06)  # 3 sigma over 2,000 bits


def test_a_burst_that_fails_its_crc_is_read_again():
    believed = RESPONSES + 0.3 * gaussian(np.random.default_rng(2), 2, 2)
    bits, envelope, expected = turn(0.3, believed=believed)
    sent = [np.packbits(row).tobytes() for row in bits]
    checked = expected._replace(failures=lambda k, data: int(data != sent[k]))
    assert wrong_bits(whitened(envelope, expected, planned_sinr=0), bits) > 0
    assert wrong_bits(whitened(envelope, checked, planned_sinr=0), bits) == 0


def test_a_long_burst_without_a_failure_is_fitted_again_but_not_read_again():
    bits, envelope, expected = turn(0.05)
    read_again = whitened(envelope, expected, planned_sinr=1e9)
    fitted_again = whitened(envelope, expected._replace(proof_bits=BITS), planned_sinr=1e9)
    read_once = whitened(envelope, expected, planned_sinr=0)
    assert wrong_bits(fitted_again, bits) == 0
    np.testing.assert_array_equal(fitted_again.symbols, read_once.symbols)
    np.testing.assert_allclose(fitted_again.sinr, read_again.sinr, rtol=0.1)
    assert fitted_again.sinr[0] > 1.1 * read_once.sinr[0]  # the other tag is gone by then


def test_sparks_are_blanked_and_noise_is_not():
    envelope = gaussian(np.random.default_rng(0), 2, 5000)
    envelope[:, [7, 4000]] += 20
    envelope = stacked(envelope).astype(np.float32)
    blank_impulses(envelope)
    assert np.flatnonzero(~envelope.any(axis=0)).tolist() == [7, 4000]
