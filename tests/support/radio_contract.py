"""The tests that every radio driver must pass. Subclass them and give a `radio` fixture."""

from itertools import pairwise

import numpy as np
import pytest

from reader import RadioError

LENGTH = 4096


def tone_frame(radio, cycles, amplitude=0.3):
    frame = np.zeros((radio.abilities.channels, LENGTH), np.complex64)
    frame[0] = amplitude * np.exp(2j * np.pi * cycles * np.arange(LENGTH) / LENGTH)
    return frame


def strongest_tone(capture):
    spectrum = np.abs(np.fft.fft(capture.samples[0, -LENGTH:]))
    # The lowest bins hold the DC offset, and fading may spread a tone over a few bins.
    return round((int(np.argmax(spectrum[10:])) + 10) / 64) * 64


class ListeningContract:
    """What holds for any radio, a recording included."""

    def test_abilities_are_sane(self, radio):
        abilities = radio.abilities
        assert abilities.channels >= 1
        assert abilities.sample_rate_hz > 0
        assert abilities.frequency_range_hz[0] <= abilities.frequency_range_hz[1]
        assert abilities.turnaround_s >= 0

    def test_captures_are_numbered_timed_and_scaled(self, radio):
        radio.transmit(tone_frame(radio, 512))
        captures = [radio.capture(LENGTH) for _ in range(3)]
        assert np.diff([capture.index for capture in captures]).tolist() == [1, 1]
        for before, after in pairwise(captures):
            length_s = before.samples.shape[1] / radio.abilities.sample_rate_hz
            assert after.time_s - before.time_s >= length_s * 0.999
        for capture in captures:
            assert capture.samples.dtype == np.complex64
            assert len(capture.samples) == radio.abilities.channels
            assert 0 < np.abs(capture.samples.real).max() <= 1

    def test_a_closed_radio_refuses_and_closes_again(self, radio):
        radio.close()
        radio.close()
        with pytest.raises(RadioError):
            radio.capture(LENGTH)
        with pytest.raises(RadioError):
            radio.transmit(tone_frame(radio, 512))


class RadioContract(ListeningContract):
    """What holds for a radio that transmits, and hears itself in its leakage."""

    @pytest.mark.parametrize("count", [1, 1001, 3 * LENGTH])
    def test_a_capture_has_the_length_asked_for(self, radio, count):
        radio.transmit(tone_frame(radio, 512))
        assert radio.capture(count).samples.shape == (radio.abilities.channels, count)

    def test_a_frame_repeats_until_it_is_replaced(self, radio):
        abilities = radio.abilities
        for cycles in (512, 768):
            radio.transmit(tone_frame(radio, cycles))
            if abilities.streaming:
                radio.capture(int(abilities.turnaround_s * abilities.sample_rate_hz) + 2 * LENGTH)
            # A radio that does not stream may never show the old frame again.
            assert [strongest_tone(radio.capture(LENGTH)) for _ in range(3)] == [cycles] * 3

    @pytest.mark.parametrize("amplitude", [1.5, np.nan])
    def test_samples_past_full_scale_are_refused(self, radio, amplitude):
        with pytest.raises(ValueError, match="within -1 and 1"):
            radio.transmit(tone_frame(radio, 512, amplitude))

    def test_wrong_shapes_and_sizes_are_refused(self, radio):
        with pytest.raises(ValueError, match="shape"):
            radio.transmit(np.zeros((radio.abilities.channels + 1, LENGTH), np.complex64))
        with pytest.raises(ValueError, match="capture"):
            radio.capture(10**10)
