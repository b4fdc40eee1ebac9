"""One link for each version of the air interface, and which of them gets the next frame.

Tags answer only the version that they were built for, and the reader need not be told which that
is. It starts with the newest. While a number is unaccounted for it tries the other now and then,
and where both have tags they take turns.
"""

from dataclasses import fields, replace
from operator import attrgetter

import numpy as np

from dsp.beacon.airtime import Frame
from dsp.beacon.interfaces import transmitter_for
from dsp.beacon.layout import Layout
from dsp.beacon.packets import senders
from dsp.channel.least_squares import Estimate
from hw_configs import Config
from reader.beacon.channel_state import ChannelState
from reader.beacon.discovery.admission import Admission
from reader.beacon.discovery.assignment import number_tags
from reader.beacon.discovery.transport import Transport
from reader.beacon.frame_log import FrameLog
from reader.beacon.planner import Planner
from reader.beacon.receiver import Receiver
from reader.beacon.uploads import UploadPolicy
from reader.core.capture import Abilities
from reader.core.plugins import Plugins
from reader.core.results import BlockResult
from reader.radios.metered import MeteredRadio
from reader.radios.replay import ReplayRadio

_FIRST_WAIT_BLOCKS, _LONGEST_WAIT_BLOCKS = 16, 256  # between tries of a version with no known tag
# Blocks in which a tag that shows in the sounding must send a packet. A disturbance can show too.
_TRIAL_BLOCKS = 8
_IDLE_BLOCKS = 100  # without a packet, after which a version counts as having no tag


class _AdmittingPlanner(Planner):
    """A planner whose frames make room for discovery, once it is given an `admission`."""

    admission: Admission | None = None

    def design(self, state: ChannelState, opening: Frame, block: int, age_blocks: float) -> Frame:
        frame = super().design(state, opening, block, age_blocks)
        return self.admission.open(frame, opening.call, state, block) if self.admission else frame


