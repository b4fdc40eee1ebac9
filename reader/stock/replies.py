"""Whose RN16 is whose. An RN16 names no tag, so its channel and its clock have to."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from dsp.gen2.collisions import Rn16, separate_replies
from dsp.gen2.slots import Slot, as_real
from dsp.gen2.sounding import TagChannel
from reader.stock.design import Reception

_CLOCK_SPREAD = 0.05  # a clock this far from the sounding's counts as much as a foreign channel
_MOST_MISMATCH = 0.5


def read_group(slot: Slot, channels: Sequence[TagChannel], reception: Reception) -> dict[int, Rn16]:
    """Return the RN16s in `slot` by the position of their tag in `channels`.

    G gives the first reading of each tag, which the separation then improves on.
    """
    filters = np.linalg.solve(slot.whitener.T, as_real(reception.detector)).T
    replies = separate_replies(
        slot, filters / np.linalg.norm(filters, axis=1, keepdims=True).clip(1e-30)
    )
    if not replies:
        return {}
    expected = (slot.whitener @ as_real(reception.responses.T))[:, :, None]
    found = (slot.whitener @ as_real(np.array([reply.channel for reply in replies]).T))[:, None]
    mismatch = ((expected - found) ** 2).sum(axis=0) / (expected**2 + found**2).sum(axis=0)
    clocks = np.divide.outer([c.blf_hz for c in channels], [reply.blf_hz for reply in replies])
    mismatch += ((clocks - 1) / _CLOCK_SPREAD) ** 2
    pairs = zip(*linear_sum_assignment(mismatch.clip(max=_MOST_MISMATCH)), strict=True)
    return {int(tag): replies[k] for tag, k in pairs if mismatch[tag, k] < _MOST_MISMATCH}
