"""The Viterbi algorithm over the bits of several tags at once, with unknown amplitudes.

The tags' edges cut time into segments. In each, tag k sends one tone with a complex amplitude a_k,
and the log likelihood is 2 Re(a^H u) - a^H G a. Each surviving path carries a Gaussian belief about
the amplitudes (per-survivor processing), as an information matrix J and vector e. A tag has an
amplitude for each of its two tones, and both turn from bit to bit by a law that is given.
"""

import numpy as np

from dsp.arrays import Complex, Integers
from dsp.jit import kernel, subroutine


@subroutine
def _evidence(belief: Complex, last: int, work: Complex) -> float:
    """Return e^H J^-1 e - log det J for `belief`, which is J with e as one more column.

    Elimination in `work` leaves the belief about amplitude `last` alone in its row.
    """
    slots = len(belief)
    for row in range(slots):
        for column in range(slots + 1):
            work[row, column] = belief[row, column]
    total, determinant = 0.0, 1.0
    for turn in range(slots):
        pivot = (last + 1 + turn) % slots
        weight, pull = work[pivot, pivot].real, work[pivot, slots]
        total += (pull.real**2 + pull.imag**2) / weight
        determinant *= weight
        for later in range(turn + 1, slots):
            row = (last + 1 + later) % slots
            factor = work[row, pivot] * (1 / weight)
            for column in range(slots + 1):
                work[row, column] -= factor * work[pivot, column]
    return total - np.log(determinant)


@kernel
def search(
    ending: Integers, known: Integers, steps: Complex, matched: Complex, gram: Complex, depth: int,
    parents: Integers, amplitudes: Complex,
) -> int:  # fmt: skip
    """Run through S segments with K slots for tags, and return the best last state.

    A state holds the last `depth` bits of each slot, the present one lowest.

    Args:
        ending: (S,), the slot whose bit ends with each segment.
        known: (S,), the bit that then begins in it, or -1.
        steps: (S, 2, 2), the factor on tone b's amplitude after a bit c. If it is less than 1 in
            magnitude, the rest of the power is new and unknown.
        matched: u, (S, K, 2), for each tone.
        gram: G, (S, K, 2, K, 2).
        parents: (S, states), filled with the state that each came from.
        amplitudes: (S, states), filled with the amplitude of the bit that ended in each state.
    """
    slots, states, mask = matched.shape[1], parents.shape[1], (1 << depth) - 1
    beliefs = np.zeros((2, states, slots, slots + 1), np.complex128)
    tones = np.zeros((2, states, slots, 4), np.complex128)  # two means, and two variances
    metrics = np.zeros((3, states))  # of the old and the new states, and with the belief's share
    work = np.zeros((slots, slots + 1), np.complex128)
    for state in range(states):
        metrics[0, state] = -1e30 if state else 0.0
        for slot in range(slots):
            beliefs[0, state, slot, slot] = 1
    for segment in range(len(ending)):
        old, new, slot = segment % 2, 1 - segment % 2, ending[segment]
        shift = depth * slot
        for state in range(states):
            metrics[new, state] = metrics[2, state] = -1e30
        for state in range(states):
            if metrics[old, state] < -1e29:
                continue
            belief = beliefs[old, state]
            for row in range(slots):
                bit = state >> depth * row & 1
                belief[row, slots] += matched[segment, row, bit]
                for column in range(slots):
                    belief[row, column] += gram[
                        segment, row, bit, column, state >> depth * column & 1
                    ]
            total = metrics[old, state] + _evidence(belief, slot, work)
            variance = 1 / work[slot, slot].real
            amplitudes[segment, state] = work[slot, slots] * variance
            ended, weight, pull = state >> shift & 1, belief[slot, slot].real, belief[slot, slots]
            for bit in range(2):
                child = state & ~(mask << shift) | ((state >> shift << 1 | bit) & mask) << shift
                if known[segment] == 1 - bit or total <= metrics[2, child]:
                    continue
                metrics[2, child], parents[segment, child] = total, state
                after, own = beliefs[new, child], tones[new, child, slot]
                for row in range(slots):  # integrate over the amplitude that has ended
                    factor = belief[row, slot] * (1 / weight)
                    for column in range(slots + 1):
                        after[row, column] = belief[row, column] - factor * belief[slot, column]
                    for item in range(4):
                        tones[new, child, row, item] = tones[old, state, row, item]
                own[ended], own[2 + ended] = amplitudes[segment, state], variance
                for tone in range(2):
                    step = steps[segment, tone, ended]
                    own[tone] *= step
                    own[2 + tone] = 1 - (step.real**2 + step.imag**2) * (1 - own[2 + tone].real)
                mean, spread = own[bit], own[2 + bit].real
                after[slot, slot], after[slot, slots] = 1 / spread, mean * (1 / spread)
                metrics[new, child] = (
                    metrics[old, state] + (pull.real**2 + pull.imag**2) / weight
                    - (mean.real**2 + mean.imag**2) / spread - np.log(weight * spread)
                )  # fmt: skip
    best = 0
    for state in range(states):
        if metrics[2, state] > metrics[2, best]:
            best = state
    return best
