"""The radio, in a thread of its own for as long as one ROSpec runs."""

import queue
import threading
import time
from typing import NamedTuple

from hw_configs import Config
from reader.gen2.inventory.result import FoundTag
from reader.gen2.llrp.capabilities import channels_hz
from reader.gen2.llrp.reports import Label, Sighting
from reader.gen2.watch import Read, Watch
from reader.gen2.watch.phase import LIGHT_M_PER_S

_MOST_BATCHES = 64  # that wait for the server
_POLL_S = 0.05


class Batch(NamedTuple):
    """The reads of one frame, and the air time at its end."""

    end_s: float
    sightings: list[Sighting]


class Feed:
    """Opens the radio, takes an inventory and then reads the tags over and over, until `close`.

    On a board an inventory outlasts a short ROSpec. So the tags of `last`, the feed that was closed
    before this one, are not searched for again, and a script that polls gets its reads.

    Attributes:
        origin_utc_s: The UTC at which air time is 0, once there is a batch.
    """

    def __init__(
        self,
        config: Config,
        uri: str | None,
        seed: int,
        mask: str,
        tid: bool,
        last: "Feed | None" = None,
    ) -> None:
        self._config, self._uri, self._seed, self._tid = config, uri, seed, tid
        # A client may narrow the configured mask, but not replace it.
        self._mask = mask if mask.startswith(config.gen2.mask) else config.gen2.mask
        alike = last is not None and (last._mask, last._tid) == (self._mask, tid)
        self._tags: dict[str, FoundTag] = last._present() if last and alike else {}
        self._heard: set[str] = set()
        self._channels_hz = channels_hz(config)
        self._batches: queue.Queue[Batch | Exception] = queue.Queue(_MOST_BATCHES)
        self._stopping = threading.Event()
        self._watch: Watch | None = None
        self.origin_utc_s = 0.0
        self._thread = threading.Thread(target=self._serve, name="llrp-radio", daemon=True)
        self._thread.start()

    def take(self) -> Batch | None:
        """Return the next batch, if there is one yet, or raise what stopped the radio."""
        try:
            batch = self._batches.get_nowait()
        except queue.Empty:
            return None
        if isinstance(batch, Exception):
            raise batch
        return batch

    def close(self) -> None:
        """Return once the radio is silent and closed. What it had read can still be taken."""
        self._stopping.set()
        if self._watch:
            self._watch.stop()
        self._thread.join()

    def _present(self) -> dict[str, FoundTag]:
        """Return the tags that were read, or all that were found if there was no time to read."""
        read = {name: tag for name, tag in self._tags.items() if name in self._heard}
        return read or dict(self._tags)

    def _serve(self) -> None:
        try:
            with Watch(
                self._config, uri=self._uri, seed=self._seed, mask=self._mask, tid=self._tid
            ) as watch:
                watch.tags.update(self._tags)
                self._watch, self._tags = watch, watch.tags
                if not self._stopping.is_set():
                    self._follow(watch)
        except Exception as error:
            self._put(error)

    def _follow(self, watch: Watch) -> None:
        origin_s = None
        for reads in watch.batches():
            end_s = watch.air_time_s
            if not (reads or end_s > 0):  # the opening inventory is still under way
                continue
            if origin_s is None:
                origin_s, self.origin_utc_s = time.monotonic() - end_s, time.time() - end_s
            if self._config.radio.driver == "sim":  # which would run ahead of the client's clock
                self._stopping.wait(origin_s + end_s - time.monotonic())
            self._heard.update(read.name for read in reads)
            self._heard.intersection_update(self._tags)
            self._put(Batch(end_s, [self._sighting(read, watch.rx_gain_db) for read in reads]))

    def _put(self, item: Batch | Exception) -> None:
        while True:
            try:
                return self._batches.put(item, timeout=_POLL_S)
            except queue.Full:
                if self._stopping.is_set():
                    return None

    def _sighting(self, read: Read, gain_db: float) -> Sighting:
        soapy = self._config.radio.driver == "soapy"
        full_scale_dbm = self._config.soapy.rx_full_scale_dbm * soapy - gain_db
        apart_hz = [abs(channel_hz - read.frequency_hz) for channel_hz in self._channels_hz]
        return Sighting(
            Label(bytes.fromhex(read.epc), read.pc, bytes.fromhex(read.tid or "")),
            read.time_s,
            1 + apart_hz.index(min(apart_hz)),
            (read.rssi_dbfs + full_scale_dbm).tolist(),
            (-read.phase_rad).tolist(),
            -2 * read.velocity_m_per_s * read.frequency_hz / LIGHT_M_PER_S,
        )
