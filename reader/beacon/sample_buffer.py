"""The samples that have been captured and not yet read."""

import numpy as np

from dsp.arrays import Complex


class SampleBuffer:
    """A queue of samples, (N, size), that does not copy a capture which is read as it came."""

    def __init__(self, antennas: int) -> None:
        self._older = self._latest = np.empty((antennas, 0), np.complex64)
        self.size = 0

    def append(self, samples: Complex) -> None:
        """Add a capture at the end."""
        if self._older.shape[1]:
            self._latest = self.part(0, self.size)
        self._older, self._latest = self._latest, samples
        self.size += samples.shape[1]

    def drop(self, count: int) -> None:
        """Forget the first samples."""
        self._latest = self._latest[:, max(count - self._older.shape[1], 0) :]
        self._older = self._older[:, count:]
        self.size = max(self.size - count, 0)

    def part(self, start: int, stop: int) -> Complex:
        """Return some of the samples, as contiguous complex64. They may not be written to."""
        seam = self._older.shape[1]
        latest = self._latest[:, max(start - seam, 0) : max(stop - seam, 0)]
        if start >= seam:
            return np.ascontiguousarray(latest, np.complex64)
        out = np.empty((len(latest), min(stop, self.size) - start), np.complex64)
        return np.concatenate((self._older[:, start:stop], latest), axis=1, out=out)
