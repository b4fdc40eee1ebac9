"""The Python tag and the C firmware, each held to docs/air-interface.md, and to each other."""

import numpy as np
import pytest
from tag_bench import EPC, KINDS, assert_same, bench_layout, bits_of, burst, make_tag, notched

from dsp.beacon import discovery_messages
from dsp.beacon.air2 import messages
from dsp.beacon.air2.messages import Setup, SoundingKind
from dsp.beacon.discovery_messages import Assign, Hush, Survey
from dsp.beacon.messages import Call, Turn, pack
from dsp.beacon.packets import encode_packet
from dsp.channel.preamble import tag_preamble
from dsp.linecode import LineCode
from dsp.linecode.crc import crc5

SETUP = Setup(3, SoundingKind.SUBCARRIERS, 8, 16, 34, 9000, 240, 480, 6, 4, 1)
LONG = Call(0, 4, True, 0, 2, with_setup=True, plan_id=1)
SHORT = LONG._replace(with_setup=False)
REPEAT = SHORT._replace(plan_follows=False)
TURNS = (Turn(128, (0, 1, 2, 3), (0, 0, 0, 0)),)
MEMORY_SAMPLES = 2**22
each_kind = pytest.mark.parametrize("kind", KINDS)


class Talk:
    """Plays envelopes to a tag, one after another."""

    def __init__(self, kind, number, *changes, **traits):
        self.tag, self.now = make_tag(kind, number, *changes, version=2, **traits), 0

    def play(self, power):
        self.now += len(power)
        return self.tag.reflect(power, self.now - len(power))

    def say(self, message, after=4000, unit=8):
        """Return the tag's states after the message's end."""
        bits = (
            message if isinstance(message, list) else discovery_messages.encode_message(message, 2)
        )
        return self.play(np.append(notched(bits, unit), np.ones(after)))[-after:]

    def block(self, call=LONG, plan=TURNS, setup=SETUP):
        """Return the states in the sounding with its settling times, and those in the turns."""
        bits = messages.encode_call(call, setup)
        sounding = self.say(bits, 2 * setup.settle + setup.sounding_samples, setup.unit)
        left = setup.free - len(notched(bits, setup.unit))
        if not call.plan_follows or not plan:
            return sounding, self.play(np.ones(left))
        bits = messages.encode_plan(plan, setup.last_tag + 1) if isinstance(plan[0], Turn) else plan
        return sounding, self.say(bits, left - len(notched(bits, setup.unit)), setup.unit)

    def does(self, *block, **options):
        """Return whether the tag sounds in a block, and whether it speaks."""
        return tuple(bool(part.max() > 0.5) for part in self.block(*block, **options))


@each_kind
@pytest.mark.parametrize("unit", [8, 32, 120])
def test_the_subcarrier_follows_the_number_and_the_serial_at_any_unit(kind, unit):
    setup = SETUP._replace(unit=unit, free=80_000)
    for number, serial, cycles in ((0, 0, 6), (1, 0, 10), (1, 1, 12), (3, 9, 6), (0, 13, 12)):
        bits = messages.encode_call(LONG._replace(serial=serial), setup)
        states = Talk(kind, number).say(bits, 600, unit)
        wave = 1 - np.arange(480) * 2 * cycles // 240 % 2
        assert_same(states, np.pad(wave, (16, 104)))


@each_kind
def test_one_build_sounds_in_slots_among_any_number_of_tags(kind):
    rng = np.random.default_rng(0)
    for tags in range(1, 65):
        coded, number = tags % 5 > 0, int(rng.integers(tags))
        setup = SETUP._replace(
            last_tag=tags - 1, sounding=int(coded), period=20, sounding_samples=20 * (tags + 2)
        )
        states = Talk(kind, number).say(messages.encode_call(LONG, setup), 1400)
        slots = tag_preamble(tags, coded=coded)[1:, number].repeat(20)
        assert_same(states, np.pad(slots, (16 + 40, 1400))[:1400])


