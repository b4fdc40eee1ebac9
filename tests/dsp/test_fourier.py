import numpy as np
import pytest

from dsp.beacon.air2.pulses import ramp
from dsp.fourier import fast_length, transform, twiddles

# Every length up to 4,096, which has each radix first, last and repeated, and two long ones.
LENGTHS = sorted({fast_length(samples) for samples in [*range(1, 4097), 18_000, 100_000]})


@pytest.mark.parametrize("hartley", [False, True])
def test_the_transform_is_numpys(hartley):
    rng = np.random.default_rng(0)
    for length in LENGTHS:
        rows = rng.standard_normal((2, length - rng.integers(16)), np.float32)
        window = np.r_[ramp(9), np.ones(rows.shape[1] - 18), ramp(9)[::-1]]
        plain = np.fft.fft(rows * window, length) / length**0.5
        ours = transform(rows, length**-0.5, ramp(9), *twiddles(length), hartley)
        if hartley:
            np.testing.assert_allclose(ours[:, :length], plain.real - plain.imag, atol=3e-6)
        else:
            real, imag = ours.reshape(2, 2, -1).swapaxes(0, 1)[:, :, : length // 2 + 1]
            np.testing.assert_allclose(real + 1j * imag, plain[:, : length // 2 + 1], atol=3e-6)


def test_a_long_waveform_is_padded_by_little():
    assert all(0 <= fast_length(samples) / samples - 1 < 0.07 for samples in range(6000, 50_000, 7))
