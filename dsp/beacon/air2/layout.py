"""Where everything lies in a block of air interface 2. All lengths are in samples.

| call | pilot beam 1 | ... | pilot beam N | plan, if it is new | turn | turn | ... |

A message's length depends on its bits, so all that follows moves with the call.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import ClassVar

from dsp.arrays import Complex
from dsp.beacon.air2 import messages, pulses
from dsp.beacon.air2.messages import Setup, SoundingKind
from dsp.beacon.layout import RATE_STEPS, Layout
from dsp.beacon.messages import Call, Turn, id_bits
from dsp.channel.estimation_time import SLOT_SCALES

UNIT_RANGE_CHIPS = (0.75, 16.0)  # that a tag follows, in the chips that its detector was built for
_LEAST_UNIT = 2  # samples; a notch of fewer than 8 has no shape
_RISE_SPREAD_UNITS = 1.25  # a detector fires from 0.5 to 1.75 units after a notch's centre
# The lowest subcarrier over the highest. It is above 1 / 3, so no harmonic falls among them.
_BAND = 0.36
_FASTEST_SUBCARRIER = 1 / 8  # cycles a sample; both sidebands must pass a radio's filter
_MOST_SUBCARRIER_ANTENNAS = 8  # a window has too few bins to measure a larger covariance
_MOST_DRIFT_RAD = 1.2  # of the highest subcarrier over the sounding, on the worst clock
_MOST_SOUNDING_SHARE = 0.2  # of a block, for subcarriers; slots are shorter
_MOST_OVERHEAD_SHARE = 0.6  # of a block, for a long call, the sounding and a plan
_PLAN_DUTY = 0.5  # the share of frames that the scheduler expects to carry a plan


@dataclass(frozen=True)
class Layout2(Layout):
    """A `Layout` whose beacon has units of `beacon_chip_samples`. Build it with `following`.

    With subcarriers, a "slot" is the time of one pilot beam, and there is no ambient slot.
    """

    sounding: SoundingKind
    leased: bool = False  # tags get their numbers from discovery

    version: ClassVar[int] = 2
    steps: ClassVar[tuple[int, ...]] = tuple(sorted(range(16), key=RATE_STEPS.__getitem__))
    short_steps: ClassVar[tuple[int, ...]] = tuple(messages.SHORT_STEPS)

    @classmethod
    def following(
        cls, first: Layout, unit_samples: int, delay_samples: float, sounding: SoundingKind,
        leased: bool = False,
    ) -> "Layout2 | None":  # fmt: skip
        """Return the layout for the same block as version 1's `first`, or None if none fits.

        Where subcarriers are wanted and do not suit, tags are sounded in coded slots.
        """
        unit = max(unit_samples, _LEAST_UNIT)
        lateness = delay_samples + _RISE_SPREAD_UNITS * unit
        later = math.ceil(lateness) - math.ceil(first.lateness)
        shared = {field.name: getattr(first, field.name) for field in fields(first)}
        slots = replace(
            cls(**shared, sounding=min(sounding, SoundingKind.CODED), leased=leased),
            beacon_chip_samples=unit,
            beacon_on_beam=True,
            lateness=lateness,
            # A beam fades into the next over 2 units, about the edge between them.
            settle_samples=max(first.settle_samples, unit + first.settle_samples // 2),
            slot_lead=first.slot_lead + later,
            slot_guard=first.slot_guard + later,
        )
        choices = [slots._on_subcarriers()] if sounding == SoundingKind.SUBCARRIERS else []
        return next((one for one in [*choices, slots] if one and 0 in one.slot_scales), None)

    def _on_subcarriers(self) -> "Layout2 | None":
        shared = self.slot_samples * self.slots // self.antennas
        window = max(shared, math.ceil(2 * self._least_subcarriers / (1 - _BAND) / self._top))
        guard = 3 * self.settle_samples // 2  # the window's own taper does the rest
        layout = replace(
            self, sounding=SoundingKind.SUBCARRIERS, slot_samples=window + -window % 8,
            ambient_slots=0, slot_lead=guard // 2, slot_guard=guard,
        )  # fmt: skip
        suits = self.antennas <= _MOST_SUBCARRIER_ANTENNAS and self.lateness < window / 8
        return layout if suits else None

    @cached_property
    def on_subcarriers(self) -> bool:
        return self.sounding == SoundingKind.SUBCARRIERS

    @cached_property
    def _top(self) -> float:
        return min(_FASTEST_SUBCARRIER, 1 / (2 * self.chip_samples))

    @cached_property
    def _least_subcarriers(self) -> int:
        # Those that no tag uses show the disturbance.
        return self.tags + self.tags // 4 + 2

    @cached_property
    def slots(self) -> int:
        if self.on_subcarriers:
            return self.antennas
        return self.ambient_slots + self.tags

    @cached_property
    def call_samples(self) -> int:
        """The mean length of a short call. `shift` gives the difference from it."""
        units = pulses.EMPTY_UNITS + pulses.MEAN_UNITS_PER_BIT * messages.CALL_BITS
        return round(units * self.beacon_chip_samples)

    @cached_property
    def longest_call(self) -> int:
        intervals = (pulses.SHORTEST_UNITS + 3) * messages.LONG_CALL_BITS // 2
        return (pulses.EMPTY_UNITS + intervals) * self.beacon_chip_samples

    @cached_property
    def tail_samples(self) -> int:
        """The end of a frame, in which the carrier falls to zero so that any frame can follow."""
        return pulses.HALF_NOTCH_UNITS * self.beacon_chip_samples

    @cached_property
    def slot_scales(self) -> tuple[int, ...]:
        return tuple(scale for scale in range(len(SLOT_SCALES)) if self._allows(scale))

    def _allows(self, scale: int) -> bool:
        setup = self.setup(scale)
        overhead = self.plan_start(scale) - self.call_samples + self.longest_call
        overhead += round(self.plan_samples(1, 1) / _PLAN_DUTY) + self.turn_samples(1, 0)
        if not setup.fits or overhead > _MOST_OVERHEAD_SHARE * self.block_samples:
            return False
        if not self.on_subcarriers:
            return not scale or self.window(scale) >= self.shortest_slot
        drift_rad = 2 * math.pi * self._top * self.clock_tolerance * setup.sounding_samples
        return (
            setup.last_subcarrier >= self._least_subcarriers - 1
            and drift_rad <= _MOST_DRIFT_RAD
            and setup.sounding_samples <= _MOST_SOUNDING_SHARE * self.block_samples
        )

    def setup(self, slot_scale: int) -> Setup:
        """Return what a long call tells the tags."""
        return self._setups[slot_scale]

    @cached_property
    def _setups(self) -> list[Setup]:
        return [_setup(self, scale) for scale in range(len(SLOT_SCALES))]

    def subcarriers(self, slot_scale: int) -> tuple[int, int]:
        """Return the lowest subcarrier's cycles in a window, and how many subcarriers there are."""
        highest = int(self._top * self.window(slot_scale))
        count = min(int((1 - _BAND) * highest / 2) + 1, 128)
        return highest - 2 * (count - 1), count

    def pilot_set(self, call: Call) -> int:
        """Return which of two sets of pilot beams a frame has.

        With few antennas, a tag may lie along the phase noise under the one beam that lights it.
        """
        return call.serial % 2 if self.on_subcarriers and 1 < self.antennas < 4 else 0

    def shift(self, call: Call) -> int:
        if (shift := self._shifts.get(call)) is None:
            units = pulses.message_units(messages.encode_call(call, self.setup(call.slot_scale)))
            self._shifts[call] = shift = units * self.beacon_chip_samples - self.call_samples
        return shift

    @cached_property
    def _shifts(self) -> dict[Call, int]:
        return {}  # a call has only twelve bits that change

    @cached_property
    def unit_mixer(self) -> Complex:
        """What brings one unit of the carrier to 0 Hz."""
        return self.carrier[: self.beacon_chip_samples].conj()

    @cached_property
    def plan_costs(self) -> tuple[int, int, int]:
        """What a plan, each turn and each grant cost a block, on average over the frames."""
        unit = self.beacon_chip_samples * _PLAN_DUTY
        bit = pulses.MEAN_UNITS_PER_BIT * unit
        empty = pulses.EMPTY_UNITS * unit + 4 * bit
        grant = id_bits(self.tags) + messages.STEP_BITS + 1
        return round(empty), round((messages.share_bits(self.tags) + 1) * bit), round(grant * bit)

    def turn_edges(self, call: Call, turns: Sequence[Turn]) -> list[int]:
        start = self.plan_start(call.slot_scale) + self.shift(call)
        if call.plan_follows and turns:
            start += _plan_units(tuple(turns), self.tags) * self.beacon_chip_samples
        room, bits = self.block_samples - self.tail_samples - start, messages.share_bits(self.tags)
        edges, shares = [start], 0
        for turn in turns:
            shares += turn.quanta
            edges.append(start + (room * shares >> bits))
        return edges

    def turn_quanta(self, call: Call, shares: Sequence[float], sizes: Sequence[int]) -> list[int]:
        whole, total, given, owed, quanta = (
            1 << messages.share_bits(self.tags),
            sum(shares),
            0,
            0.0,
            [],
        )
        for share in shares:
            owed += share / total * whole
            quanta.append(round(owed) - given)
            given += quanta[-1]
        return quanta

    @cached_property
    def most_grants(self) -> int:
        return 8 * self.tags


def _setup(layout: Layout2, scale: int) -> Setup:
    span = layout.slot_start(layout.slots, scale) - layout.slot_start(0, scale)
    period, first, count = span // layout.slots, 0, 1
    if layout.on_subcarriers:
        period, (first, count) = layout.window(scale), layout.subcarriers(scale)
    return Setup(
        last_tag=layout.tags - 1,
        sounding=layout.sounding,
        unit=layout.beacon_chip_samples,
        settle=layout.settle_samples,
        turn_guard=layout.turn_guard,
        free=layout.block_samples - layout.tail_samples - span - 2 * layout.settle_samples,
        period=period,
        sounding_samples=span,
        first_cycles=first,
        last_subcarrier=count - 1,
        spacing=min(max(count // layout.tags, 1), 4) - 1,
        leased=layout.leased,
    )


@lru_cache(maxsize=1024)
def _plan_units(turns: tuple[Turn, ...], tags: int) -> int:
    return pulses.message_units(messages.encode_plan(turns, tags))