class Link:
    """The transmitter, the receiver and the planner of one air interface."""

    def __init__(
        self, config: Config, layout: Layout, abilities: Abilities, plugins: Plugins,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        one_pilot = config.scheme.estimator == "single-pilot"
        self.version, self.tags = layout.version, layout.tags
        self.transmitter = transmitter_for(layout, config.radio.power, one_pilot=one_pilot)
        self.receiver = Receiver(config, self.transmitter, plugins)
        self.planner = _AdmittingPlanner(config, layout, abilities, plugins, rng)
        self.uploads = UploadPolicy(config, layout, abilities)
        self.last_sent = -1  # the block in which it last got a frame
        self.awaited = False  # that frame has not been read yet
        self.idle_blocks = _IDLE_BLOCKS  # of its own, since its last packet
        self.trial_blocks = _TRIAL_BLOCKS  # that are left
        self.wait_blocks = _FIRST_WAIT_BLOCKS


class Links:
    """Chooses among `links`, of which the first gets the first frame."""

    def __init__(self, links: list[Link], names: list[str] | None = None) -> None:
        self.names = names or []  # of the tags, by number; the list changes when a tag joins
        self._links = {link.version: link for link in links}
        self._owners = [0] * links[0].tags  # the version of each tag's last packet, or 0

    def of(self, frame: Frame) -> Link:
        """Return the link that a frame belongs to."""
        return self._links[frame.call.version]

    def interrupt(self) -> None:
        """Note that the tags went on sending while the reader did not listen."""
        for link in self._links.values():
            link.receiver.interrupt()

    def retune(self) -> None:
        """Forget the channels and the disturbance."""
        for link in self._links.values():
            link.receiver.reset()

    def next(self, block: int) -> Link:
        """Return the link that should get the frame that is designed in this block."""
        links = sorted(self._links.values(), key=attrgetter("last_sent"))
        if len(links) == 1:
            return links[0]
        due = list(filter(self._serves, links))
        if not due:
            # Until a frame has been read, another of its kind would only hold up the other kind.
            return next((link for link in links if not link.awaited), links[0])
        if self._owners.count(due[0].version) == due[0].tags:
            return due[0]
        others = [link for link in links if link not in due]
        present = due[0].receiver.state.present.tolist()
        unknown = not all(owner or seen for owner, seen in zip(self._owners, present, strict=True))
        for link in others:
            missing = unknown or link.version in self._owners
            if missing and block - link.last_sent > link.wait_blocks:
                return link
        return due[0]

    def note_sent(self, frame: Frame, block: int) -> None:
        """Note that a frame went to the radio."""
        link = self.of(frame)
        if block - link.last_sent > link.wait_blocks:
            link.wait_blocks = min(2 * link.wait_blocks, _LONGEST_WAIT_BLOCKS)
            link.trial_blocks = _TRIAL_BLOCKS
        link.last_sent, link.awaited = block, True
        link.planner.note_sent(frame)
        if link.planner.admission:
            link.planner.admission.note_sent(frame, block)

    def note(self, link: Link, result: BlockResult) -> None:
        """Take in a block of `link`, and add to it what the other link knows of its own tags."""
        if link.planner.admission:
            link.planner.admission.note(result)
        if len(self._links) == 1:
            return
        link.awaited, link.idle_blocks = False, 0 if result.packets else link.idle_blocks + 1
        link.trial_blocks -= bool(result.turns) and link.trial_blocks > 0
        if self._owners.count(link.version) == link.tags:
            return
        heard = senders(result.packets)
        if any(self._owners[tag] != link.version for tag in heard):
            self._owners = [link.version if k in heard else v for k, v in enumerate(self._owners)]
            for other in self._links.values():
                other.receiver.state.foreign = ~np.isin(self._owners, (0, other.version))
        for other in self._links.values():
            other_state = other.receiver.state
            merges = other is not link and other.version in self._owners and other_state.known
            if merges and result.estimate:
                theirs = np.array(self._owners) == other.version
                result.present = np.where(theirs, other_state.present, link.receiver.state.present)
                result.estimate = _merged(result.estimate, other_state.estimate, theirs)

    def _serves(self, link: Link) -> bool:
        state, admission = link.receiver.state, link.planner.admission
        if admission and admission.busy:
            return True
        believed = link.idle_blocks < _IDLE_BLOCKS or link.trial_blocks > 0
        return state.known and believed and any(state.present.tolist())


def open_links(
    config: Config, layouts: list[Layout], radio: MeteredRadio, log: FrameLog, plugins: Plugins,
    rng: np.random.Generator,
) -> Links:  # fmt: skip
    """Return a link for each layout, after discovery if the configuration asks for it."""
    links = [Link(config, one, radio.abilities, plugins, rng) for one in layouts]
    names = list(config.tags.names) or [str(tag) for tag in range(config.tags.count)]
    if not config.tags.discover:
        return Links(links, names)
    if isinstance(radio.source, ReplayRadio):
        recording = radio.source.recording
        relabelled = config.tags.names != recording.config.tags.names
        return Links(links, names if relabelled else list(recording.names))

    transport = Transport(config, layouts[0].block_samples, radio)
    roster = number_tags(config, layouts, transport)
    links.sort(key=lambda link: link.version not in roster.versions)
    for link in links:
        if link.version in roster.versions:
            link.wait_blocks = 1  # its tags are known to be there
    transport.hand_over(links[0].transmitter, links[0].planner.opening(0))
    # A frame that stays on the air for good must not be one with a survey in it.
    cyclic = not radio.abilities.streaming
    if not cyclic or config.board.upload != "once":
        for link in links:
            if link.version > 1:
                link.planner.admission = Admission(
                    roster, link.transmitter.layout, config.radio.power, cyclic=cyclic
                )
    return Links(links, roster.names)


def _merged(ours: Estimate, theirs: Estimate, taken: np.ndarray) -> Estimate:
    """Return `ours`, with the tags `taken`, (M,), from `theirs`."""
    changes = {}
    for name in {field.name for field in fields(ours)} - {"ambient", "noise_variance"}:
        changes[name] = getattr(ours, name).copy()
        changes[name][taken] = getattr(theirs, name)[taken]
    return replace(ours, **changes)
