"""Which tags reflect in which slot."""

import numpy as np

from dsp.arrays import Real

# Word M - 1 is the on/off pattern of the first of M tags, least significant bit first. Each
# came from a tabu search for the least LS error among patterns that the other tags rotate.
# fmt: off
CODE_WORDS = (
    0x1, 0x1, 0x3, 0x7, 0xF, 0xB, 0x17, 0x2F, 0x3D, 0x4F, 0xED, 0x3EB, 0x77D, 0xCF5, 0x1A9F,
    0x9AF, 0x1DCD, 0x2A6F, 0xBDCD, 0xFAB3, 0x159AF, 0x4F3B5, 0x5D9E5, 0x1A737D, 0x23E9AB,
    0x52E67D, 0x92BF47, 0x1F5CA59, 0x22F3C5B, 0x463D2DD, 0x4B3E375, 0x2D9CFAB, 0xF54F793,
    0x464BE54F, 0x2DEE78B9, 0xB15FCD3B, 0x1D246DE75, 0xE9DB4735, 0x45F2EE7AD, 0x5772CD687,
    0x63B4BD5DB, 0x79B31D569, 0x21DAF6544F, 0x571C2F766D, 0xEB37EE24A7, 0x33DB62FD50D,
    0x187A4DAA3B9, 0x3DB8E504C95, 0xA11A6E7A2F7, 0x75CEB64E579, 0x32E2FD273BA5, 0x361B1558D39,
    0x72E4298B6D77, 0x39DC9AD3E6AB, 0x69D28DFF33A2B, 0xBBF24A8C33D1B, 0x39BDB21CAB075,
    0x3FCB57131368F1, 0x1AE0ECD61BAF59, 0xEA5C6165DB777, 0xA4C567E0D639D1, 0x8EF532D3770D43,
    0xFB6E2B1D5B1639, 0x5BB95279B865075,
)
# fmt: on


def tag_preamble(tags: int, *, coded: bool = False) -> Real:
    """Return 1 where a tag is on and 0 where it is off, (M + 1, M).

    Every tag is off in slot 0. The paper then turns on one tag in each slot, which gives each
    an error variance of 2 (in units of one slot's). The coded preamble turns on about half of
    them, and comes within 1.8 dB of the bound for any pattern, 4 / (M + 1).
    """
    if not 1 <= tags <= len(CODE_WORDS):
        raise ValueError(f"A preamble serves 1 to {len(CODE_WORDS)} tags, not {tags}.")
    word = CODE_WORDS[tags - 1] if coded else 1
    pattern = np.array([word >> bit & 1 for bit in range(tags)], float)
    rotations = np.subtract.outer(np.arange(tags), np.arange(tags)) % tags
    return np.vstack([np.zeros(tags), pattern[rotations]])
