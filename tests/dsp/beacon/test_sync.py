import numpy as np
import pytest
from draws import gaussian
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.arrays import stacked
from dsp.beacon.airtime import Frame
from dsp.beacon.ambient import subtract_ambient
from dsp.beacon.conditioning import Conditioner
from dsp.beacon.interfaces import find_call, transmitter_for
from dsp.beacon.messages import Call, Turn
from hw_configs import load_config
from reader.core.layouts import layout_for


def frame_of(antennas, call, tones=False):
    settings = {"radio.antennas": antennas, "tags.air_interface": call.version}
    layout = layout_for(load_config("sim-lab", settings | {"frame.beacon_tones": tones}))
    transmitter = transmitter_for(layout, 2.0)
    frame = Frame(call, (Turn(128, (0, 1), (0, 3)),), (np.full(antennas, 0.25 + 0j),))
    return layout, np.hstack([transmitter.head(frame), transmitter.tail(frame)])


@pytest.mark.parametrize(("version", "tones"), [(1, True), (1, False), (2, False)])
@given(st.sampled_from([1, 2, 3, 4, 16]), st.floats(2, 19990), st.integers(0, 15))
@settings(max_examples=20)
def test_a_frame_is_found_to_a_tenth_of_a_sample(version, tones, antennas, delay, serial):
    rng, call = np.random.default_rng(serial), Call(serial, 4, True, 0)
    if version == 2:
        call = call._replace(version=2, with_setup=serial % 3 == 0, plan_id=15 - serial)
    layout, frame = frame_of(antennas, call, tones)
    frequencies = np.fft.fftfreq(frame.shape[1])
    response = np.exp(-2j * np.pi * frequencies * delay) * np.clip(10 - 20 * abs(frequencies), 0, 1)
    heard = 0.1 * gaussian(rng, antennas, antennas) @ np.fft.ifft(np.fft.fft(frame) * response)
    samples = np.tile(heard, 2) + 0.01 + 1e-4 * gaussian(rng, antennas, 2 * frame.shape[1])
    arrival = find_call(samples.astype(np.complex64), layout, 0, layout.block_samples)
    assert arrival.call == call
    assert arrival.start == pytest.approx(delay, abs=0.1)


@pytest.mark.parametrize("level", [0.0, 1.0, np.nan])
@pytest.mark.parametrize("version", [1, 2])
def test_noise_holds_no_call(level, version):
    layout, _ = frame_of(4, Call(0, 4, True, 0, version))
    samples = (level * gaussian(np.random.default_rng(0), 4, 100_000)).astype(np.complex64)
    assert find_call(samples, layout, 0, 100_000) is None


@pytest.mark.parametrize("antennas", [1, 2, 4, 32])
def test_no_place_is_a_null_of_the_beacon_on_tones(antennas):
    layout, frame = frame_of(antennas, Call(0, 4, True, 0), tones=True)
    first_pulse = frame[:, layout.lead_chips * 8 :][:, :8]
    steering = np.exp(1j * np.outer(np.linspace(-np.pi, np.pi, 999), np.arange(antennas)))
    powers = (np.abs(steering @ first_pulse) ** 2).mean(axis=1)
    np.testing.assert_allclose(powers, min(2, antennas), rtol=1e-5)
    assert np.abs(frame).max() <= 1 + 1e-6


def test_dc_offset_and_image_are_taken_80_db_below_the_leakage():
    layout, frame = frame_of(4, Call(0, 4, True, 0))
    clean = 0.3 * gaussian(np.random.default_rng(0), 4, 4) @ frame
    samples = (clean + (0.002 - 0.001j) * clean.conj() + 0.005j).astype(np.complex64)
    conditioner = Conditioner(layout)
    conditioner.measure(samples[None, :, layout.slot_start(0, 0) : layout.slot_start(5, 0)])
    error = conditioner(samples, 0) - clean * np.exp(-0.5j * np.pi * np.arange(20000))
    assert np.linalg.norm(error) < 1e-4 * np.linalg.norm(clean)


@pytest.mark.parametrize("offset", [-3e-7, 1e-6])
def test_a_turning_ambient_is_subtracted_and_its_speed_told(offset):
    times = np.arange(16384)
    tag = 1e-3 * np.where(times // 4 % 2, 1, -1)
    envelope = stacked((0.3 * np.exp(2j * np.pi * offset * times) + tag)[None]).astype(np.float32)
    assert subtract_ambient(envelope, 32) == pytest.approx(offset, rel=0.01)
    np.testing.assert_allclose(envelope, [tag, 0 * tag], atol=5e-6)
