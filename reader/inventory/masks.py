"""An inventory with no ACK, and so with no deadline: tags say only whether they match a mask.

SL picks the tags that a question is for, less those already found. For each bit, one Select sorts
them into A and B of session 0, and a Query to each side shows who is there. Every frame sets all
the flags that it uses, so the carrier may drop between frames.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from dsp.arrays import Complex
from dsp.gen2.bits import as_hex
from dsp.gen2.collisions import separate_replies
from dsp.gen2.commands import Select
from dsp.gen2.link import LinkSettings
from dsp.gen2.script import Script
from dsp.gen2.slots import Slot
from hw_configs import Config
from reader.inventory import tree
from reader.inventory.air import Air
from reader.inventory.result import Inventory, Sighting
from reader.inventory.settings import beams, quiet_beams, search_links
from reader.inventory.tree import Question

_SL = 4
_LONGEST_MASK = 255
# A frame is closed at about this length. A board captures twice that, within a region's dwell.
_STREAM_SCRIPT_S, _BOARD_SCRIPT_S = 0.1, 0.05
_MUTING_TARIS = 330  # to allow for silencing one tag
_MOST_FRUITLESS_BEAMS = 6
_ATTEMPTS = 3  # at a roll call, where samples are lost
_ANSWERS = {(True, False): "1", (False, True): "0", (True, True): tree.BOTH}


class _Probe(NamedTuple):
    """Sorts the tags whose bank starts with `prefix` by whether they hold `mask` at `pointer`."""

    prefix: str
    pointer: int = 0
    mask: str = ""


def select_mask(script: Script, mask: str, pointer: int = 0, *, within: bool = False) -> None:
    """Assert SL of the tags whose EPC bank holds `mask`; if `within`, only where it was before."""
    for first in range(0, max(len(mask), 1), _LONGEST_MASK):
        action = 2 if first or within else 0
        script.send(
            Select(_SL, action, pointer=pointer + first, mask=mask[first : first + _LONGEST_MASK])
        )


class MaskInventory:
    """Searches under one beam after another, until nobody is left to answer."""

    def __init__(self, config: Config, air: Air, result: Inventory) -> None:
        self._config, self._air, self._result = config, air, result
        self._links = search_links(config)
        self._script_s = _STREAM_SCRIPT_S if air.abilities.streaming else _BOARD_SCRIPT_S
        self._most_muted = self._script_s / (_MUTING_TARIS * self._links[0].tari_s)
        self._banks: list[str] = []  # of the tags found

    def run(self) -> None:
        """Fill the result."""
        enough = quiet_beams(self._config)
        silent = fruitless = 0
        for beam in beams(self._config):
            prefixes, rung = self._roll_call(beam)
            if rung is None:
                silent += 1
            else:
                # A tag that the last search failed on may need a sturdier link than it seems to.
                known = len(self._banks)
                self._search(prefixes, rung + fruitless // 2, beam)
                silent, fruitless = 0, 0 if len(self._banks) > known else fruitless + 1
            self._result.complete = silent >= enough
            if self._result.complete or fruitless >= _MOST_FRUITLESS_BEAMS:
                return

    def _roll_call(self, beam: Complex) -> tuple[list[str], int | None]:
        """Return the prefixes where a new tag may be, and the first link that hears one."""
        prefixes, rungs = [], []
        for prefix in self._parts(""):
            for _ in range(_ATTEMPTS):
                slots = self._call(prefix, beam)
                if all(slots):
                    break
            heard = [k for k, slot in enumerate(slots) if slot is None or slot.occupied]
            if heard:
                prefixes.append(prefix)
                rungs.append(heard[0])
        return prefixes, min(rungs, default=None)

    def _parts(self, prefix: str) -> list[str]:
        """Divide the bank so that no frame has too many found tags to silence."""
        if sum(bank.startswith(prefix) for bank in self._banks) <= self._most_muted:
            return [prefix]
        return self._parts(prefix + "0") + self._parts(prefix + "1")

    def _call(self, prefix: str, beam: Complex) -> list[Slot | None]:
        script, windows = self._air.script(self._links[0], beam), []
        self._choose(script, prefix)
        script.send(Select(target=0, pointer=0))
        for link in self._links:
            script.use(link)
            windows.append((script.quiet(), script.query()))
        self._result.probes += len(windows)
        playback = self._air.play(script)
        return [playback.slot(query, playback.background(quiet)) for quiet, query in windows]

    def _search(self, prefixes: list[str], rung: int, beam: Complex) -> None:
        def ask(questions: list[Question]) -> list[str]:
            links = [self._link(rung + question.silences) for question in questions]
            answers = {}
            for link in dict.fromkeys(links):
                mine = [q for q, wanted in zip(questions, links, strict=True) if wanted == link]
                probes = [_Probe(q.prefix, pointer, "1") for q in mine for pointer in q.pointers]
                answers[link] = (_answer(*slots) for slots in self._probe(probes, link, beam))
            return [
                "".join(islice(answers[link], len(question.pointers)))
                for question, link in zip(questions, links, strict=True)
            ]

        patterns = [self._guess(prefix, self._link(rung), beam) for prefix in prefixes]
        banks = [bank for bank in tree.search(patterns, ask) if bank not in self._banks]
        for link in (self._link(rung), self._links[-1]):
            banks = self._confirm(banks, link, beam)

    def _link(self, rung: int) -> LinkSettings:
        return self._links[min(rung, len(self._links) - 1)]

    def _guess(self, prefix: str, link: LinkSettings, beam: Complex) -> str:
        """Return a pattern with the words that all new tags share with most of those found."""
        if not self._banks or len(prefix) > 16:
            return prefix
        length = Counter(map(len, self._banks)).most_common(1)[0][0]
        alike = [bank for bank in self._banks if len(bank) == length]
        probes = [
            _Probe(prefix, k, Counter(bank[k : k + 16] for bank in alike).most_common(1)[0][0])
            for k in range(16, length, 16)
        ]
        words = [
            probe.mask if _answer(*slots) == "1" else tree.UNKNOWN * 16
            for probe, slots in zip(probes, self._probe(probes, link, beam), strict=True)
        ]
        # Without the PC, even the length is open.
        return (
            prefix if tree.UNKNOWN in words[0] else prefix.ljust(16, tree.UNKNOWN) + "".join(words)
        )

    def _confirm(self, banks: list[str], link: LinkSettings, beam: Complex) -> list[str]:
        """Accept the banks to whose whole mask a tag answers twice, and return the others."""
        heard, doubtful = list(self._probe(list(map(_Probe, banks)), link, beam)), []
        for bank, slots in zip(banks, heard, strict=True):
            replies = [found[0] for slot in slots if slot and (found := separate_replies(slot))]
            if len(replies) < len(slots):
                doubtful.append(bank)
                continue
            self._banks.append(bank)
            epc, pc = as_hex(bank[32:]), int(bank[16:32], 2)
            for reply in replies:
                self._result.add(Sighting(epc, pc, reply.channel, beam, reply.blf_hz))
        return doubtful

    def _probe(
        self, probes: Sequence[_Probe], link: LinkSettings, beam: Complex
    ) -> Iterator[list[Slot | None]]:
        """Yield the slots of each probe's matching and other tags. With no mask, both have all."""
        while probes:
            script, windows = self._air.script(self._links[0], beam), list[list[int]]()
            script.use(link)
            quiet, chosen = script.quiet(), None
            for prefix, pointer, mask in probes:
                if prefix != chosen:
                    script.use(self._links[0])
                    self._choose(script, chosen := prefix)
                    script.use(link)
                script.send(Select(target=0, pointer=pointer, mask=mask))
                windows.append([script.query(), script.query(target=int(bool(mask)))])
                if script.duration_s > self._script_s and len(windows) >= 3:
                    break
            self._result.probes += 2 * len(windows)
            playback = self._air.play(script)
            background = playback.background(quiet)
            for pair in windows:
                yield [playback.slot(window, background) for window in pair]
            probes = probes[len(windows) :]

    def _choose(self, script: Script, prefix: str) -> None:
        select_mask(script, prefix)
        for bank in self._banks:
            if bank.startswith(prefix):
                script.send(Select(_SL, action=5, pointer=0, mask=bank[:_LONGEST_MASK]))


def _answer(ones: Slot | None, zeros: Slot | None) -> str:
    if ones is None or zeros is None:
        return tree.UNKNOWN
    return _ANSWERS.get((ones.occupied, zeros.occupied), tree.UNKNOWN)
