import numpy as np
import pytest
from scipy.signal import lfilter, resample_poly

from dsp.gen2.collisions import classify, separate_replies
from dsp.gen2.link import LinkSettings
from dsp.gen2.slots import Background, SlotClass, quiet_s
from dsp.linecode import LineCode

RATE_HZ = 2e6
FM0 = LinkSettings().uplink
MILLER = LinkSettings(12.5e-6, 160e3, LineCode(2), 1.5).uplink
# From the recording's own description: where each reply starts, and its RN16.
RECORDED = {11973: 0x7985, 30218: 0x3719, 48453: 0xB485, 66694: 0x1D0E}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def well_conditioned(rng):
    """Four channels with a condition number of 2, and a mean gain of 1 at each antenna."""
    left, right = (np.linalg.qr(gaussian(rng, 4, 4))[0] for _ in range(2))
    channels = left @ np.diag([2, 1.6, 1.3, 1]) @ right
    return channels / np.sqrt(np.mean(abs(channels) ** 2))


class Bench:
    """Unit noise in a sample, under leakage with coloured phase noise 30 dB above that."""

    def __init__(self, rng, antennas, uplink, rate_hz=RATE_HZ):
        self.rng, self.uplink, self.rate_hz = rng, uplink, rate_hz
        self.leakage = 1e4 * np.exp(2j * np.pi * rng.random((antennas, 1)))
        self.count = int(uplink.reply_window_s(16) * rate_hz)
        quiet = self.carrier(int(quiet_s(uplink) * rate_hz))
        self.background = Background(quiet, rate_hz, uplink)

    def carrier(self, count):
        phase = lfilter([2e-3], [1, -0.73], self.rng.standard_normal(count))
        return self.leakage * np.exp(1j * phase) + gaussian(self.rng, len(self.leakage), count)

    def reply(self, value):
        """A square wave of -1 and 1, on a clock anywhere within the tolerance."""
        chips = self.uplink.code.encode([value >> (15 - k) & 1 for k in range(16)])
        error = self.rng.uniform(-1, 1) * self.uplink.tolerance
        times_s = (np.arange(self.count) + 0.5) / self.rate_hz - self.uplink.t1_s * (1 - error)
        index = np.floor(times_s / self.uplink.chip_s * (1 + error)).astype(int)
        return 2.0 * np.r_[0, chips, 0][np.clip(index + 1, 0, len(chips) + 1)] - 1

    def slot(self, signal=0.0):
        # The oscillators have turned since the noise was measured.
        turn = np.exp(2j * np.pi * self.rng.random())
        return self.background.slot(turn * self.carrier(self.count) + signal, 0.0)

    def collision(self, channels):
        values = self.rng.integers(2**16, size=len(channels)).tolist()
        return values, self.slot(channels.T @ np.array([self.reply(value) for value in values]))


@pytest.mark.parametrize("seed", range(10))
def test_four_real_replies_come_back_from_a_simulated_mixture(shared_data, seed):
    """The replies are real; their clocks, the channel and the added noise are simulated."""
    rng = np.random.default_rng(seed)
    recording = np.fromfile(shared_data / "recordings/anplus_received-m4.iq", np.complex64)
    bench = Bench(rng, 4, LinkSettings(10e-6, 160e3, LineCode(4, True), 1.5).uplink, 8e6)
    stretches, sources = rng.permutation([962, 985, 1012, 1040]), []
    for start, stretch in zip(RECORDED, stretches, strict=True):
        piece = recording[start - 350 : start + 8200]
        swing = piece[350:-300].std()
        piece = resample_poly((piece - piece[:300].mean()) / swing, stretch, 1000)
        # T1 is 61 us in the recording, and runs on the same clock as the reply.
        piece = np.pad(piece, (round(138 * stretch / 1000), bench.count))
        sources.append(piece[: bench.count])
    # 20 dB for each tag at each antenna, over a chip of 25 samples.
    channels = well_conditioned(rng) * np.sqrt(100 / 25)
    slot = bench.slot(channels.T @ np.array(sources))
    replies = separate_replies(slot)
    assert classify(slot, replies) is SlotClass.COLLIDED
    assert sorted(reply.value for reply in replies) == sorted(RECORDED.values())
    clocks_hz = {reply.value: reply.blf_hz for reply in replies}
    for value, stretch in zip(RECORDED.values(), stretches, strict=True):
        assert clocks_hz[value] == pytest.approx(160e3 * 0.981 * 1000 / stretch, rel=3e-3)


@pytest.mark.parametrize("uplink", [FM0, MILLER], ids=["fm0", "miller2"])
@pytest.mark.parametrize("tags", [2, 3, 4])
def test_colliding_replies_are_separated_and_sure_ones_are_right(uplink, tags):
    rng, found = np.random.default_rng(tags), 0
    for _ in range(25):
        channels = 3 * well_conditioned(rng)[:tags] * 10 ** rng.uniform(0, 1, (tags, 1))
        values, slot = Bench(rng, 4, uplink).collision(channels)
        replies = separate_replies(slot)
        assert classify(slot, replies) is SlotClass.COLLIDED
        sure = [reply.value for reply in replies if reply.sure]
        assert set(sure) <= set(values)
        found += len(sure)
    assert found >= 0.95 * 25 * tags


@pytest.mark.parametrize("antennas", [1, 2, 4])
@pytest.mark.parametrize("size", [300, 3000])
def test_one_reply_is_single_and_gives_its_channel(antennas, size):
    rng = np.random.default_rng(antennas)
    for _ in range(15):
        channels = size * np.exp(2j * np.pi * rng.random((1, antennas)))
        (value,), slot = Bench(rng, antennas, FM0).collision(channels)
        replies = separate_replies(slot)
        assert classify(slot, replies) is SlotClass.SINGLE
        assert replies[0].value == value
        assert replies[0].channel == pytest.approx(channels[0], rel=0.1)


@pytest.mark.parametrize("antennas", [1, 4])
def test_fewer_than_one_empty_slot_in_1000_seems_occupied(antennas):
    rng, alarms = np.random.default_rng(antennas), 0
    for _ in range(20):
        bench = Bench(rng, antennas, MILLER)
        alarms += sum(bench.slot().occupied for _ in range(100))
    assert alarms < 2


def test_a_tag_below_the_phase_noise_is_read():
    rng = np.random.default_rng(0)
    (value,), slot = Bench(rng, 4, FM0).collision(0.6 * well_conditioned(rng)[:1])
    assert [reply.value for reply in separate_replies(slot)] == [value]


def test_samples_without_any_noise_or_signal_are_an_empty_slot():
    slot = Background(np.zeros((2, 8000), complex), RATE_HZ, FM0).slot(np.zeros((2, 1800)), 0.0)
    assert classify(slot, separate_replies(slot)) is SlotClass.EMPTY


def test_too_little_carrier_is_refused():
    with pytest.raises(ValueError, match="the noise needs"):
        Background(np.ones((2, 100), complex), RATE_HZ, FM0)
