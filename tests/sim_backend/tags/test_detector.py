import math

import numpy as np
import pytest

from sim_backend.tags.detector import EnvelopeDetector


@pytest.mark.parametrize("level_w", [1e-12, 1.0])
def test_edges_come_when_an_rc_filter_says_whatever_the_level(level_w):
    power = level_w * np.repeat([1.0, 0.0, 1.0], 1000)
    rises, falls = EnvelopeDetector(50.0, 1e9, 0.0).edges(power)
    assert falls == pytest.approx([1000 + 50 * math.log(1 / 0.15)], abs=1)
    assert rises == pytest.approx([0, 2000 + 50 * math.log(1 / 0.6)], abs=1)


@pytest.mark.parametrize(("level_w", "count"), [(0.9e-6, 0), (1.2e-6, 5)])
def test_it_is_deaf_below_its_sensitivity(level_w, count):
    power = level_w * np.tile(np.repeat([0.0, 1.0], 32), 5)
    assert len(EnvelopeDetector.for_beacon(8, 1e-6).edges(power)[0]) == count


def test_four_tones_that_beat_make_one_rise_whatever_their_phases():
    rng = np.random.default_rng(0)
    tones = np.exp(2j * np.pi * np.outer(np.arange(4), np.arange(64)) / 4)
    for _ in range(200):
        power = np.abs(np.exp(2j * np.pi * rng.random(4)) @ tones) ** 2
        rises, falls = EnvelopeDetector.for_beacon(8, 1e-3).edges(power)
        assert (len(rises), len(falls)) == (1, 0)


def test_where_the_samples_are_cut_does_not_matter():
    power = np.random.default_rng(1).integers(2, size=100).repeat(8).astype(float)
    whole = EnvelopeDetector.for_beacon(8, 0.0).edges(power)
    detector = EnvelopeDetector.for_beacon(8, 0.0)
    single = [detector.edges(power[t : t + 1]) for t in range(len(power))]
    for side in (0, 1):
        assert [t for t, edges in enumerate(single) if len(edges[side])] == whole[side].tolist()


def plain_edges(power, filter_samples, peak_samples, floor):
    kept, decay = np.exp(-1 / filter_samples), np.exp(-1 / peak_samples)
    envelope, peak, high, found = 0.0, 0.0, False, []
    for t, value in enumerate(power.tolist()):
        envelope = kept * envelope + (1 - kept) * value
        peak = max(envelope, floor / 0.4, peak * decay)
        if envelope < 0.15 * peak if high else envelope > 0.4 * peak:
            high = not high
            found.append(t)
    return found


@pytest.mark.parametrize("seed", range(6))
def test_passing_over_a_steady_carrier_loses_no_edge(seed):
    rng = np.random.default_rng(seed)
    levels = rng.choice([0, 0.1, 0.14, 0.16, 0.2, 0.9, 1], 120)
    power = levels.repeat(rng.choice([2, 9, 1024, 2500], 120, p=[0.4, 0.4, 0.1, 0.1]))
    power = (power * rng.uniform(0.9, 1, len(power))).astype(np.float32)
    rises, falls = EnvelopeDetector(2.8, 16.0, 0.02).edges(power)
    assert len(rises) > 5
    assert sorted([*rises, *falls]) == plain_edges(power, 2.8, 16.0, 0.02)
