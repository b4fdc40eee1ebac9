import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.gen2 import commands as c
from dsp.gen2 import replies as r
from dsp.gen2.bits import as_array, as_text, with_crc16
from dsp.gen2.link import LinkSettings, clock_tolerance
from dsp.linecode import LineCode

# The first five are from real readers; the others are spelt from the standard's tables.
SPELLINGS = [
    (c.Query(), "10000000000000000 10000"),
    (c.Query(m=2, trext=1, sel=3), "10000101110000000 10100"),
    (c.Select(4, 0, 1, 124, "0000"), f"101010000001011111000000010000000 {0x19D3:016b}"),
    (c.ReqRn(0xFFFF), f"{0xC1FFFF3FAB:040b}"),
    (c.BlockWrite(3, 3, (0xAAAA,), 0x3611), f"11000111 11 {0x0301AAAA36114C51:064b}"),
    (c.QueryRep(2), "00 10"),
    (c.QueryAdjust(1, c.QueryAdjust.UP), "1001 01 110"),
    (c.QueryAdjust(0, c.QueryAdjust.DOWN), "1001 00 011"),
    (c.Ack(0x201F), "01 0010000000011111"),
    (c.Nak(), "11000000"),
    (c.Read(2, 128, 6, 0xBEEF), with_crc16(f"1100001010{0x810006BEEF:040b}")),
    (c.Write(3, 16384, 1, 2), with_crc16(f"1100001111{0x81800000010002:056b}")),
]


@pytest.mark.parametrize(("command", "text"), SPELLINGS)
def test_commands_are_spelt_as_others_spell_them(command, text):
    text = text.replace(" ", "")
    assert as_text(command.to_bits()) == text
    parsed, crc_ok = c.parse_command(as_array(text))
    assert parsed == command
    assert crc_ok is (True if len(text) > 18 else None)


@pytest.mark.parametrize(("command", "_"), SPELLINGS[:5])
def test_no_single_bit_error_passes_as_valid(command, _):
    for k in range(len(command.to_bits())):
        bits = command.to_bits()
        bits[k] ^= 1
        assert not c.parse_command(bits)[1]


@pytest.mark.parametrize(
    "build",
    [
        lambda: c.Query(q=16),
        lambda: c.Ack(-1),
        lambda: c.Select(mask="012"),
        lambda: c.Select(mask="0" * 256),
        lambda: c.Read(1, -1, 1, 0),
    ],
)
def test_fields_that_do_not_fit_are_refused(build):
    with pytest.raises(ValueError, match=r"'s \w+: "):
        build()


@settings(max_examples=300)
@given(st.sampled_from(SPELLINGS), st.integers(0, 90), st.text("01", max_size=90))
def test_fuzzed_commands_are_refused_or_have_fields_that_fit(spelling, keep, tail):
    bits = as_array(spelling[1].replace(" ", "")[:keep] + tail)
    command, crc_ok = c.parse_command(bits)
    if command is None:
        assert crc_ok is None
    else:
        assert c.parse_command(command.to_bits())[0] == command
        assert len(command.to_bits()) <= len(bits)


@settings(max_examples=300)
@given(st.sampled_from(r.Form), st.text("01", max_size=130), st.booleans())
def test_fuzzed_replies_are_refused_or_have_an_honest_crc(form, text, checked):
    text = with_crc16(text) if checked else text
    for message in (r.parse_reply(form, as_array(text)), r.identify_reply(as_array(text))):
        if message and message.crc_ok is not None:
            assert message.crc_ok == (with_crc16(text[:-16]) == text)


def test_replies_are_spelt_as_real_tags_spell_them():
    epc = "300833B2DDD9014000000000"
    assert as_text(r.epc_bits(bytes.fromhex(epc), 0x400)) == f"{int(f'3400{epc}C41E', 16):0128b}"
    assert as_text(r.handle_bits(0xFFFF)) == "1" * 32
    assert as_text(r.data_bits(b"", 0x3611)) == f"0{0x361168C2:032b}"


@pytest.mark.parametrize("words", [0, 1, 6, 31])
def test_an_epc_of_any_length_says_how_long_it_is(words):
    epc = np.random.default_rng(words).bytes(2 * words)
    bits = r.epc_bits(epc)
    assert r.reply_length(r.Form.EPC, bits[:32]) == len(bits) == 32 + 16 * words
    assert r.parse_reply(r.Form.EPC, bits) == r.Message("epc", epc.hex().upper(), True, words << 11)


@pytest.mark.parametrize("extension", ["0800", "80001234"])
def test_xpc_words_are_not_part_of_the_epc(extension):
    bits = r.epc_bits(bytes.fromhex(extension + "ABCD"), 0x200)
    assert r.parse_reply(r.Form.EPC, bits).hex == "ABCD"


def test_data_and_errors_are_told_apart():
    data = r.parse_reply(r.Form.DATA, r.data_bits(b"\xe2\x80", 7))
    error = r.parse_reply(r.Form.DATA, r.error_bits(3, 7))
    assert (data.kind, data.hex, data.handle, data.crc_ok) == ("data", "E280", 7, True)
    assert (error.kind, error.hex, error.handle, error.crc_ok) == ("error", "03", 7, True)


def test_the_slowest_link_has_the_standards_times():
    link = LinkSettings()
    assert (link.rtcal_s, link.trcal_s) == pytest.approx((75e-6, 200e-6))
    assert (link.uplink.t1_s, link.uplink.t1_tolerance_s) == pytest.approx((250e-6, 12e-6))
    assert link.uplink.t2_range_s == pytest.approx((75e-6, 500e-6))


def test_a_query_carries_the_link():
    query = c.Query.for_link(LinkSettings(6.25e-6, 640e3, LineCode(8, True)), q=4)
    assert (query.dr, query.m, query.trext, query.q) == (1, 3, 1, 4)


@pytest.mark.parametrize(
    ("khz", "ratio", "expected"),
    [(40, 8, 0.04), (160, 8, 0.07), (200, 64 / 3, 0.12), (400, 64 / 3, 0.22), (640, 64 / 3, 0.15)],
)
def test_clock_tolerance_follows_table_6_9(khz, ratio, expected):
    assert clock_tolerance(khz * 1e3, ratio) == expected


@pytest.mark.parametrize(
    "change",
    [
        {"tari_s": 26e-6},
        {"tari_s": np.nan},
        {"blf_hz": 640e3},
        {"data1_taris": 1.4},
        {"pulse_taris": 0.6},
        {"depth": 0.7},
        {"delimiter_s": 15e-6},
    ],
)
def test_forbidden_settings_are_refused_by_name(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        LinkSettings(**change)
