import json
from dataclasses import replace

import numpy as np
import pytest

from dsp.gen2.bits import as_text
from hw_configs import load_config
from reader import Reader
from reader.core.errors import InputError
from reader.radios.simulated import SimulatedRadio
from reader.session import Replay
from reader.storage.recording import Recorder

STEADY = {"frontend.loss_probability": 0, "gen2.queries_per_block": 6}


def run(blocks, changes=(), seed=2, **plugins):
    """Return the blocks and the summary, having checked each packet against what was sent."""
    with Reader(load_config("sim-gen2", STEADY | dict(changes)), seed=seed, **plugins) as reader:
        labels, results = reader.radio.world.tags, []
        tags = {tag.epc: tag for tag in labels} | {f"{tag.epc}/{tag.tid}": tag for tag in labels}
        tags |= dict(zip(reader.config.tags.names, labels, strict=False))
        for result in reader.blocks(blocks):
            for packet in result.packets:
                sent = list(tags[reader.names[packet.tag]].sent)[
                    -reader.config.gen2.queries_per_block :
                ]
                assert int.from_bytes(packet.payload) in [int(as_text(b), 2) for _, b in sent]
            results.append(result)
        return results, reader.summary(), reader


def test_four_tags_from_an_inventory_answer_one_query_and_are_separated():
    results, _, reader = run(5)
    assert reader.names == sorted(tag.epc for tag in reader.radio.world.tags)
    assert sum(len(result.packets) for result in results[2:]) >= 0.95 * 3 * 4 * 6
    last = results[-1]
    assert (last.turns[0].tags.tolist(), last.precoder_age_blocks) == ([0, 1, 2, 3], 0)
    assert np.linalg.norm(last.precoder) <= 1 + 1e-9


def test_tags_with_nearly_the_same_channel_trade_no_bits():
    """Two of this room's tags come close from the tenth block on. `run` checks every packet."""
    changes = {"gen2.queries_per_block": 16, "frontend.loss_probability": 0.002}
    results, _, _ = run(12, changes, seed=101)
    assert sum(len(result.packets) for result in results[9:]) > 0.8 * 3 * 4 * 16


def test_the_sounding_gives_each_tags_true_matrix():
    results, _, reader = run(2, {"scene.doppler_hz": 0})
    world = reader.radio.world
    true = world.channels_at(0)
    for k, tag in enumerate(world.tags):
        # 1 W goes out at full scale, and 1 mW comes in.
        matrix = np.outer(true.backward[k], true.forward[k]) * world.steps[k] * np.sqrt(1000)
        found = results[-1].estimate.products[reader.names.index(tag.epc)]
        turned = found * np.exp(1j * np.angle(np.vdot(found, matrix)))
        assert np.linalg.norm(turned - matrix) < 0.15 * np.linalg.norm(matrix)


def test_listed_tags_take_turns_an_absent_one_is_silent_and_others_are_ignored():
    changes = {
        "gen2.simulated_epcs": "AAAA,AAAA0001,BBBB,CCCC",
        "gen2.epcs": "AAAA0001,DDDD,BBBB",
        "radio.antennas": 2,
    }
    results, summary, _ = run(8, changes)
    assert [tag["packets_ok"] > 12 for tag in summary["tags"]] == [True, False, True]
    assert results[-1].present.tolist() == [True, False, True]
    assert summary["faults"]["silent-tag"] >= 4


def test_names_and_weights_go_with_the_listed_epcs():
    changes = {"gen2.epcs": "BBBB,AAAA", "tags.names": "door,cup", "tags.weights": "1,3"}
    _, summary, _ = run(4, changes | {"tags.count": 2})
    assert [(tag["name"], tag["packets_ok"]) for tag in summary["tags"]] == [
        ("door", pytest.approx(8, abs=2)),
        ("cup", pytest.approx(24, abs=6)),
    ]


def test_labels_with_one_epc_are_followed_apart():
    labels = ["ABCD/E2003412", "ABCD/E2003413"]
    changes = {"gen2.simulated_epcs": labels, "tags.count": 2, "gen2.quiet_beams": 2}
    _, summary, reader = run(2, changes)
    assert reader.names == labels
    assert all(tag["packets_ok"] >= 6 for tag in summary["tags"])


