import numpy as np
import pytest

from dsp.gen2.bits import as_array, with_crc16
from dsp.gen2.commands import Ack, Query, Read, Select
from dsp.gen2.link import LinkSettings
from dsp.gen2.receiver import receive_reply
from dsp.gen2.replies import data_bits, epc_bits, error_bits, rn16_bits
from dsp.linecode import LineCode

RATE_HZ = 4e6
FAST = LinkSettings(10e-6, 400e3).uplink
SLOW = LinkSettings().uplink


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def slot(rng, uplink, bits, *, antennas=4, error=0.0, noise=0.2, phase_noise=0.0):
    """Return the samples after a command, under leakage 60 dB up, with the channel and start."""
    chips, period = uplink.code.encode(bits), uplink.chip_s * RATE_HZ / (1 + error)
    edges = uplink.t1_s * RATE_HZ * (1 - error) + period * np.arange(len(chips) + 1)
    count = int(uplink.reply_window_s(len(bits) + 8) * RATE_HZ)
    area = np.concatenate(([0], np.cumsum(chips * period)))
    tag = 2 * np.diff(np.interp(np.arange(count + 1), edges, area)) - 1
    channel, leakage = gaussian(rng, antennas, 1), 1e3 * gaussian(rng, antennas, 1)
    samples = leakage * np.exp(1j * phase_noise * rng.normal(size=count)) + channel * tag
    return samples + noise * gaussian(rng, antennas, count), channel[:, 0], edges[0]


@pytest.mark.parametrize("cycles", [1, 2, 4, 8])
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.parametrize("error", [-0.22, 0.22])
def test_an_epc_comes_with_its_channel_and_clock(cycles, pilot, error):
    rng, uplink = np.random.default_rng(0), LinkSettings(12.5e-6, 400e3, LineCode(cycles, pilot))
    epc = rng.bytes(16)
    samples, channel, start = slot(rng, uplink.uplink, epc_bits(epc), error=error)
    reply = receive_reply(samples, RATE_HZ, uplink.uplink, Ack(1), 0.0)
    assert (reply.message.hex, reply.message.crc_ok) == (epc.hex().upper(), True)
    assert reply.blf_hz == pytest.approx(400e3 * (1 + error), rel=1e-3)
    assert reply.start_sample == pytest.approx(start, abs=0.7)
    assert reply.channel == pytest.approx(channel, abs=0.06)
    assert reply.rssi_dbfs == pytest.approx(10 * np.log10(np.mean(abs(channel) ** 2)), abs=0.3)


def test_antennas_together_read_what_one_cannot():
    rng, together, alone = np.random.default_rng(1), 0, 0
    for _ in range(40):
        samples = slot(rng, FAST, rn16_bits(0xC0DE), antennas=8, noise=2.2)[0]
        replies = [receive_reply(x, RATE_HZ, FAST, Query(), 0.0) for x in (samples, samples[:1])]
        right = [reply is not None and reply.message.value == 0xC0DE for reply in replies]
        together, alone = together + right[0], alone + right[1]
    assert together >= 36
    assert alone <= 15


@pytest.mark.parametrize(("antennas", "least"), [(1, 30), (4, 40)])
def test_phase_noise_above_the_tag_is_nulled(antennas, least):
    rng, right = np.random.default_rng(2), 0
    for _ in range(40):
        samples = slot(rng, FAST, rn16_bits(77), antennas=antennas, noise=0.1, phase_noise=0.01)[0]
        reply = receive_reply(samples, RATE_HZ, FAST, Query(), 0.0)
        right += reply is not None and reply.message.value == 77
    assert right >= least


@pytest.mark.parametrize(
    ("command", "bits", "kind", "content"),
    [
        (Read(2, 0, 2, 9), data_bits(b"\xe2\x80\x11\x05", 9), "data", "E2801105"),
        (Read(2, 0, 0, 9), data_bits(b"\xe2\x80\x11\x05", 9), "data", "E2801105"),
        (Read(2, 0, 2, 9), error_bits(3, 9), "error", "03"),
        (Ack(1), as_array(with_crc16("00000" + f"{0x1ABCDE:021b}")), "truncated_epc", "1ABCDE"),
    ],
)
@pytest.mark.parametrize("cycles", [1, 4])
def test_replies_of_other_lengths(command, bits, kind, content, cycles):
    uplink = LinkSettings(code=LineCode(cycles)).uplink
    samples = slot(np.random.default_rng(3), uplink, bits)[0]
    message = receive_reply(samples, RATE_HZ, uplink, command, 0.0).message
    assert (message.kind, message.hex, message.crc_ok) == (kind, content, True)


@pytest.mark.parametrize("antennas", [1, 4])
def test_fewer_than_one_in_1000_empty_slots_gives_an_rn16(antennas):
    rng, count, false = np.random.default_rng(4), int(FAST.reply_window_s(16) * RATE_HZ), 0
    for _ in range(3000):
        leakage = 1e3 * gaussian(rng, antennas, 1) * np.exp(3e-3j * rng.normal(size=count))
        samples = leakage + gaussian(rng, antennas, count)
        false += receive_reply(samples, RATE_HZ, FAST, Query(), 0.0) is not None
    assert false < 3


def test_a_spur_is_no_reply():
    rng, time = np.random.default_rng(5), np.arange(4000) / RATE_HZ
    for hz in np.linspace(10e3, 60e3, 600):
        samples = np.exp(2j * np.pi * (hz * time + rng.random())) + 0.1 * gaussian(rng, 1, 4000)
        assert receive_reply(samples, RATE_HZ, SLOW, Query(), 0.0) is None


def test_cut_damaged_and_unasked_replies_are_none():
    samples = slot(np.random.default_rng(6), SLOW, epc_bits(bytes(12)))[0]
    assert receive_reply(samples, RATE_HZ, SLOW, Ack(1), 0.0).message.crc_ok
    assert receive_reply(samples, RATE_HZ, SLOW, Select(), 0.0) is None
    for stop in (0, 1500, 9000):
        assert receive_reply(samples[:, :stop], RATE_HZ, SLOW, Ack(1), 0.0) is None
    assert receive_reply(samples * 0, RATE_HZ, SLOW, Ack(1), 0.0) is None
    samples[2, 3000] = np.nan
    assert receive_reply(samples, RATE_HZ, SLOW, Ack(1), 0.0) is None
