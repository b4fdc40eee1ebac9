"""`Watch`: read the stock tags in range over and over, and look for new ones in between."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from time import perf_counter
from typing import Self

import numpy as np

from dsp.gen2.collisions import Rn16
from dsp.gen2.detection import read_single
from hw_configs import Config, load_config, override
from reader.core.errors import InputError
from reader.gen2.inventory.interrogator import Interrogator
from reader.gen2.inventory.masks import Frames, MaskSearch
from reader.gen2.inventory.playback import Playback
from reader.gen2.inventory.result import FoundTag, Inventory
from reader.gen2.inventory.settings import beams, script_link, search_links, with_stock_tags
from reader.gen2.watch.phase import PhaseTracker, Read
from reader.gen2.watch.schedule import Group, Schedule, Watched
from reader.radios.contract import Radio
from reader.radios.metered import MeteredRadio
from reader.radios.open import open_radio

# Between searches for new tags. On a board, each interrupts the carrier twice.
_STREAM_SEARCH_S, _BOARD_SEARCH_S = 0.25, 1.0
_WEAK_EVERY = 4  # searches, of which one tries the slow links too
_SEARCH_FRAME_S = 0.04  # while tags are watched, since it is a gap in their reads
_STEER_AGAIN_S = 0.3
_STEERED_AT_ONCE, _SOUNDINGS = 4, 3
_GONE_S = 1.5  # of silence, after which a tag is left to the search
_FADED = 0.4  # of the amplitude that a tag has had under its beam
_OTHER_CLOCK = 0.03  # a reply this far from a tag's link frequency is another label's
_MOST_REMEMBERED = 4096  # tags that have left, whose displacement goes on if they return


class Watch:
    """A stream of reads of stock tags. Use it in a `with` block, which silences the radio.

    Args:
        config: A `Config`, a profile's name or a TOML file.
        uri, seed, radio: As for `Reader`.
        mask: Read only the EPCs that begin with these hexadecimal digits. It sets `gen2.mask`.
        tid: Read TIDs, and tell labels with one EPC apart. It sets `gen2.tid`.

    Attributes:
        tags: What the search has found and has not left, by EPC or EPC/TID.
        inventory_s: The air time of the opening inventory, which comes before the first read.
        processing_s: The reader's own time since then, without the radio's or the simulator's.
    """

    def __init__(
        self,
        config: Config | str | Path = "sim-gen2",
        *,
        uri: str | None = None,
        seed: int = 0,
        radio: Radio | None = None,
        mask: str = "",
        tid: bool = False,
    ) -> None:
        try:
            config = config if isinstance(config, Config) else load_config(config)
            changes = {"gen2.mask": mask or config.gen2.mask, "gen2.tid": tid or config.gen2.tid}
            self.config = config = override(with_stock_tags(config), changes)
            search_links(config)  # refuse an impossible link before a radio is touched
        except BaseException:
            if radio:
                radio.close()
            raise
        self.radio = radio or open_radio(config, uri, seed)
        self._metered = MeteredRadio(self.radio)
        self._interrogator = Interrogator(config, self._metered)
        self._found = Inventory()
        self.tags: dict[str, FoundTag] = self._found.tags
        self._schedule = Schedule(config, self._interrogator)
        self._trackers: dict[str, PhaseTracker] = {}
        self.inventory_s = self.processing_s = 0.0
        self._start_s, self._stopped = math.nan, False
        self._frames = self._run()

    @property
    def air_time_s(self) -> float:
        """The radio's time since the opening inventory ended, gaps included."""
        return 0.0 if math.isnan(self._start_s) else self._interrogator.now_s - self._start_s

    @property
    def rx_gain_db(self) -> float:
        """The receive gain of the latest reads. A board may choose its own."""
        return self._interrogator.rx_gain_db

    @property
    def faults(self) -> Counter[str]:
        """Counts by name."""
        return self._interrogator.faults

    def batches(self, seconds: float | None = None) -> Iterator[list[Read]]:
        """Yield each frame's reads, for `seconds` more air time or without end.

        A frame lasts about a tenth of a second at most. One that belongs to a search has no reads.
        """
        if seconds is not None and not seconds > 0:
            raise InputError(f"A watch must last more than 0 seconds, not {seconds}.")
        until_s = self.air_time_s + (math.inf if seconds is None else seconds)
        while self.air_time_s < until_s and not self._stopped:
            self._metered.waited_s, began_s = 0.0, perf_counter()
            try:
                reads = next(self._frames)
            except BaseException:
                self.close()
                raise
            self._metered.collect()
            if self.air_time_s:
                self.processing_s += perf_counter() - began_s - self._metered.waited_s
            yield reads
        if self._stopped:
            self.close()

    def reads(self, seconds: float | None = None) -> Iterator[Read]:
        """Yield the reads one by one, in order of time."""
        return chain.from_iterable(self.batches(seconds))

    def stop(self) -> None:
        """Have the iterator end and close the radio after the frame at hand. Any thread may."""
        self._stopped = True

    def close(self) -> None:
        """Silence the radio and let go of it."""
        self._stopped = True
        self.radio.close()

    def __iter__(self) -> Iterator[Read]:
        return self.reads()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self) -> Iterator[list[Read]]:
        config, interrogator = self.config, self._interrogator
        interrogator.start(next(beams(config)), script_link(config))
        search = MaskSearch(config, interrogator, self._found)
        for _ in chain(search.run(quiet=config.radio.antennas), self._review(search)):
            yield []
        self._start_s = interrogator.now_s
        self.inventory_s = self._start_s - interrogator.began_s
        interrogator.frame_s = min(interrogator.frame_s, _SEARCH_FRAME_S)
        for _ in self._searches(search):
            if not self._schedule.tags:
                yield []
            for _ in self._review(search):
                yield []
            if self._schedule.tags:
                frame = self._schedule.next_frame()
                playback = interrogator.repeat(frame.script)
                reads = [read for group in frame.groups for read in self._read(playback, group)]
                yield sorted(reads, key=lambda read: read.time_s)

    def _searches(self, search: MaskSearch) -> Frames:
        """Play one frame of a search for new tags whenever one is due or under way."""
        interrogator, count = self._interrogator, 0
        while True:
            pause_s = _STREAM_SEARCH_S if interrogator.abilities.streaming else _BOARD_SEARCH_S
            due_s = interrogator.now_s + pause_s
            while self._schedule.tags and interrogator.now_s < due_s:
                yield
            count += 1
            yield from search.look(weak=count % _WEAK_EVERY == 0, by_tid=count % 3 == 0)

    def _review(self, search: MaskSearch) -> Frames:
        """Take in the tags that were found, let go of those that left, and steer at faded ones."""
        schedule, now_s = self._schedule, self._interrogator.now_s
        # A long schedule comes round to a tag less often.
        patience_s = _GONE_S * math.ceil(max(len(schedule.tags), 1) / 12)
        for gone in [
            tag for tag in schedule.tags if tag.faded and now_s - tag.heard_s > patience_s
        ]:
            schedule.tags.remove(gone)
            search.forget(gone.tag)
        watched = {tag.tag.name for tag in schedule.tags}
        for name, tag in self.tags.items():
            if name not in watched:
                self._trackers[name] = tracker = self._trackers.pop(name, None) or PhaseTracker()
                rung = schedule.links.index(tag.link)
                schedule.tags.append(Watched(tag, tracker, tag.beam, tag.beam, rung, now_s))
        while len(self._trackers) > _MOST_REMEMBERED:
            del self._trackers[next(iter(self._trackers))]
        # One antenna has no other beam to offer, so it sounds a tag only to choose its link.
        again_s = _STEER_AGAIN_S if self.config.radio.antennas > 1 else math.inf
        faded = [tag for tag in schedule.tags if tag.faded and now_s - tag.steered_s >= again_s]
        for first in range(0, len(faded), _STEERED_AT_ONCE):
            waiting = faded[first : first + _STEERED_AT_ONCE]
            for _ in range(_SOUNDINGS):
                # A tag that has been silent for long gets one try, so that it costs others little.
                waiting = [t for t in schedule.steer(waiting) if now_s - t.heard_s < _STEER_AGAIN_S]
                yield
                if not waiting:
                    break

    def _read(self, playback: Playback, group: Group) -> list[Read]:
        disturbance = playback.disturbance(group.quiet)
        if not disturbance or not (received := playback.receive(group.windows, disturbance)):
            return []
        heard: dict[Watched, list[tuple[int, Rn16]]] = {tag: [] for tag in group.tags}
        for slot, reply in enumerate(read_single(received.slots)[0]):
            if reply:
                heard[group.windows[received.windows[slot]]].append((slot, reply))
        reads, frequency_hz = [], self._interrogator.frequency_hz
        for tag, replies in heard.items():
            setting = (tag.beam.tobytes(), self._interrogator.tuning)
            found, tracker = tag.tag, tag.tracker
            for slot, reply in self._sift(tag, replies, len(received.windows) / len(heard)):
                time_s, leakage = received.times_s[slot], received.slots.leakages[slot]
                channel = tracker.update(time_s, frequency_hz, setting, reply.channel, leakage)
                if channel is not None:
                    tag.heard_s = time_s
                    reads.append(
                        Read(
                            found.epc, found.tid, found.pc, time_s - self._start_s, frequency_hz,
                            channel, tracker.displacement_m, tracker.velocity_m_per_s, tracker.hop,
                        )
                    )  # fmt: skip
        return reads

    def _sift(
        self, tag: Watched, replies: list[tuple[int, Rn16]], asked: float
    ) -> list[tuple[int, Rn16]]:
        """Return the replies that are clear and on the tag's own clock, and judge its beam."""
        clear = [(slot, reply) for slot, reply in replies if reply.sure]
        if clear:
            blf_hz = tag.blf_hz or float(np.median([reply.blf_hz for _, reply in clear]))
            own = [pair for pair in clear if abs(pair[1].blf_hz / blf_hz - 1) < _OTHER_CLOCK]
            tag.blf_hz, clear = own[-1][1].blf_hz if own else None, own
        strength = float(np.linalg.norm(clear[-1][1].channel)) if clear else 0.0
        tag.strength = max(tag.strength, strength)
        tag.faded = len(clear) < asked / 2 or strength < _FADED * tag.strength
        if len(replies) > asked / 3 and len(clear) < len(replies) / 2:
            self._schedule.slow_down(tag)
        else:
            sinr = 0.0 if tag.faded else min(reply.sinr for _, reply in clear)
            self._schedule.speed_up(tag, sinr)
        return clear
