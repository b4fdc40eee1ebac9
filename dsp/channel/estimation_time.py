"""How much of a block to spend on the slots."""

import math

# The lengths that a beacon can ask for, as multiples of the configured slot.
SLOT_SCALES = (1.0, 0.5, 2.0, 3.0)


def choose_slot_scale(
    snr: float,
    antennas: int,
    tags: int,
    slot_samples: float,
    block_samples: float,
    *,
    preamble_variance: float,
    memory_blocks: float = 1.0,
) -> int:
    """Return the index into `SLOT_SCALES` that promises the weakest tag the highest rate.

    Longer slots leave less time for data. Shorter ones point both beams worse, and let more
    of the other tags through.

    Args:
        snr: The weakest tag's SNR in one sample, alone and with all the power on its own beam.
            It must come from earlier blocks, since the slots' length is announced before them.
        preamble_variance: A tag's error variance in units of one slot's: 2 for the paper's.
        memory_blocks: Over how many blocks the channel is averaged; 1 if each is new.
    """
    snr, rates = max(snr, 1e-12), []
    for scale in SLOT_SCALES:
        slot = slot_samples * scale
        # The error of X f in units of one sample's noise. A tag's step is twice its amplitude.
        error = preamble_variance * antennas / (4 * slot * memory_blocks)
        pointing_loss = 1 + (antennas - 1) * error / snr
        # The rank-one fit removes most of the error that would let other tags through. Keeping a
        # quarter chose best in sweeps of 2 to 8 antennas, 1 to 8 tags and fields of 50 to 170 m.
        sinr = snr / (pointing_loss**2 * (1 + min(tags, antennas) * error / 4))
        rates.append((1 - slot * (tags + 1) / block_samples) * math.log1p(sinr))
    return rates.index(max(rates))