@each_kind
@pytest.mark.parametrize("code", ["fm0", "miller2", "miller8"])
def test_bursts_carry_the_stream_on_through_turns_and_blocks_at_every_rate(kind, code):
    changes = [] if code == "fm0" else [f"frame.line_code={code}"]
    layout, talk = bench_layout(*changes), Talk(kind, 2, *changes)
    stream = b"".join(encode_packet(2, count, talk.tag.payload(count)) for count in range(400))
    setup = SETUP._replace(free=20_000)
    for step in range(16):
        last = 20 if step % 2 else 30  # which leaves the end of every other block open
        turns = [Turn(90, (0, 2), (7, step)), Turn(7, (1,), (0,)), Turn(1, (2,), (15,)),
                 Turn(last, (2, 3, 2), (0, 1, 7))]  # fmt: skip
        for call in (LONG if not step else SHORT, REPEAT):
            states = talk.block(call, turns, setup)[1]
            expected = np.zeros(len(states))
            for first, stop, rate in ((0, 90, step), (98, 98 + last, 0)):
                start, end = (len(states) * shares // 128 for shares in (first, stop))
                if size := layout.bytes_within(end - start - 68, rate):
                    expected += burst(stream[:size], start + 34, rate, layout, len(states))
                    stream = stream[size:]
            assert_same(states, expected)


@each_kind
@pytest.mark.parametrize(
    ("chip_samples", "steps", "sent_samples"),
    [
        (8, (0, 6), 6),
        (8, (0, 5), 5),
        (8, (0, 4), 4),
        (8, (0, 3, 7, 5, 6), 5),  # the first offer that is one
        (8, (2, 4), 16),  # only step 0 can be shortened
        (3, (0, 5), 3),  # this tag cannot switch within 2 samples
    ],
)
def test_a_further_grant_shortens_the_chip_if_the_tag_can(kind, chip_samples, steps, sent_samples):
    talk = Talk(kind, 1, f"frame.chip_samples={chip_samples}")
    states = talk.block(LONG, [Turn(128, (1,) * len(steps), steps)])[1]
    size = ((len(states) - 2 * 34) // sent_samples - 14) // 16
    stream = b"".join(encode_packet(1, count, talk.tag.payload(count)) for count in range(9))
    chips = LineCode(1).encode(bits_of(stream[:size])).repeat(sent_samples)
    assert_same(states, np.pad(chips, (34, len(states) - 34 - len(chips))))


def test_a_tag_sends_the_payloads_that_a_user_gives_it():
    talk = Talk(KINDS[0], 1)
    size = len(talk.tag.payload(0))
    talk.tag.payload = lambda sequence: bytes([sequence]) * size
    states = talk.block(LONG, [Turn(128, (1,), (0,))])[1]
    stream = b"".join(encode_packet(1, count, bytes([count]) * size) for count in range(9))
    chips = LineCode(1).encode(bits_of(stream[: ((len(states) - 68) // 4 - 14) // 16])).repeat(4)
    assert_same(states, np.pad(chips, (34, len(states) - 34 - len(chips))))


@each_kind
@pytest.mark.parametrize("error", [-0.01, 0.01])
def test_a_long_plan_is_read_and_kept_to_on_the_tags_own_clock(kind, error):
    setup = SETUP._replace(last_tag=63, free=60_000)
    turns = [Turn(1024, tuple(range(63)), (0,) * 63), Turn(1024, tuple(range(64)), (0,) * 64)]
    states = Talk(kind, 63, clock_error=error, delay_samples=3.0).block(LONG, turns, setup)[1]
    due = len(states) // 2 + setup.turn_guard
    assert np.argmax(states > 0.5) == pytest.approx(due / (1 + error) + 3, abs=1)


@each_kind
def test_a_tag_uses_only_the_setup_and_the_plan_that_a_call_names(kind):
    talk = Talk(kind, 1)
    assert talk.does(SHORT) == (False, False)
    assert talk.does(LONG) == talk.does(REPEAT) == (True, True)
    assert talk.does(REPEAT._replace(plan_id=2)) == talk.does(REPEAT) == (True, False)
    assert talk.does(SHORT) == (True, True)
    assert talk.does(SHORT, ()) == talk.does(REPEAT) == (True, False)  # it missed the new plan
    talk.block()
    more_tags = SETUP._replace(last_tag=4)
    assert talk.does(LONG._replace(plan_follows=False), (), more_tags) == (True, False)
    assert talk.does(SHORT._replace(slot_scale=1)) == talk.does(SHORT) == (False, False)


@each_kind
@pytest.mark.parametrize("number", [None, 4])
def test_a_tag_without_a_place_keeps_silent(kind, number):
    assert Talk(kind, number).does() == (False, False)


@each_kind
@pytest.mark.parametrize(
    "wrong",
    [{"period": 0}, {"first_cycles": 0}, {"period": 27}, {"sounding": 3}, {"sounding": 1}],
)
def test_a_setup_that_cannot_be_followed_is_ignored(kind, wrong):
    talk = Talk(kind, 1)
    talk.block()
    assert not talk.say(messages.encode_call(LONG, SETUP._replace(**wrong))).any()
    assert talk.does(REPEAT) == (True, True)


@each_kind
def test_survey_hush_and_assign(kind):
    talk, layout = Talk(kind, 3), bench_layout()
    survey, assign = Survey(0, 1, 9, 30, 0, False), Assign(0, 1, 4, 50, EPC)
    answer = burst(discovery_messages.epc_answer(EPC), 30, 9, layout, 4000)
    near_miss = EPC[:-1] + b"\3"

    assert_same(talk.say(survey), answer)
    assert talk.tag.number is None
    talk.say(Hush(0, near_miss))
    assert_same(talk.say(survey), answer)
    talk.say(Hush(0, EPC))
    assert not talk.say(survey).any()
    assert_same(talk.say(survey._replace(fresh=True)), answer)

    assert not talk.say(assign._replace(epc=near_miss)).any()
    receipt = discovery_messages.receipt(assign, 2)
    assert_same(talk.say(assign), burst(receipt, 50, 4, layout, 4000))
    assert_same(talk.block()[1], Talk(kind, 1).block()[1])
    assert not talk.say(survey._replace(newcomers=True, fresh=True)).any()
    assert talk.tag.number == 1
    assert talk.does(REPEAT) == (True, False)
    talk.say(Hush(0, EPC))
    assert talk.tag.number is None


@each_kind
def test_under_discovery_a_number_holds_only_while_the_tag_hears_the_reader(kind):
    talk, leased = Talk(kind, 2), SETUP._replace(leased=1)
    question = Survey(0, 1, 0, 30, 0, False, newcomers=True)
    assert talk.does(setup=leased) == (False, False)  # the number that it was built with
    assert talk.say(question).any()
    talk.say(Assign(0, 1, 0, 30, EPC))
    for silence, holds in ((0.9, True), (0.9, True), (1.0, False)):
        talk.play(np.zeros(int(silence * MEMORY_SAMPLES), np.float32))
        assert talk.does(setup=leased) == (holds, holds)
    assert talk.say(question).any()
    assert talk.does() == (True, True)  # a run without discovery takes it as it is


@each_kind
def test_tags_with_one_epc_draw_evenly_and_apart(kind):
    survey = Survey(0, 3, 0, 30, 2, False)
    pitch, draws = discovery_messages.slot_samples(survey, bench_layout()), []
    for key in (b"one", b"other"):
        talk = Talk(kind, None, key=key)
        used = [talk.say(survey, 4 * pitch).reshape(4, -1).any(axis=1) for _ in range(200)]
        assert not np.any(used, axis=0)[3]
        draws.append(np.array([np.argmax(slots) if slots.any() else 3 for slots in used]))
        assert np.bincount(draws[-1]) == pytest.approx([50] * 4, abs=22)
    assert (draws[0] == draws[1]).sum() == pytest.approx(50, abs=22)


@each_kind
def test_no_wrong_bit_makes_a_tag_lose_or_change_its_number(kind):
    talk = Talk(kind, 3)
    for message in (Survey(0, 1, 0, 30, 0, True), Assign(0, 1, 0, 30, EPC)):
        bits = discovery_messages.encode_message(message, 2)
        for wrong in range(len(bits)):
            assert not talk.say([bit ^ (at == wrong) for at, bit in enumerate(bits)], 200).any()
    assert talk.tag.number == 3


@pytest.mark.parametrize("tags", [1, 3, 8, 64])
def test_python_and_c_agree_on_damaged_plans(tags):
    rng, spoke = np.random.default_rng(tags), 0
    setup = SETUP._replace(last_tag=tags - 1, free=16_000)
    talks = [Talk(kind, tags // 2) for kind in KINDS]
    for round_ in range(60):
        count, turns = int(rng.integers(1, 4)), []
        for share in rng.integers(1, (1 << messages.share_bits(tags)) // count, count).tolist():
            members = [tags // 2, *rng.integers(tags, size=rng.integers(3)).tolist()]
            turns.append(Turn(share, tuple(members), tuple(rng.choice([0, 0, 2, 5], len(members)))))
        bits = messages.encode_plan(turns, tags)[:-5]
        bits[int(rng.integers(2, len(bits)))] ^= 1
        bits += pack([(crc5(bits) ^ (rng.random() < 0.2), 5)])  # which mostly lets it through
        python, c = (talk.block(SHORT if round_ else LONG, bits, setup)[1] for talk in talks)
        assert_same(c, python)
        spoke += python.any()
    assert 5 < spoke < 55


@each_kind
def test_where_the_envelope_is_cut_does_not_matter(kind):
    call, plan = messages.encode_call(LONG, SETUP), messages.encode_plan(TURNS, 4)
    power = np.concatenate([notched(call), np.ones(512), notched(plan), np.ones(5000)])
    traits = {"clock_error": 1e-4, "delay_samples": 2.7}
    whole, talk = Talk(kind, 1, **traits).play(power), Talk(kind, 1, **traits)
    cuts = np.unique(np.random.default_rng(0).integers(1, len(power), 600))
    pieces = np.concatenate([talk.play(piece) for piece in np.split(power, cuts)])
    assert whole.sum() > 1000
    np.testing.assert_allclose(pieces, whole, atol=1e-5)


@each_kind
def test_a_tag_recovers_from_any_envelope(kind):
    rng, talk, expected = np.random.default_rng(0), Talk(kind, 1), Talk(kind, 1).block()[0]
    for _ in range(20):
        lengths = rng.choice([1, 16, 16, 24, 32, 40, 80], 400)
        states = talk.play((np.arange(400) % 2).repeat(lengths).astype(np.float32))
        assert 0 <= states.min() <= states.max() <= 1 + 1e-5
        talk.play(np.ones(600))  # the sounding that a false call could announce
        assert_same(talk.block()[0][100:], expected[100:])
