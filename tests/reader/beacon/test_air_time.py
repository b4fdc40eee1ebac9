"""What the reader does to waste less of the air: short chips, kept plans and long-run fairness."""

import math

import numpy as np
import pytest
from tag_bench import bench_layout, need

from dsp.beacon.airtime import least_sinr, short_steps
from dsp.beacon.layout import RATE_STEPS
from dsp.linecode import LineCode
from dsp.linecode.demodulator import demodulate
from hw_configs import load_config
from reader import Reader, SimulatedRadio
from reader.beacon import fairness, plan_keeping
from sim_backend.tags.beacon_tag import beacon_tags
from sim_backend.tags.firmware_tag import firmware_tags

# At step 0 with no overhead at all: 2 chips of 4 samples to a bit, and 16 of a packet's 21 bytes.
LADDER_CAP_BPS = 2e6 / 8 * 16 / 21
NEAR = ["radio.antennas=2", "tags.count=2", "scene.field_m=4", "frontend.loss_probability=0"]


def run(blocks, changes, *, profile="sim-lab", make_tags=beacon_tags, seed=1):
    """Return the blocks, and each tag's goodput."""
    config, rng = load_config(profile, changes), np.random.default_rng(seed)
    tags = make_tags(config, rng)
    with Reader(config, radio=SimulatedRadio(config, rng, tags)) as reader:
        results = list(reader.blocks(blocks))
    assert all(p.payload == tags[p.tag].payload(p.sequence) for r in results for p in r.packets)
    return results, np.array([tag["goodput_bps"] for tag in reader.summary()["tags"]])


def top_rate_bps(results):
    return max(turn.bit_rates_bps.max() for result in results for turn in result.turns)


@pytest.mark.parametrize("make_tags", [beacon_tags, firmware_tags])
def test_short_chips_pass_what_the_ladder_allows(make_tags):
    if make_tags is firmware_tags:
        need("cc")
    results, goodput = run(25, NEAR, make_tags=make_tags)
    assert top_rate_bps(results) == 2e6 / 2 / 2.5
    assert goodput.min() > 1.15 * LADDER_CAP_BPS


@pytest.mark.parametrize(
    "change",
    ["frame.short_chips=false", "tags.air_interface=1", "scheme.rate_adaptation=false",
     "region.name=fcc"],
)  # fmt: skip
def test_where_short_chips_are_not_offered(change):
    assert top_rate_bps(run(7, [*NEAR, change])[0]) == 250e3


@pytest.mark.parametrize(
    ("changes", "chips"),
    [([], [3, 2.5]), (["frame.chip_samples=8"], [6, 5, 4]), (["frame.chip_samples=3"], [])],
)
def test_a_short_chips_square_wave_stays_within_the_receivers_band(changes, chips):
    layout = bench_layout(*changes, version=2)
    assert [layout.chip_samples * RATE_STEPS[step] for step in short_steps(layout)] == chips


def test_a_tag_that_cannot_follow_is_asked_once_and_holds_no_other_back():
    def one_slow(config, rng):
        tags = beacon_tags(config, rng)
        tags[0].shortest_chip_samples = 4
        return tags

    results, goodput = run(60, NEAR, make_tags=one_slow)
    asked = [r.index for r in results if r.turns and r.turns[0].bit_rates_bps[0] > 250e3]
    assert 0 < len(asked) <= 2
    assert goodput[0] > 0.8 * LADDER_CAP_BPS
    assert goodput[1] > LADDER_CAP_BPS


def test_a_long_plan_is_kept_under_new_precoders(monkeypatch):
    changes = ["tags.count=40", "frontend.loss_probability=0"]
    results, goodput = run(12, changes)
    assert sum(result.frame.call.plan_follows for result in results[2:]) <= 3
    assert len({result.precoder.tobytes() for result in results[2:]}) >= 7
    assert goodput.min() > 0.5 * np.median(goodput)
    monkeypatch.setattr(plan_keeping, "_COSTLY", math.inf)
    assert goodput.mean() > 1.1 * run(12, changes)[1].mean()


def test_a_tag_that_is_behind_gets_the_blocks_in_which_it_fades_up(monkeypatch):
    def weakest():
        return sum(run(100, [], profile="sim-paper", seed=seed)[1].min() for seed in (10, 12, 15))

    evened = weakest()
    monkeypatch.setattr(fairness, "_LEAST_WEIGHT", 1.0)
    assert evened > 1.15 * weakest()


@pytest.mark.parametrize("payload_bytes", [4, 40])
def test_one_packet_in_twenty_fails_at_the_least_sinr(payload_bytes):
    sinr = least_sinr(bench_layout(f"tags.payload_bytes={payload_bytes}"))
    rng, code, lost = np.random.default_rng(0), LineCode(1), 0
    for _ in range(600):
        bits = rng.integers(2, size=8 * (payload_bytes + 5))
        chips = 2.0 * code.encode(bits) - 1
        # An SINR counts the noise of both axes, and only that of one reaches the decision.
        signal = chips + rng.standard_normal(len(chips)) / math.sqrt(2 * sinr)
        lost += (demodulate(signal, code, len(bits), 1.0).bits != bits).any()
    assert 0.025 < lost / 600 < 0.1