def test_a_calibration_ties_the_forward_channel_to_the_backward_one():
    config = load_config("sim-gen2", STEADY | {"tags.count": 1, "gen2.epcs": "AAAA"})
    radio = SimulatedRadio(config, np.random.default_rng(2))
    room = radio.world.propagation
    radio.chain_ratios = room.tx_chains / room.rx_chains
    with Reader(config, radio=radio) as reader:
        block = list(reader.blocks(3))[-1]
    ratios = block.estimate.forward[0] / block.estimate.channels[0]
    assert ratios / ratios[0] == pytest.approx(radio.chain_ratios / radio.chain_ratios[0])
    assert len(block.packets) == 6


@pytest.mark.parametrize("adaptive", [True, False])
def test_a_listed_tag_too_faint_for_the_usual_link_is_found_on_a_slower_one(adaptive):
    changes = {"tags.count": 1, "gen2.epcs": "AAAA", "radio.antennas": 1, "scene.fading": "none"}
    changes |= {"frontend.noise_dbm": -57, "scheme.rate_adaptation": adaptive}
    results, _, _ = run(6, changes)
    assert any(result.packets for result in results) == adaptive


def test_a_users_design_and_detector_are_used():
    def design(channels, power_w, noise_w, forward):
        return forward[0].conj() / np.linalg.norm(forward[0]) / 2

    def detector(responses, noise):
        return 3 * np.eye(4, 1)

    results, _, _ = run(2, {"tags.count": 1}, design=design, detector=detector)
    assert np.linalg.norm(results[-1].precoder) == pytest.approx(0.5)
    assert abs(results[-1].detector[:, 0]) == pytest.approx([3, 0, 0, 0])


def test_the_loop_outlives_damaged_samples():
    class Damaged(SimulatedRadio):
        fault = None

        def capture(self, count):
            if self.fault == "lost":
                super().capture(777)
            capture = super().capture(count)
            if self.fault == "nan":
                capture.samples[1, count // 2 :] = np.nan
            return replace(capture, lost=self.fault == "lost")

    config = load_config("sim-gen2", STEADY | {"tags.count": 2})
    radio = Damaged(config, np.random.default_rng(2))
    with Reader(config, radio=radio) as reader:
        for fault, name in (("lost", "lost-samples"), ("nan", "not-finite")):
            radio.fault = fault
            assert name in next(reader.blocks(1)).faults
            radio.fault = None
            assert {packet.tag for packet in list(reader.blocks(2))[-1].packets} == {0, 1}


def test_a_recording_replays_to_the_same_packets(tmp_path):
    config = load_config("sim-gen2", STEADY | {"tags.count": 2})
    with Reader(config, seed=2) as reader, Recorder(reader, tmp_path / "run"):
        live = [result.packets for result in reader.blocks(3)]
    with Replay(tmp_path / "run") as replay:
        assert [result.packets for result in replay.blocks()] == live
    assert len(live[-1]) == 12


def test_a_recording_of_the_first_format_is_replayed_from_the_commands_that_it_holds(tmp_path):
    """The inventory is left out and the beams are not known, yet f and the packets come back."""
    config = load_config("sim-gen2", STEADY | {"tags.count": 3})
    with Reader(config, seed=4) as reader, Recorder(reader, tmp_path / "run"):
        live = list(reader.blocks(2))
    manifest = tmp_path / "run" / "recording.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 1}))
    with Replay(tmp_path / "run") as replay:
        replayed = list(replay.blocks())
    assert [block.packets for block in replayed] == [block.packets for block in live]
    assert len(live[-1].packets) == 18
    assert abs(np.vdot(replayed[-1].precoder, live[-1].precoder)) == pytest.approx(1, abs=0.03)


def test_the_loop_runs_on_an_emulated_board(emulate):
    changes = {"tags.kind": "gen2", "gen2.epcs": "AAAA,BBBB", "scene.field_m": 3}
    board = emulate("pluto-2r2t", changes, seed=1)
    with Reader(board.config, uri=board.uri) as reader:
        packets = list(reader.blocks(3))[-1].packets
    assert all(sum(packet.tag == tag for packet in packets) >= 14 for tag in (0, 1))


def test_a_run_without_tags_says_so():
    with pytest.raises(InputError, match="No Gen2 tag answered"):
        Reader(load_config("sim-gen2", {"radio.power_dbm": -10}))
