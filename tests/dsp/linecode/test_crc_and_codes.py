import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.linecode import LineCode, crc5, crc16, crc16_bytes
from dsp.linecode.encoder import encode_bytes


def bits_of(text):
    return np.array([int(c) for c in text.replace(" ", "")], np.uint8)


# The standard's table F.2, then real tags and a real reader, then the CRC catalogue's check.
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("0000", 0xE2F0),
        ("0800 1111", 0xCCAE),
        ("1000 1111 2222", 0x968F),
        ("1800 1111 2222 3333", 0x78F6),
        ("2000 1111 2222 3333 4444", 0xC241),
        ("2800 1111 2222 3333 4444 5555", 0x2A91),
        ("3000 1111 2222 3333 4444 5555 6666", 0x1835),
        ("3400 3008 33B2 DDD9 0140 0000 0000", 0xC41E),
        ("3000 E200 4216 CB60 6015 0095 1ED6", 0xB91F),
        ("C1 FFFF", 0x3FAB),
        (b"123456789".hex(), 0xD64E),
    ],
)
def test_crc16_of_bytes(data, expected):
    data = bytes.fromhex(data)
    assert crc16_bytes(data) == expected
    assert crc16(np.unpackbits(np.frombuffer(data, np.uint8))) == expected


def test_crc16_of_part_bytes_from_a_real_reader_and_tag():
    assert crc16(bits_of("101010000001011111000000010000000")) == 0x19D3
    assert crc16(bits_of(f"0{0x3611:016b}")) == 0x68C2


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("10000000000000000", 0b10000),
        ("10000011000000000", 0b10101),
        ("10000101110000000", 0b10100),
        ("".join(f"{byte:08b}" for byte in b"123456789"), 0),
    ],
)
def test_crc5(data, expected):
    assert crc5(bits_of(data)) == expected


@given(st.text("01", max_size=70))
def test_data_and_crc_leave_the_standards_residue(text):
    assert crc5(bits_of(text + f"{crc5(bits_of(text)):05b}")) == 0
    assert crc16(bits_of(text + f"{crc16(bits_of(text)):016b}")) ^ 0xFFFF == 0x1D0F


@pytest.mark.parametrize(
    ("code", "chips"),
    [
        (LineCode(1), "11 01 00 10 00 11"),
        (LineCode(1, True), "10" * 12 + "11 01 00 10 00 11"),
        (LineCode(2), "1010" * 4 + "1010 1001 0101 0110 1001 0110"),
        (LineCode(2, True), "1010" * 16 + "1010 1001 0101 0110 1001 0110"),
    ],
)
def test_preambles_are_the_standards(code, chips):
    assert code.preamble.tolist() == bits_of(chips).tolist()


@given(st.lists(st.integers(0, 1), max_size=40))
def test_fm0_flips_between_bits_and_inside_zeros(bits):
    chips = LineCode().encode(bits)
    assert len(chips) == LineCode().burst_chips(len(bits))
    for k, bit in enumerate([*bits, 1]):
        before, first, second = chips[11 + 2 * k : 14 + 2 * k]
        assert before != first
        assert (first == second) == bit


@given(st.lists(st.integers(0, 1), max_size=40), st.sampled_from([2, 4, 8]))
def test_miller_flips_inside_ones_and_between_zeros(bits, cycles):
    chips = LineCode(cycles).encode(bits)
    assert len(chips) == LineCode(cycles).burst_chips(len(bits))
    halves = (chips ^ (np.arange(len(chips)) % 2)).reshape(-1, cycles)
    assert (halves == halves[:, :1]).all()
    phase, sent = halves[8:, 0], [0, 1, 0, 1, 1, 1, *bits, 1]
    for k in range(1, len(sent)):
        assert (phase[2 * k] != phase[2 * k + 1]) == sent[k]
        assert (phase[2 * k - 1] != phase[2 * k]) == (sent[k - 1] == sent[k] == 0)


def test_bad_codes_and_bits_are_refused():
    with pytest.raises(ValueError, match="cycles"):
        LineCode(3)
    with pytest.raises(ValueError, match="0 and 1"):
        LineCode().encode([0, 2])


@pytest.mark.parametrize("cycles", [1, 2, 4, 8])
def test_bytes_are_encoded_as_their_bits_are(cycles):
    code, rng = LineCode(cycles), np.random.default_rng(cycles)
    for size in [0, *range(1, 40), 2000]:
        data = rng.integers(256, size=size, dtype=np.uint8)
        assert (
            encode_bytes(code, data.tobytes()).tolist() == code.encode(np.unpackbits(data)).tolist()
        )
