import numpy as np
import pytest

from dsp.channel.estimation_time import SLOT_SCALES, choose_slot_scale
from dsp.channel.tracking import ChannelTracker

VARIANCE = np.full(8, 1e-4)


def gaussian(rng):
    return rng.standard_normal((8, 4, 8)).view(complex) / np.sqrt(2)


def error(estimate, truth):
    return np.mean(np.abs(estimate - truth) ** 2)


def follow(truths, rng):
    tracker = ChannelTracker()
    errors = [error(tracker.update(x + 0.01 * gaussian(rng), VARIANCE), x) for x in truths]
    return tracker, np.array(errors)


def test_a_still_channel_is_averaged_and_the_variance_is_honest():
    rng = np.random.default_rng(0)
    tracker, errors = follow([gaussian(rng)] * 100, rng)
    assert errors[20:].mean() < 0.4e-4
    assert errors[20:].mean() == pytest.approx(tracker.error_variance.mean(), rel=0.3)


def test_independent_blocks_are_taken_as_measured():
    rng = np.random.default_rng(1)
    assert follow([gaussian(rng) for _ in range(50)], rng)[1].max() < 1.4e-4


def test_a_jump_is_followed_at_once_and_then_forgotten():
    rng = np.random.default_rng(2)
    tracker, errors = follow([gaussian(rng)] * 20 + [gaussian(rng)] * 15, rng)
    assert errors[20] < 1.4e-4
    ageing = tracker.predict(1, np.ones(len(tracker.matrices)), np.inf)[1]
    size = tracker.matrices.shape[1]
    assert ageing.max() < 1e-4 * size**2 / (2 * size - 1)


def test_the_ageing_of_a_random_walk_is_that_of_its_steps_up_to_the_limit():
    rng, step = np.random.default_rng(4), 0.1
    tracker, _ = follow(np.cumsum([step * gaussian(rng) for _ in range(60)], axis=0), rng)
    # A fit of rank one keeps 7 of a matrix's 16 dimensions.
    ageing = tracker.predict(1, np.ones(8), np.inf)[1] * 7 / 16
    assert step**2 < ageing.mean() < 3 * step**2  # a velocity overshoots on such a walk
    assert tracker.predict(1, np.full(8, 2.0), 0.007)[1] == pytest.approx(np.full(8, 0.002))


def test_a_moving_channel_is_predicted():
    rng = np.random.default_rng(3)
    start, velocity = gaussian(rng), 0.05 * gaussian(rng)
    tracker, _ = follow([start + block * velocity for block in range(40)], rng)
    later = start + 42 * velocity
    ahead, _ = tracker.predict(3, np.ones(len(later)), 1.0)
    assert error(ahead, later) < 0.02 * error(tracker.matrices, later)


def test_decoded_data_sharpens_only_the_direction_of_f():
    rng = np.random.default_rng(4)
    truth, f = gaussian(rng), np.array([1, 1j, 0, 0])
    tracker, _ = follow([truth], rng)
    unlit = tracker.matrices[:, :, 2:].copy()
    tracker.observe(np.arange(8), f, truth @ f, np.full(8, 1e-12))
    np.testing.assert_allclose(tracker.matrices @ f, truth @ f, atol=1e-8)
    np.testing.assert_array_equal(tracker.matrices[:, :, 2:], unlit)
    np.testing.assert_allclose(tracker.error_variance, 0.75e-4)


def test_slots_lengthen_for_faint_tags_and_shorten_for_steady_ones():
    def scale(snr, memory=1):
        index = choose_slot_scale(snr, 4, 4, 10, 500, preamble_variance=0.9, memory_blocks=memory)
        return SLOT_SCALES[index]

    assert scale(0.05) > scale(3) > scale(1e4)
    assert scale(0.05, memory=100) < scale(0.05)


def test_the_kernels_are_the_textbooks_kalman_filter():
    rng, tracker, identity = np.random.default_rng(0), ChannelTracker(), np.eye(4)
    first, f, heard = gaussian(rng), gaussian(rng)[0, 0], gaussian(rng)[:, 0]
    tracker.update(first, np.full(8, 0.5))
    tracker.observe(np.arange(8), f, heard, np.full(8, 0.2))
    gain = 0.5 * f.conj() / (0.5 * np.vdot(f, f) + 0.2)
    mean, covariance = (
        first + (heard - first @ f)[..., None] * gain,
        0.5 * (identity - f[:, None] * gain),
    )
    np.testing.assert_allclose(tracker.matrices, mean)

    measured = 1j * mean + 0.1 * gaussian(rng)
    prior = covariance + 0.1 * 0.3 * identity  # the least step that the filter allows for
    gain = np.linalg.solve(prior + 0.3 * identity, prior)
    filtered = tracker.update(measured, np.full(8, 0.3), turn=1j)
    np.testing.assert_allclose(filtered, 1j * mean + (measured - 1j * mean) @ gain)
    np.testing.assert_allclose(tracker.error_variance, 0.3 * gain.trace().real / 4)
