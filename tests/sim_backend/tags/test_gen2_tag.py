"""Expected behaviour and times are those of EPC UHF Gen2 2.0.1, 6.3.1.6 and 6.3.2.12."""

from itertools import pairwise

import numpy as np
import pytest

from dsp.gen2.bits import as_hex, as_text
from dsp.gen2.commands import Ack, Bank, Nak, Query, QueryAdjust, QueryRep, Read, ReqRn, Select
from dsp.gen2.link import LinkSettings
from dsp.gen2.pie import command_edges, pie_envelope
from hw_configs import ConfigError, load_config
from sim_backend.tags.gen2_protocol import State, TagProtocol
from sim_backend.tags.gen2_tag import Gen2Tag, gen2_tags

EPC = bytes.fromhex("300833B2DDD9014000000000")
REAL_REPLY = "3400300833B2DDD9014000000000C41E"  # as a real tag sent it
RATE_HZ, LINK = 2e6, LinkSettings()


def number(bits):
    return int(as_text(bits[:16]), 2)


@pytest.fixture
def logic():
    return TagProtocol(EPC, np.random.default_rng(0), pc_flags=0x400)


def read_once(logic, session=0, now_s=0.0):
    reply = logic.hear(Ack(number(logic.hear(Query(session=session), now_s))), now_s)
    logic.hear(QueryRep(session), now_s)
    return as_hex(as_text(reply))


def test_a_tag_that_was_read_changes_sides_in_that_session_only(logic):
    assert read_once(logic) == REAL_REPLY
    assert logic.hear(Query(), 0) is None
    assert logic.hear(Query(target=1), 0) is not None
    assert logic.hear(Query(session=2), 0) is not None


@pytest.mark.parametrize("mishap", ["nak", "wrong ack", "time out"])
def test_a_failed_exchange_leaves_the_flag(logic, mishap):
    rn16 = number(logic.hear(Query(), 0))
    logic.hear(Ack(rn16), 0)
    if mishap == "time out":
        logic.time_out()
    else:
        assert logic.hear(Nak() if mishap == "nak" else Ack(rn16 ^ 1), 0) is None
    assert logic.state is State.ARBITRATE
    assert logic.hear(Ack(rn16), 0) is None
    assert logic.hear(Query(), 0) is not None


def test_a_tag_answers_once_in_a_round_and_again_after_an_adjustment(logic):
    for _ in range(20):
        answers = [logic.hear(Query(q=3), 0), *(logic.hear(QueryRep(), 0) for _ in range(20))]
        (slot,) = (k for k, answer in enumerate(answers) if answer is not None)
        assert slot < 8
    assert logic.hear(QueryAdjust(session=1), 0) is None
    assert [logic.hear(QueryAdjust(0, QueryAdjust.DOWN), 0) for _ in range(3)][-1] is not None


@pytest.mark.parametrize(
    ("action", "matching", "other"),
    # SL afterwards, from clear and from asserted.
    [(0, "11", "00"), (1, "11", "01"), (2, "01", "00"), (3, "10", "01"),
     (4, "00", "11"), (5, "00", "01"), (6, "01", "11"), (7, "01", "10")],
)  # fmt: skip
def test_select_follows_the_table_of_actions(logic, action, matching, other):
    for mask, expected in (("1100010000011110", matching), ("0", other)):  # the stored CRC, C41E
        for before, after in zip((4, 0), expected, strict=True):
            logic.hear(Select(action=before), 0)
            logic.hear(Select(action=action, pointer=0, mask=mask), 0)
            assert (logic.hear(Query(sel=3), 0) is not None) == (after == "1")


def test_a_mask_past_the_end_does_not_match_and_truncation_shortens_the_reply(logic):
    logic.hear(Select(pointer=127, mask="00"), 0)
    assert logic.hear(Query(sel=3), 0) is None
    logic.hear(Select(mask="00110000", truncate=1), 0)
    reply = as_text(logic.hear(Ack(number(logic.hear(Query(sel=3), 0))), 0))
    assert (reply[:5], as_hex(reply[5:-16])) == ("00000", EPC.hex().upper()[2:])


def test_read_needs_the_handle_and_refuses_an_overrun(logic):
    rn16 = number(logic.hear(Query(), 0))
    logic.hear(Ack(rn16), 0)
    handle = number(logic.hear(ReqRn(rn16), 0))
    assert logic.hear(Read(Bank.EPC, 0, 3, handle ^ 1), 0) is None
    assert as_hex(as_text(logic.hear(Read(Bank.EPC, 0, 3, handle), 0))[1:49]) == "C41E34003008"
    assert as_text(logic.hear(Read(Bank.EPC, 7, 2, handle), 0))[:9] == "100000011"


