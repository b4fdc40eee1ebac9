"""How well each of some beams would carry the beacon to the tags."""

import math

from dsp.arrays import Complex, Flags, Real
from dsp.jit import matrix_kernel
from dsp.linear_algebra import dot


@matrix_kernel
def rate_beams(
    beams: Complex, ambient: Complex, forward: Complex, present: Flags, leakage_limit: float,
    scales: Real, reach: Real,
) -> None:  # fmt: skip
    """Fill in two numbers for each of `beams`, (B, N).

    `scales` is the amplitude, up to 1, that keeps each channel's leakage within its limit. `reach`
    is the least |v^T beam|^2 of a tag that is present at that amplitude, with 1 for no tag.
    """
    for b in range(len(beams)):
        loudest, weakest = leakage_limit, math.inf
        for n in range(len(ambient)):
            leakage = dot(ambient[n], beams[b])
            loudest = max(loudest, leakage.real * leakage.real + leakage.imag * leakage.imag)
        for k in range(len(forward)):
            lit = dot(forward[k], beams[b])
            weakest = min(
                weakest, lit.real * lit.real + lit.imag * lit.imag if present[k] else weakest
            )
        scales[b] = math.sqrt(leakage_limit / loudest)
        reach[b] = leakage_limit / loudest * (weakest if weakest < math.inf else 1.0)
