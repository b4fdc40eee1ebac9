"""The closed loop for stock tags: two frames to a block, one to sound and one to read."""

import math
from itertools import cycle

import numpy as np

from dsp.arrays import Complex, Integers
from dsp.channel.estimator import Estimate
from dsp.gen2.bits import bytes_text, number_text
from dsp.gen2.collisions import Rn16, separate_replies
from dsp.gen2.sounding import TagChannel, fit_channel, sounding_beams
from dsp.link.packets import SEQUENCE_MODULUS, Packet
from hw_configs import Config
from reader.errors import InputError
from reader.inventory.air import Air
from reader.inventory.census import find_tags
from reader.inventory.settings import beams, script_link
from reader.loop.plugins import Plugins
from reader.loop.results import BlockResult, Fault, TurnResult
from reader.radios.contract import Radio, peak
from reader.stock.design import Designer
from reader.stock.replies import read_group

_PC_BIT, _EPC_BIT = 16, 32
_SHOWN_CHIPS = 128


class StockLoop:
    """Select and Query each tag -> u and v -> f -> one Query for all -> G -> RN16s.

    Tags beyond `gen2.group_tags` take turns, one group to a block. A packet is an RN16 that was
    clear enough to be trusted; no CRC vouches for it. Nothing here draws random numbers.
    """

    def __init__(
        self, config: Config, radio: Radio, plugins: Plugins, rng: np.random.Generator
    ) -> None:
        if plugins.estimator is not None:
            raise InputError("An estimator of your own needs pilot slots, which stock tags lack.")
        self._config, self._link = config, script_link(config, "miller2")
        self._air, self._sweep = Air(config, radio), beams(config)
        self._air.start(next(self._sweep), self._link)
        self.names = list(dict.fromkeys(config.gen2.epcs))
        # For each tag, a beam that is thought to power it.
        self._beams = [next(self._sweep) for _ in self.names] or self._take_inventory()
        count = len(self.names)
        groups = math.ceil(count / (config.gen2.group_tags or config.radio.antennas))
        self._groups = cycle(np.array_split(np.arange(count), groups))
        self._designer = Designer(config, plugins, count)
        self._channels: dict[int, TagChannel] = {}  # of the tags that answered when last sounded
        self._sequences = [0] * count
        self._index = -1

    def step(self) -> BlockResult:
        """Sound one group, and read it under the f that the sounding gives."""
        self._index += 1
        self._air.faults.clear()
        self._air.began_s = math.nan
        result = BlockResult(self._index, 0.0, 0.0, np.zeros(len(self.names), int))
        group = next(self._groups)
        tags, noise = self._sound(group, result)
        if len(tags):
            self._read(tags, noise, result)
        result.faults += map(Fault, self._air.faults)
        result.time_s, result.duration_s = self._air.began_s, self._air.now_s - self._air.began_s
        return result

    def _take_inventory(self) -> list[Complex]:
        found = find_tags(self._config, self._air).tags
        if not found:
            raise InputError(
                "No Gen2 tag answered. Bring the tags nearer or raise radio.power_dbm, "
                "and check with `mimo-reader inventory`."
            )
        self.names = sorted(found)
        return [found[epc].beam for epc in self.names]

    def _sound(self, group: Integers, result: BlockResult) -> tuple[Integers, float]:
        """Return the tags of `group` whose channels are now known, and the noise over a chip."""
        script = self._air.script(self._link, self._beams[group[0]])
        quiet, plans = script.quiet(), []
        for tag in group.tolist():
            if plans:
                script.steer(self._beams[tag], wake=True)
            # The length comes first, or a longer EPC that begins alike would answer too.
            script.call(number_text(len(self._mask(tag)) // 16, 5), _PC_BIT)
            script.call(self._mask(tag), _EPC_BIT, within=True)
            precoders, windows = sounding_beams(self._beams[tag]), []
            for precoder in precoders:
                script.steer(precoder, wake=False)
                windows.append(script.query())
            plans.append((tag, precoders, windows))
        playback = self._air.play(script)
        if (background := playback.background(quiet)) is None:
            result.dropped = True
            return group[:0], math.nan
        sounded, silent = [], False
        for tag, precoders, windows in plans:
            slots = [slot for window in windows if (slot := playback.slot(window, background))]
            # A loss of samples among a tag's slots breaks their common phase.
            if len(slots) < len(windows) or len({playback.origins_s[w] for w in windows}) > 1:
                continue
            replies = [found[0] for found in map(separate_replies, slots) if found]
            if len(replies) == len(slots):
                self._channels[tag] = channel = fit_channel(precoders, slots, replies)
                self._beams[tag] = abs(self._beams[tag]) * np.exp(-1j * np.angle(channel.forward))
                sounded.append(tag)
            else:
                self._channels.pop(tag, None)
                self._beams[tag], silent = next(self._sweep), True
        result.faults += [Fault.SILENT_TAG] * silent
        result.present = np.isin(np.arange(len(self.names)), list(self._channels))
        result.estimate = self._estimate(background.noise * background.chip * background.step)
        result.leakage_dbfs = 20 * math.log10(max(abs(background.leakage).max(), 1e-15))
        return np.array(sounded, int), background.noise

    def _read(self, tags: Integers, noise: float, result: BlockResult) -> None:
        channels = [self._channels[tag] for tag in tags.tolist()]
        precoder = self._designer.precoder(tags, channels, noise)
        script = self._air.script(self._link, precoder)
        script.dismiss()
        for tag in tags.tolist():
            script.invite(self._mask(tag), _EPC_BIT)
        quiet = script.quiet()
        windows = [script.query() for _ in range(self._config.gen2.queries_per_block)]
        playback = self._air.play(script)
        if (background := playback.background(quiet)) is None:
            result.dropped = True
            return
        reception = self._designer.reception(channels, precoder, background)
        heard: list[list[Rn16]] = [[] for _ in channels]
        for window in windows:
            intact = playback.origins_s[window] == playback.origins_s[quiet]
            slot = playback.slot(window, background) if intact else None
            replies = read_group(slot, channels, reception) if slot else {}
            for position, reply in replies.items():
                heard[position].append(reply)
            self._count(tags, replies, result)
        if not self._air.faults:
            incident = abs(np.array([channel.forward for channel in channels]) @ precoder)
            self._designer.note(tags, incident, np.array([not replies for replies in heard]))

        symbols = np.full((len(tags), _SHOWN_CHIPS), np.nan, complex)
        for row, of_tag in zip(symbols, heard, strict=True):
            levels = of_tag[0].levels[:_SHOWN_CHIPS] if of_tag else []
            row[: len(levels)] = levels
        rates_bps = np.array([c.blf_hz for c in channels]) / self._link.code.cycles
        measured = [
            1 / np.mean([1 / r.sinr for r in of_tag]) if of_tag else np.nan for of_tag in heard
        ]
        result.samples = playback.samples
        result.turns.append(
            TurnResult(
                tags, precoder, reception.detector, rates_bps, reception.sinr, np.array(measured),
                symbols, 0, playback.samples.shape[1],
            )
        )  # fmt: skip
        result.precoder_age_blocks, result.frame_changed = 0, True
        result.headroom_db = -20 * math.log10(max(peak(playback.samples), 1e-15))

    def _count(self, tags: Integers, replies: dict[int, Rn16], result: BlockResult) -> None:
        """Number the Queries that each tag was asked, so that unanswered ones show as missed."""
        for position, tag in enumerate(tags.tolist()):
            sequence = self._sequences[tag]
            self._sequences[tag] = (sequence + 1) % SEQUENCE_MODULUS
            if (reply := replies.get(position)) and reply.sure:
                result.packets.append(Packet(tag, sequence, reply.value.to_bytes(2)))
            elif reply:
                result.packets_failed[tag] += 1

    def _mask(self, tag: int) -> str:
        return bytes_text(bytes.fromhex(self.names[tag]))

    def _estimate(self, noise_variance: float) -> Estimate | None:
        """Every tag's latest sounding, for a whole step. An absent tag has zeros."""
        if not self._channels:
            return None
        count, antennas = len(self.names), self._config.radio.antennas
        backward, forward = np.zeros((2, count, antennas), complex)
        matrices, errors = np.zeros((count, antennas, antennas), complex), np.zeros(count)
        for tag, channel in self._channels.items():
            backward[tag], forward[tag] = (
                math.sqrt(2) * channel.backward,
                math.sqrt(2) * channel.forward,
            )
            matrices[tag], errors[tag] = 2 * channel.matrix, 4 * channel.error_variance
        return Estimate(
            backward, forward, channel.ambient, matrices, np.full(antennas, noise_variance), errors,
            errors * (2 * antennas - 1) / antennas**2,
        )  # fmt: skip
