"""When one G will do, and what the rates are told of it."""

import numpy as np
import pytest

from dsp.beacon.airtime import needed_sinr
from dsp.beacon.conditioning import Conditioner
from dsp.beacon.separation import Bursts, Expected
from hw_configs import load_config
from reader.beacon.turn_detector import TurnDetector
from reader.core.layouts import layout_for

CONFIG = load_config("sim-lab")
LAYOUT = layout_for(CONFIG)
PLANNED = needed_sinr(LAYOUT)


def read_blocks(flat, bits=4000, chip_samples=4.0):
    """Read a lone tag, which has 3 times the planned SINR by bands. One G gives each pair of
    `flat` in turn: its share of the planned SINR, and how many packets fail."""

    def bursts(share, failed):  # the burst's first byte is its count of failures
        data = np.full((1, bits // 8), failed, np.uint8)
        return Bursts(np.ones(1, bool), data, np.full(1, share * PLANNED), None, None, None, None)

    detector = TurnDetector(CONFIG.scheme, LAYOUT, Conditioner(LAYOUT), may_whiten=True)
    detector._band_by_band = lambda *_: bursts(3, 0)
    chips, sizes = np.full(1, chip_samples), np.full(1, bits)
    expected = Expected(None, None, None, chips, sizes, 0, 0, lambda _, data: data[0], 2000)
    for outcome in flat:
        detector._with_one_filter = lambda *_, outcome=outcome: bursts(*outcome)
        detector.begin(None, None)
        _, (relied_on,) = detector(range(20_000), None, [0], expected, None)
        yield detector.equalised, pytest.approx(relied_on / PLANNED)


def test_one_g_reads_a_long_clean_burst_and_is_credited_with_the_bands_gain():
    assert list(read_blocks([(1.5, 0), (1.5, 0), (1.0, 0)])) == [(True, 3), (False, 3), (False, 2)]


def test_a_short_burst_has_too_few_crcs_for_that():
    assert list(read_blocks([(1.5, 0)] * 2, bits=400)) == [(True, 3), (True, 3)]
    assert list(read_blocks([(2.5, 0)] * 2, bits=400)) == [(True, 3), (False, 2.5)]


@pytest.mark.parametrize("trouble", [(1.5, 1), (0.5, 0)])
def test_the_bands_step_in_for_a_lost_packet_or_a_low_sinr(trouble):
    assert list(read_blocks([(1.5, 0), trouble]))[1] == (True, 3)


@pytest.mark.parametrize(("chip_samples", "equalised"), [(4.0, False), (2.5, True)])
def test_a_short_chip_is_not_given_up_without_asking_the_bands(chip_samples, equalised):
    blocks = list(read_blocks([(2.5, 0), (1.0, 0)], chip_samples=chip_samples))
    assert blocks[1][0] == equalised
