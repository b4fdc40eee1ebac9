"""Two tags with nearly the same response, which a receiver can mistake for each other."""

import numpy as np
import pytest

from dsp import Problem, detect
from dsp.beacon.airtime import Frame
from dsp.beacon.conditioning import Conditioner
from dsp.beacon.messages import Call, Turn
from dsp.beacon.separation import Bursts, Expected
from hw_configs import load_config
from reader import Reader
from reader.beacon.rate_control import RateControl
from reader.beacon.receiver import Reception
from reader.beacon.turn_detector import TurnDetector
from reader.core.layouts import layout_for

CONFIG = load_config("fmcomms3")
LAYOUT = layout_for(CONFIG)


@pytest.mark.parametrize("failed", [0, 1])
def test_a_high_measured_sinr_earns_credit_only_without_losses(failed):
    rates = RateControl(LAYOUT, 7, follows_sinr=True)
    frame = Frame(Call(0, 2, True, 0), (Turn(64, (0, 1), (0, 0)),), (np.ones(2),))
    for _ in range(6):
        rates.note(frame, Reception([failed] * 2, set(), {0: (3.5, 25.0), 1: (40.0, 25.0)}))
    assert (rates.credits[0] > 1.2**2 * rates.credits[1]) == (not failed)


@pytest.mark.parametrize(("flat", "taken"), [([3, 4], [3, 4]), ([9, 9], [8, 8])])
def test_where_both_fail_the_detector_with_fewer_losses_is_taken(flat, taken):
    def bursts(failures):  # each burst's one byte is its count of failures
        data = np.array(failures, np.uint8)[:, None]
        return Bursts(np.ones(2, bool), data, np.full(2, 25.0), None, None, None, None)

    detector = TurnDetector(CONFIG.scheme, LAYOUT, Conditioner(LAYOUT), may_whiten=True)
    detector._with_one_filter = lambda *_: bursts(flat)
    detector._band_by_band = lambda *_: bursts([8, 8])
    expected = Expected(None, None, None, np.full(2, 4.0), np.full(2, 8), 0, 0, lambda _, b: b[0])
    chosen, _ = detector(range(20_000), None, [0, 1], expected, None)
    assert chosen.data[:, 0].tolist() == taken


@pytest.mark.parametrize("seed", [9, 13, 15, 22])
def test_tags_with_one_channel_do_not_share_a_turn(seed):
    """Their estimates differ a little, and a design that trusts that loses 1 packet in 20."""
    with Reader("sim-lab", seed=seed) as reader:
        world, tags = reader.radio.world, 4
        room = world.propagation
        for rows in (room._direct, room._spread, room._paths, room._dopplers_hz):
            rows[[1, tags + 1]] = rows[[0, tags]]
        world.steps[1] = world.steps[0]
        blocks = list(reader.blocks(50))
    delivered = np.bincount([packet.tag for block in blocks for packet in block.packets])
    assert delivered.min() > 150
    assert sum(block.packets_failed.sum() for block in blocks) <= 4


def test_a_credit_changes_a_tags_own_sinr_and_no_others():
    channels = np.array([[1, 0.5j], [0.8, 0.7j], [0.2, -1]])
    plain = Problem(channels, channels, 1.0, 0.01, real_symbols=True)
    credits, f = np.array([0.25, 2, 1]), np.array([0.6, 0.8])
    credited = plain.with_block(channels, channels, plain.noise_covariance, credits=credits)
    np.testing.assert_allclose(detect(credited, f).sinr, credits * detect(plain, f).sinr)
