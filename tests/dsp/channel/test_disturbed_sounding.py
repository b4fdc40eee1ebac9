"""The two estimators that measure their disturbance, on samples written out from the model."""

import numpy as np
import pytest
from draws import gaussian

from dsp.channel.subcarriers import SubcarrierEstimator
from dsp.channel.whitened_slots import WhitenedSlotEstimator

N, TAGS, WINDOW, NOISE, BLOCKS = 4, 3, 256, 0.1, 25
CYCLES = np.arange(9, 27, 2)
BEAMS = np.fft.fft(np.eye(N)) / np.sqrt(N)


class Room:
    """Three tags, an ambient 60 dB above them, and one disturbance."""

    def __init__(self, seed, disturbance=None):
        self.rng = rng = np.random.default_rng(seed)
        self.matrices = gaussian(rng, TAGS, N, 1) * gaussian(rng, TAGS, 1, N)
        self.ambient, self.source = 1e3 * gaussian(rng, N, N), gaussian(rng, N, 1)
        self.disturbance = disturbance

    def receive(self, sent, states):
        """Return what `sent`, (N, T), becomes with the tags in `states`, (M, T)."""
        rng, times = self.rng, np.arange(sent.shape[1])
        phases = np.zeros((N, len(times)))
        if self.disturbance == "phase noise":
            phases += 3e-3 * rng.standard_normal(len(times))
        if self.disturbance == "second chip":
            phases[2:] += 3e-3 * rng.standard_normal(len(times))
        heard = self.ambient @ sent + (self.matrices @ sent * states[:, None]).sum(axis=0)
        heard = heard * np.exp(1j * phases) + np.sqrt(NOISE) * gaussian(rng, N, len(times))
        if self.disturbance == "noise source":
            heard += 10 * self.source * gaussian(rng, len(times))
        if self.disturbance == "tone":
            heard += 3 * self.source * np.exp(2j * np.pi * (0.1 * times + rng.random()))
        return heard

    def error(self, estimate):
        """Return the mean squared error of one entry of the rank-one matrices."""
        return np.mean(np.abs(estimate.products - self.matrices) ** 2)


def sound_on_subcarriers(room, lag=0.0):
    starts = np.arange(N) * (WINDOW + 8.0)
    estimator = SubcarrierEstimator(
        BEAMS, CYCLES, WINDOW, starts, tags=TAGS, lateness=4.0, reciprocal=False
    )
    expected = None
    for _ in range(BLOCKS):
        used, windows = room.rng.permutation(len(CYCLES))[:TAGS], []
        for beam, start in zip(BEAMS.T, starts, strict=True):
            # Each sample is the mean of the square wave over its own stretch of time.
            fine = start - lag + (np.arange(16 * WINDOW) + 0.5) / 16
            square = np.outer(CYCLES[used] / WINDOW, fine) % 1 < 0.5
            states = square.reshape(TAGS, WINDOW, 16).mean(axis=2)
            windows.append(room.receive(np.tile(beam[:, None], WINDOW), states))
        estimate = estimator(np.array(windows), used, 0.0, expected)
        expected = estimate.matrices
        yield estimate


def sound_in_slots(room):
    pilots = np.exp(2j * np.pi * np.outer(np.arange(N) - 2, range(WINDOW)) / WINDOW) / np.sqrt(N)
    preamble = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]], float)
    starts = np.arange(4.0) * WINDOW
    estimator, expected = WhitenedSlotEstimator(pilots, preamble, starts, reciprocal=False), None
    for _ in range(BLOCKS):
        windows = [room.receive(pilots, np.tile(row[:, None], WINDOW)) for row in preamble]
        estimate = estimator(np.array(windows), 0.0, expected)
        expected = estimate.matrices
        yield estimate


def mean_error(sound, disturbance=None, **options):
    rooms = [Room(seed, disturbance) for seed in (1, 2)]
    return np.mean([room.error(e) for room in rooms for e in list(sound(room, **options))[10:]])


# Of one entry, by least squares in white noise. A fit of rank one keeps 2N - 1 of N^2 unknowns.
# A square wave's fundamental has the power 2 / pi^2, and a Hann window costs 1.5. The four slots
# give each tag the variance of one slot, and their taper costs 0.7 dB.
RANK_ONE = (2 * N - 1) / N**2
THEORY = {
    sound_on_subcarriers: RANK_ONE * NOISE / WINDOW * 1.5 * np.pi**2 / 2,
    sound_in_slots: RANK_ONE * NOISE * N / WINDOW * 1.17,
}
BOTH = pytest.mark.parametrize("sound", THEORY)


@BOTH
def test_in_white_noise_the_error_is_that_of_least_squares(sound):
    assert 0.8 < mean_error(sound) / THEORY[sound] < 1.5


@BOTH
def test_the_noise_and_the_ambient_are_measured(sound):
    room = Room(3, "noise source")
    last = list(sound(room))[-10:]
    assert np.mean([e.noise_variance for e in last]) == pytest.approx(NOISE, rel=0.25)
    assert np.abs(np.mean([e.ambient for e in last], axis=0) - room.ambient).max() < 2


@BOTH
@pytest.mark.parametrize("disturbance", ["phase noise", "second chip", "tone"])
def test_a_disturbance_25_db_over_the_noise_costs_a_few_db(sound, disturbance):
    assert mean_error(sound, disturbance) < 2.5 * THEORY[sound]


@BOTH
def test_a_noise_source_takes_only_its_own_direction(sound):
    room = Room(4, "noise source")
    across = np.eye(N) - room.source @ np.linalg.pinv(room.source)
    errors = [across @ (e.matrices - room.matrices) for e in list(sound(room))[10:]]
    assert np.mean(np.abs(errors) ** 2) < 1.5 * THEORY[sound] / RANK_ONE


@pytest.mark.parametrize("lag", [1.7, 3.9])
def test_a_late_tag_is_estimated_with_its_right_sign(lag):
    assert mean_error(sound_on_subcarriers, lag=lag) < 2 * THEORY[sound_on_subcarriers]


@BOTH
def test_a_tag_that_leaves_is_gone_from_the_next_estimate(sound):
    room = Room(5, "second chip")
    room.matrices *= 10
    for block, estimate in enumerate(sound(room)):
        if block == 12:
            room.matrices[0] = 0
        if block == 13:
            assert np.mean(np.abs(estimate.products[0]) ** 2) < 30 * THEORY[sound]


def test_a_strong_tags_harmonic_is_not_taken_for_noise():
    room = Room(6)
    room.matrices *= 3
    noise = [estimate.noise_variance[0] for estimate in sound_on_subcarriers(room)]
    assert max(noise[5:]) < 2 * NOISE


def test_a_disturbance_that_ends_is_soon_forgotten():
    room, sound = Room(7, "noise source"), sound_on_subcarriers
    errors = []
    for block, estimate in enumerate(sound(room)):
        room.disturbance = room.disturbance if block < 12 else None
        errors.append(estimate.error_variance.mean())
    assert np.mean(errors[15:18]) < 1.3 * THEORY[sound] / RANK_ONE < np.mean(errors[5:12])


@BOTH
def test_a_strong_tag_is_not_bent_where_a_disturbance_lies(sound):
    room = Room(8, "noise source")
    room.matrices *= 100
    first = next(sound(room))
    assert room.error(first) < 1e-3 * np.mean(np.abs(room.matrices) ** 2)
