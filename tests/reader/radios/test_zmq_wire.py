import os
import random
import struct
from contextlib import suppress

import numpy as np
import pytest

from hw_configs import load_config
from reader import RadioError
from reader.radios.zmq_stream.continuity import Continuity
from reader.radios.zmq_stream.wire import Message, StreamTag, WireError, parse_message

# From a PUB Sink of GNU Radio 3.10.5.1, with a vector length of 2 and one tag.
REAL = bytes.fromhex(
    "f05f 01 0000000000000000 0100000000000000"
    "0100000000000000 02000772785f66726571 0441cb44e560000000 01"
    "0000803f 00000040 00004040 00008040 0000a040 0000c040 0000e040 00000041"
)
SAMPLES = [[1 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]]
# What that release's pmt.serialize_str gives.
PMTS = {
    "090702000161030000000106": None,  # {"a": 1}
    "070006": None,  # a pair
    "0a0a000000010100000000003f800000": None,  # c32vector
    "0a0300000002010000010002": None,  # s16vector
    "08000000020101": (False, False),
    "0500000000000000003ff0000000000000": 1j,
    "0d0000010000000000": 2**40,
    "0c000000020b0000000000000003043fe0000000000000": (3, 0.5),
}
RADIO = load_config("gnuradio").radio


def tagged(*values, key=b"rx_time"):
    tags = [bytes(8) + b"\2\0\7" + key + bytes.fromhex(value) + b"\1" for value in values]
    return REAL[:11] + struct.pack("<Q", len(tags)) + b"".join(tags) + REAL[-32:]


def test_a_real_message_with_and_without_its_header():
    message = parse_message(REAL, 2)
    assert (message.samples.tolist(), message.first) == (SAMPLES, 0)
    assert message.tags == [(1, "rx_freq", 915e6)]
    bare = parse_message(memoryview(REAL[-32:]), 2)
    assert (bare.samples.tolist(), bare.first) == (SAMPLES, None)


def test_the_samples_are_found_behind_every_kind_of_tag():
    long_dictionary = "0907020001610300000001" * 500 + "06"
    message = parse_message(tagged(*PMTS, long_dictionary), 2)
    assert [tag.value for tag in message.tags] == [*PMTS.values(), None]
    assert message.samples.tolist() == SAMPLES


def test_a_sample_that_looks_like_a_header_is_a_sample():
    data = b"\xf0\x5f\x01\x3e" + np.full(15, 0.1, "<f4").tobytes()
    assert parse_message(data, 2).samples.shape == (2, 4)


@pytest.mark.parametrize(
    "data",
    [REAL[:-1], REAL[:32], REAL[-24:], tagged("0cffffffff"), tagged("0c00000001" * 5000)]
    + [
        tagged(pmt) for pmt in ("ff", "0a0bffffffff00", "0a7700000000", "0c000f0000" + "06" * 10**6)
    ],
    ids=range(9),
)
def test_broken_and_oversized_messages_are_refused(data):
    with pytest.raises(WireError):
        parse_message(data, 2)


def test_no_damage_gives_another_error_or_loses_count():
    rng, parsed = random.Random(1), 0
    seeds = [REAL, tagged(*PMTS), tagged("04413e848000000000", key=b"rx_rate"), tagged([*PMTS][-1])]
    continuity = Continuity(RADIO)
    rounds = 200 * int(os.environ.get("FUZZ_ROUNDS", 25))
    for _ in range(rounds):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            at, byte = rng.randrange(len(data)), rng.choice([0, 0x7F, 0xFF, *range(14)])
            data[at : at + rng.choice([0, 1, 1, 1, 1, 8])] = [byte] * rng.choice([0, 1, 1, 1, 8])
        with suppress(WireError, RadioError):
            message = parse_message(bytes(data), 2)
            pieces = list(continuity.pieces(message))
            assert sum(piece.samples.shape[1] for piece in pieces) == message.samples.shape[1]
            assert all(0 <= (piece.gap or 0) < 2**40 for piece in pieces)
            parsed += 1
    assert rounds / 20 < parsed < rounds


def gaps(*messages):
    continuity = Continuity(RADIO)
    return [
        (piece.samples.shape[1], piece.gap)
        for first, tags in messages
        for piece in continuity.pieces(Message(np.zeros((4, 100)), first, tags))
    ]


def clock(item, sample):
    return [StreamTag(item, "rx_time", (1_800_000_000, sample / 2e6))] * 4  # one from each channel


def test_gaps_show_in_the_counter_and_in_the_clock():
    assert gaps((500, []), (600, []), (730, [])) == [(100, None), (100, None), (100, 30)]
    assert gaps((500, []), (0, [])) == [(100, None), (100, 0)]  # the flowgraph began again
    assert gaps((0, clock(0, 0)), (100, clock(140, 140))) == [(100, None), (100, None)]
    assert gaps((0, clock(0, 0)), (100, clock(140, 141))) == [(100, None), (40, None), (60, 1)]
    assert gaps((900, []), (1000, clock(1000, 7))) == [(100, None), (100, 0)]


@pytest.mark.parametrize(("key", "value"), [("rx_rate", 1e6), ("rx_freq", 868e6)])
def test_a_flowgraph_that_is_not_as_configured_is_a_fault(key, value):
    with pytest.raises(RadioError, match="flowgraph"):
        gaps((0, [StreamTag(0, key, value)]))
