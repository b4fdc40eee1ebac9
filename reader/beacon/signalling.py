"""On which beam the next frame's beacon goes, and what it must say in air interface 2."""

import numpy as np

from dsp.beacon.air2.messages import PLAN_IDS
from dsp.beacon.air2.open_frame import OpenFrame
from dsp.beacon.airtime import Frame
from dsp.beacon.beacon_reach import rate_beams
from dsp.beacon.layout import Layout
from dsp.beacon.messages import Call, Turn
from dsp.channel.pilots import orthogonal_pilots
from reader.beacon.channel_state import LEAKAGE_LIMIT, ChannelState
from reader.core.capture import Abilities

_SETUP_FRAMES = 16  # between long calls while a tag is absent; the first ones come sooner
_CYCLIC_SETUP_BLOCKS = 150  # the same where each long call costs two gaps in the carrier
_CHIRPS, _GOLDEN = 24, 0.618034  # trial beams; the golden ratio spreads them evenly
_PLAN_FRAMES = 64  # after which a plan is sent again, in case that a tag has lost it
# Of the best beam's power at its weakest tag. A beam that keeps so much serves as well.
_GOOD_ENOUGH, _GOOD_FOR_SEARCH = 0.5, 0.05


class Signalling:
    """Keeps track of which setup and which plan the tags hold.

    Attributes:
        held: The turns of the plan that the tags should hold, if the next frame may rely on it.
    """

    def __init__(self, layout: Layout, abilities: Abilities, power: float) -> None:
        self._cyclic, self._immediate = not abilities.streaming, abilities.immediate
        self.held: tuple[Turn, ...] = ()
        self._plan_id = self._plan_age = 0
        self._scale: int | None = None  # of the last setup that was sent
        self._setup_age, self._setup_wait, self._absent = 0, 1, True
        self._nobody = True
        antennas = layout.antennas
        alone = min(power, 1.0) ** 0.5 * np.eye(antennas)
        together = orthogonal_pilots(antennas, antennas, min(power, antennas)).T
        # Quadratic phases give beams that are unlike those, and as strong.
        chirps = np.exp(
            2j * np.pi * _GOLDEN * np.outer(range(1, _CHIRPS + 1), np.arange(antennas) ** 2)
        )
        kinds = [alone, together, together[0] * chirps][: 1 if antennas == 1 else 3]
        self._beams = np.ascontiguousarray(np.vstack(kinds), complex)
        self._version = layout.version
        self._beam, self._searches = 0, 0
        self._scales, self._reach = np.ones((2, len(self._beams)))

    @property
    def _searching(self) -> bool:
        # A repeating frame can search at no cost while it serves nobody, or has no long call.
        free = self._cyclic and (self._nobody or self._version == 1)
        return self._absent and (free or self._setup_age >= self._setup_wait)

    def opening(self, call: Call, pilot_gain: float) -> Frame:
        """Return a frame with this call that announces a new plan."""
        if self._version > 1:
            with_setup = self._searching or call.slot_scale != self._scale
            call = call._replace(with_setup=with_setup, plan_id=(self._plan_id + 1) % PLAN_IDS)
        beam = self._beams[self._beam] * min(1.0, self._scales.item(self._beam) / pilot_gain)
        return Frame(call, pilot_gain=pilot_gain, beacon=beam)

    def repeating(self, call: Call) -> Call:
        """Return the call that tells the tags to follow the plan `held`."""
        return call._replace(plan_id=self._plan_id, plan_follows=False)

    def note_sent(self, frame: Frame) -> None:
        """Note that a frame went to the radio."""
        call = frame.call
        self._setup_age += not self._cyclic
        self._plan_age += 1
        if call.with_setup or (self._version == 1 and self._searching):
            self._scale, self._setup_age = call.slot_scale, 0
            growth, most = (4, _CYCLIC_SETUP_BLOCKS) if self._cyclic else (2, _SETUP_FRAMES)
            self._setup_wait = min(growth * self._setup_wait, most)
        if call.plan_follows and self._version > 1:
            self._plan_id, self._plan_age = call.plan_id, 0
            # A frame that repeats for long must hold its plan, for a tag that missed it.
            passing = self._cyclic or self._immediate or isinstance(frame, OpenFrame)
            self.held = () if passing else frame.turns
        if self._plan_age >= _PLAN_FRAMES:
            self.held = ()

    def note_silence(self, frame: Frame) -> None:
        """Note that a tag did not use its turn in `frame`. It may have missed the plan."""
        if frame.call.plan_id == self._plan_id:
            self.held = ()

    def note_tags(self, state: ChannelState) -> None:
        """Take in the latest estimate, and choose the beacon's beam."""
        present, estimate = state.present.tolist(), state.estimate
        self._absent = not all(map(max, present, state.foreign.tolist()))
        self._nobody = not any(present)
        self._setup_age += self._cyclic  # a frame is sent once, and lasts many blocks
        if not self._absent:
            # A tag that goes missing now still holds the setup, so there is no hurry.
            self._setup_age, self._setup_wait = 0, _SETUP_FRAMES
        rate_beams(
            self._beams, estimate.ambient, estimate.forward, state.present, LEAKAGE_LIMIT,
            self._scales, self._reach,
        )  # fmt: skip
        best = max(reach := self._reach.tolist())
        if self._searching:
            # The tag that is missing may lie in a null, so each long call takes another beam.
            usable = [k for k, power in enumerate(reach) if power >= _GOOD_FOR_SEARCH * best]
            self._searches += 1
            self._beam = usable[self._searches % len(usable)]
        elif reach[self._beam] < _GOOD_ENOUGH * best:
            self._beam = reach.index(best)


def search_needs_upload(on_air: Frame, designed: Frame, state: ChannelState) -> bool:
    """Return whether a repeating frame of air interface 2 must change for the search's sake.

    A long call or an exchange of discovery stays for one capture, and then gives way to turns.
    """
    if isinstance(on_air, OpenFrame):
        return True
    if not designed.call.with_setup and not isinstance(designed, OpenFrame):
        return on_air.call.with_setup and bool(designed.turns)
    # A tag that still has a turn may only be fading, and is heard again without any help.
    served = [tag for turn in on_air.turns for tag in turn.tags]
    return not np.delete(state.present | state.foreign, served).all()
