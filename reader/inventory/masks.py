"""An inventory with no ACK, and so with no deadline: tags say only whether they match a mask.

SL picks the tags that a question is for, less those already found. For each bit, one Select sorts
them into A and B of session 0, and a Query to each side shows who is there. Every frame sets all
the flags that it uses, so the carrier may drop between frames.
"""

from collections.abc import Iterator, Sequence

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
from reader.inventory.settings import beams, search_links
from reader.inventory.tree import Question

_SL = 4
_LONGEST_MASK = 255
# A frame is closed at about this length. A board captures twice that, within a region's dwell.
_STREAM_SCRIPT_S, _BOARD_SCRIPT_S = 0.1, 0.05
_MUTING_TARIS = 330  # to allow for silencing one tag
_CONFIRMATIONS = 2
_MOST_FRUITLESS_BEAMS = 6
_ATTEMPTS = 3  # at a frame's worth of questions, where samples are lost
_ANSWERS = {(True, False): "1", (False, True): "0", (True, True): tree.BOTH}

# A prefix of the bank, and either a bit to sort its tags by or None to hear them all.
_Probe = tuple[str, int | None]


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
        enough = self._config.gen2.quiet_sweeps * self._config.radio.antennas
        silent = fruitless = 0
        for beam in beams(self._config):
            prefixes, rung = self._roll_call(beam)
            if rung is None:
                silent += 1
            else:
                # A tag that the last search failed on may need a sturdier link than it seems to.
                link = self._links[min(rung + fruitless // 2, len(self._links) - 1)]
                known = len(self._banks)
                self._search(prefixes, link, beam)
                silent, fruitless = 0, 0 if len(self._banks) > known else fruitless + 1
            self._result.complete = silent >= enough
            if self._result.complete or fruitless >= _MOST_FRUITLESS_BEAMS:
                return

    def _roll_call(self, beam: Complex) -> tuple[list[str], int | None]:
        """Return the prefixes where a new tag may be, and the first link that hears one clearly."""
        prefixes, rungs = [], []
        for prefix in self._parts(""):
            for _ in range(_ATTEMPTS):
                slots = self._call(prefix, beam)
                if all(slots):
                    break
            if any(slot is None or slot.occupied for slot in slots):
                prefixes.append(prefix)
                clear = [k for k, slot in enumerate(slots) if slot is None or slot.rank]
                rungs.append(clear[0] if clear else len(slots) - 1)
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

    def _search(self, prefixes: list[str], link: LinkSettings, beam: Complex) -> None:
        def ask(questions: list[Question]) -> list[str]:
            probes = [(prefix, bit) for prefix, pointers in questions for bit in pointers]
            answers = (_answer(*slots) for slots in self._probe(probes, link, beam))
            return ["".join(next(answers) for _ in pointers) for _, pointers in questions]

        banks = [bank for bank in tree.search(prefixes, ask) if bank not in self._banks]
        # The CRC holds. That a tag answers to the whole mask leaves no doubt.
        heard = list(self._probe([(bank, None) for bank in banks], link, beam))
        for bank, slots in zip(banks, heard, strict=True):
            replies = [found[0] for slot in slots if slot and (found := separate_replies(slot))]
            if len(replies) == _CONFIRMATIONS:
                self._banks.append(bank)
                epc, pc = as_hex(bank[32:]), int(bank[16:32], 2)
                for reply in replies:
                    self._result.add(Sighting(epc, pc, reply.channel, beam, reply.blf_hz))

    def _probe(
        self, probes: Sequence[_Probe], link: LinkSettings, beam: Complex
    ) -> Iterator[list[Slot | None]]:
        """Yield two slots for each probe: those of 1 and of 0, or two of all its tags."""
        while probes:
            script, windows, chosen = self._air.script(link, beam), list[list[int]](), None
            quiet = script.quiet()
            for prefix, bit in probes:
                if prefix != chosen:
                    self._choose(script, chosen := prefix)
                script.send(Select(target=0, pointer=bit or 0, mask="" if bit is None else "1"))
                windows.append([script.query(), script.query(target=int(bit is not None))])
                if script.duration_s > self._script_s and len(windows) >= 2:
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
