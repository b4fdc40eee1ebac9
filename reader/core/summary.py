"""Totals over a run, in constant memory."""

import math
from collections import Counter
from typing import Any

import numpy as np

from dsp.beacon.packets import SEQUENCE_MODULUS
from reader.core.disturbances import DisturbanceLog
from reader.core.results import BlockResult

FORMAT_VERSION = 1
_BINS_PER_E = 1000  # of the histogram of times, which is therefore exact to 0.05 %


class Summary:
    """Adds up BlockResults. `as_dict` is what `run --json` prints."""

    def __init__(self, names: list[str]) -> None:
        count = len(names)
        self.names = names
        self.blocks = self.blocks_dropped = 0
        self.faults: Counter[str] = Counter()
        self._times: Counter[int] = Counter()
        self._processing_s = 0.0
        self._first_s = self._last_s = math.nan
        self._updates, self._first_update_s, self._last_update_s = 0, math.nan, math.nan
        self._ok, self._bits, self._missed = [0] * count, [0] * count, [0] * count
        self._failed = np.zeros(count, int)
        self._sequence: list[int | None] = [None] * count
        # The sums of the predicted and the measured, and then their counts.
        self._sinr_db = [[0.0, 0.0, 0, 0] for _ in range(count)]
        self._disturbances = DisturbanceLog()

    def add(self, result: BlockResult) -> None:
        """Count one more block."""
        if not self.blocks:
            self._first_s = result.time_s
        self._last_s = result.time_s + result.duration_s
        self.blocks += 1
        self.blocks_dropped += result.dropped
        for fault in result.faults:
            self.faults[str(fault)] += 1
        if result.causes or result.spectrum:
            self._disturbances.add(result)
        self._processing_s += result.processing_s
        self._times[round(_BINS_PER_E * math.log(max(result.processing_s, 1e-9)))] += 1
        if result.frame_changed and result.turns:
            if not self._updates:
                self._first_update_s = result.time_s
            self._updates, self._last_update_s = self._updates + 1, result.time_s
        self._failed += result.packets_failed
        sequences, ok, bits = self._sequence, self._ok, self._bits
        for tag, sequence, payload in result.packets:
            last, sequences[tag] = sequences[tag], sequence
            if last is not None and sequence != last + 1:
                gap = (sequence - last - 1) % SEQUENCE_MODULUS
                # A step backwards is a tag that started again.
                self._missed[tag] += gap if gap < SEQUENCE_MODULUS // 2 else 0
            ok[tag] += 1
            bits[tag] += 8 * len(payload)
        for turn in result.turns:
            pairs = zip(turn.sinr_predicted.tolist(), turn.sinr_measured.tolist(), strict=True)
            for tag, (predicted, measured) in zip(turn.tags.tolist(), pairs, strict=True):
                totals = self._sinr_db[tag]
                if predicted > 0 and measured > 0:
                    totals[0] += 10 * math.log10(predicted)
                    totals[2] += 1
                if measured > 0 and not predicted <= 0:  # NaN where nothing was predicted
                    totals[1] += 10 * math.log10(measured)
                    totals[3] += 1

    @property
    def air_time_s(self) -> float:
        """From the first block's start to the last one's end, gaps included."""
        return self._last_s - self._first_s if self.blocks else 0.0

    def as_dict(self) -> dict[str, Any]:
        """Return the totals. A figure that nothing was measured for is None."""
        tags = [self._tag(tag) for tag in range(len(self.names))]
        updating_s = self._last_update_s - self._first_update_s
        return {
            "version": FORMAT_VERSION,
            "blocks": self.blocks,
            "blocks_dropped": self.blocks_dropped,
            "air_time_s": self.air_time_s,
            "min_goodput_bps": min(tag["goodput_bps"] for tag in tags),
            "processing_ms": {"median": self._time_ms(0.5), "p99": self._time_ms(0.99)},
            "realtime_factor": self.air_time_s / self._processing_s if self.blocks else None,
            "update_period_ms": 1e3 * updating_s / (self._updates - 1)
            if self._updates > 1
            else None,
            "faults": dict(self.faults),
            "tags": tags,
            "disturbances": self._disturbances.causes(),
            "disturbance_spectrum": self._disturbances.spectrum(),
        }

    def _tag(self, tag: int) -> dict[str, Any]:
        predicted, measured, predictions, turns = self._sinr_db[tag]
        return {
            "id": tag,
            "name": self.names[tag],
            "packets_ok": self._ok[tag],
            "packets_failed": int(self._failed[tag]),
            "packets_missed": max(0, self._missed[tag] - int(self._failed[tag])),
            "goodput_bps": self._bits[tag] / self.air_time_s if self.blocks else 0.0,
            "sinr_predicted_db": predicted / predictions if predictions else None,
            "sinr_measured_db": measured / turns if turns else None,
        }

    def _time_ms(self, quantile: float) -> float | None:
        below = 0
        for key in sorted(self._times):
            below += self._times[key]
            if below >= quantile * self.blocks:
                return 1e3 * math.exp(key / _BINS_PER_E)
        return None