@pytest.mark.parametrize(
    ("session", "unpowered_s", "later_s", "forgets"),
    [(0, 0.002, 0, True), (2, 1, 9, False), (2, 3, 9, True), (1, 0.1, 0.4, False), (1, 0, 5, True)],
)
def test_flags_persist_as_their_session_demands(logic, session, unpowered_s, later_s, forgets):
    read_once(logic, session)
    logic.restart(unpowered_s)
    assert (logic.hear(Query(session=session), later_s) is not None) == forgets


def new_tag(**options):
    return Gen2Tag(EPC, RATE_HZ, np.random.default_rng(1), sensitivity_w=1e-5, **options)


def power(*timed, level_w=1e-4):
    edges = np.concatenate([command_edges(command, LINK, start_s) for command, start_s in timed])
    return level_w * pie_envelope(edges, LINK, RATE_HZ, 24_000) ** 2


@pytest.mark.parametrize("share", [-1, 0, 1])
def test_the_reply_keeps_t1_and_the_clock_tolerance(share):
    on = np.flatnonzero(new_tag(clock_share=share).reflect(power((Query(), 2e-3)), 0) > 0.5)
    t1_s = on[0] / RATE_HZ - command_edges(Query(), LINK, 2e-3)[-1]
    assert t1_s == pytest.approx(250e-6 * (1 - 0.04 * share), abs=2.5e-6)
    chips = (on[-1] + 1 - on[0]) / RATE_HZ * 80e3 * (1 + 0.04 * share)
    assert min(abs(chips - 46), abs(chips - 44), abs(chips - 43)) < 0.15


@pytest.mark.parametrize(("t2_s", "answers"), [(60e-6, 0), (80e-6, 1), (490e-6, 1), (510e-6, 0)])
def test_an_ack_counts_only_within_t2(t2_s, answers):
    first = new_tag(clock_share=0)
    first.reflect(power((Query(), 2e-3)), 0)
    ((start_s, bits),) = first.sent
    tag = new_tag(clock_share=0)
    tag.reflect(power((Query(), 2e-3), (Ack(number(bits)), start_s + 575e-6 + t2_s)), 0)
    assert len(tag.sent) == 1 + answers


@pytest.mark.parametrize(("gap_s", "answers"), [(100e-6, 0), (160e-6, 1)])
def test_a_command_before_t4_is_not_heard(gap_s, answers):
    tag = new_tag()
    end_s = command_edges(Nak(), LINK, 2e-3)[-1]
    tag.reflect(power((Nak(), 2e-3), (Query(), end_s + gap_s)), 0)
    assert len(tag.sent) == answers


@pytest.mark.parametrize(
    ("level_w", "start_s", "answers"), [(0.9e-5, 2e-3, 0), (2e-5, 1.5e-3, 1), (1e-2, 0.5e-3, 0)]
)
def test_a_tag_needs_power_and_time_to_wake(level_w, start_s, answers):
    assert new_tag().reflect(power((Query(), start_s), level_w=level_w), 0).any() == answers


def test_a_millisecond_without_carrier_resets_the_tag():
    tag, power_w = new_tag(), power((Select(target=0, action=4), 2e-3), (Query(), 9e-3))
    assert not new_tag().reflect(power_w, 0).any()
    power_w[11_000:13_000] = 0
    assert tag.reflect(power_w, 0).any()


def test_the_cuts_between_calls_do_not_matter():
    power_w = power((Query(), 2e-3), (Query(), 5e-3), (Query(), 9e-3))
    power_w[13_500:15_000] = 0  # in the middle of the second reply
    whole, tag = new_tag().reflect(power_w, 0), new_tag()
    cuts = np.unique(np.r_[0, np.random.default_rng(0).integers(24_000, size=600), 24_000])
    pieces = [tag.reflect(power_w[a:b], a) for a, b in pairwise(cuts)]
    assert whole.sum() > 1000
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-5)


def test_given_epcs_come_first_and_must_fit_the_count():
    config = load_config("sim-gen2", {"gen2.simulated_epcs": "aaaa,bbbb", "gen2.epcs": "cccc"})
    epcs = [tag.epc for tag in gen2_tags(config, np.random.default_rng(0))]
    assert epcs[:2] == ["AAAA", "BBBB"]
    assert len(set(epcs)) == 4
    with pytest.raises(ConfigError, match=r"Raise tags.count"):
        gen2_tags(load_config("sim-gen2", {"gen2.epcs": "aaaa,bbbb", "tags.count": 1}), None)
