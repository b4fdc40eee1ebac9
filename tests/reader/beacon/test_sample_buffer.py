import numpy as np

from reader.beacon.sample_buffer import SampleBuffer


def test_it_holds_what_one_growing_array_would():
    rng = np.random.default_rng(0)
    buffer, plain = SampleBuffer(2), np.empty((2, 0))
    for _ in range(500):
        if rng.random() < 0.5:
            samples = rng.integers(99, size=(rng.integers(30), 2)).T.astype(complex)
            buffer.append(samples)
            plain = np.hstack((plain, samples))
        else:
            buffer.drop(count := rng.integers(40))
            plain = plain[:, count:]
        start = rng.integers(plain.shape[1] + 1)
        stop = start + rng.integers(40)
        part = buffer.part(start, stop)
        assert (buffer.size, part.dtype, part.flags.c_contiguous) == (plain.shape[1], "c8", True)
        assert part.tolist() == plain[:, start:stop].tolist()


def test_a_capture_that_is_read_as_it_came_is_not_copied():
    buffer, captures = SampleBuffer(2), np.ones((2, 2, 100), np.complex64)
    buffer.append(captures[0])
    buffer.drop(90)
    buffer.append(captures[1])
    assert np.shares_memory(buffer.part(10, 110), captures[1])
