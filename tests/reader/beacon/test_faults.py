"""The loop on a disturbed bench. `benchmarks/bench_faults.py` does the same over 20 rooms."""

from functools import cache

import numpy as np
import pytest
from other_faults import OTHER_FAULTS, add_fault

from hw_configs import load_config
from hw_configs.model.faults import RANDOM_FAULTS
from reader import Reader

SCENE = {"scene.min_distance_m": 4, "scene.field_m": 20, "frontend.loss_probability": 0}
SETTLING_BLOCKS, BLOCKS = 6, 8


def weakest_packets(reader):
    """Count the weakest tag's packets once the loop has settled, and check every payload."""
    blocks = list(reader.blocks(SETTLING_BLOCKS + BLOCKS))
    tags = reader.radio.world.tags
    assert all(p.payload == tags[p.tag].payload(p.sequence) for b in blocks for p in b.packets)
    counted = [packet.tag for block in blocks[SETTLING_BLOCKS:] for packet in block.packets]
    return np.bincount(counted, minlength=len(tags)).min()


@cache
def packets(fault=None, version=2, whitening=True, seed=5):
    settings = {"tags.air_interface": version, "scheme.whitening": whitening}
    config = load_config("sim-lab", SCENE | RANDOM_FAULTS.get(fault, {}) | settings)
    with Reader(config, seed=seed) as reader:
        if fault in OTHER_FAULTS:
            add_fault(reader.radio.world, fault, seed)
        return weakest_packets(reader)


@pytest.mark.parametrize("fault", [name for name in RANDOM_FAULTS if name != "poor-isolation"])
def test_each_fault_of_the_simulator_costs_little(fault):
    assert packets(fault) > 0.75 * packets() > 50


@pytest.mark.parametrize("fault", OTHER_FAULTS)
def test_faults_that_the_simulator_lacks_are_survived(fault):
    rooms = range(1, 5)  # one room's share under bursts is anywhere from 0.3 to 0.8
    assert sum(packets(fault, seed=s) for s in rooms) > 0.5 * sum(packets(seed=s) for s in rooms)


@pytest.mark.parametrize("fault", ["chip-los", "other-reader", "spurs", "iip3"])
def test_tags_of_air_interface_1_gain_from_the_measurement_too(fault):
    assert packets(fault, 1) > 0.7 * packets(None, 1)


@pytest.mark.parametrize("fault", ["chip-los", "other-reader", "iip3"])
def test_without_the_measurement_a_fault_costs_most_of_the_rate(fault):
    assert packets(fault, 1, whitening=False) < 0.5 * packets(fault, 1)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_sim_harsh_delivers_from_every_tag(seed):
    with Reader("sim-harsh", seed=seed) as reader:
        assert weakest_packets(reader) > 0
