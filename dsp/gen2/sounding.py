"""A stock tag's channel matrix, from one RN16 under each of N precoders.

    half step under precoder p_i = u (v^T p_i),   leakage under p_i = ambient @ p_i

Orthogonal pilots would put a passive tag in a null and switch it off. These precoders all stay
close to one beam that powers it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complex, Real
from dsp.gen2.collisions import Rn16
from dsp.gen2.slots import Slot, as_real, as_real_matrix

_ITERATIONS = 3


class TagChannel(NamedTuple):
    """One tag's sounding. u v^T is half its step, from transmit to receive full scale."""

    backward: Complex  # u, (N,)
    forward: Complex  # v, (N,), with the same norm
    matrix: Complex  # (N, N), before the rank-one fit
    ambient: Complex  # (N, N), with the same phase reference
    error_variance: float  # of one entry of `matrix`, without phase noise
    blf_hz: float


def sounding_beams(beam: Complex) -> Complex:
    """Return N precoders as rows: `beam`, with each antenna in turn a quarter of a cycle ahead.

    If `beam` is matched to the tag and has equal gains, each loses at most 3 dB.
    """
    return beam * np.where(np.eye(len(beam)), 1j, 1)


def fit_channel(beams: Complex, slots: Sequence[Slot], replies: Sequence[Rn16]) -> TagChannel:
    """Fit u v^T to the reply in each slot, which went out under that row of `beams`.

    Phase noise spoils each reply's channel along its own slot's leakage. The fit is weighted by
    each slot's noise, so the other slots make up for it.
    """
    steps, inverse = np.array([reply.channel for reply in replies]), np.linalg.inv(beams)
    whiteners = [slot.whitener for slot in slots]
    targets = [whitener @ as_real(step) for whitener, step in zip(whiteners, steps, strict=True)]
    backward = np.linalg.svd(steps)[2][0]
    gains = steps @ backward.conj()
    for _ in range(_ITERATIONS):
        model = [
            w @ as_real_matrix(g * np.eye(len(beams)))
            for w, g in zip(whiteners, gains, strict=True)
        ]
        backward = _solve(np.vstack(model), np.concatenate(targets))
        along = as_real_matrix(backward[:, None])
        gains = np.concatenate(
            [_solve(w @ along, y) for w, y in zip(whiteners, targets, strict=True)]
        )
    forward = inverse @ gains
    balance = np.sqrt(np.linalg.norm(forward) / np.linalg.norm(backward))

    first, chips = slots[0], len(replies[0].levels)
    # A slot's mean holds the tag's own mean, for the share of the slot in which it spoke.
    leakage = np.array([slot.leakage for slot in slots]) - steps * (
        chips * first.chip / first.rows.shape[1]
    )
    return TagChannel(
        backward=backward * balance,
        forward=forward / balance,
        matrix=(inverse @ steps).T,
        ambient=(inverse @ leakage).T,
        error_variance=first.background.noise
        / chips
        * float((abs(inverse) ** 2).sum())
        / len(beams),
        blf_hz=float(np.mean([reply.blf_hz for reply in replies])),
    )


def _solve(model: Real, target: Real) -> Complex:
    real, imag = np.linalg.lstsq(model, target)[0].reshape(2, -1)
    return real + 1j * imag
