"""Algorithm 2: Nelder-Mead searches that even out the rates, restarted toward the weakest tag."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complex
from dsp.design.paper.asymptotic import asymptotic_precoder
from dsp.design.paper.links import Links, require_positive, unit
from dsp.design.paper.simplex import minimise_spread


@dataclass(frozen=True)
class IterativeDesign:
    """What Algorithm 2 found, and how it got there."""

    precoder: Complex  # f, (N,)
    start: Complex  # where the first search began
    searched: Complex  # where the best search ended, which is what the paper returns
    iterations: int  # searches made
    spread: float  # standard deviation of the rates at `searched`, bit/s/Hz


def iterative_design(
    backward: Complex,
    forward: Complex,
    power_w: float,
    noise_w: float,
    rng: np.random.Generator,
    *,
    start: Complex | None = None,
    as_printed: bool = False,
    max_iterations: int = 15,
    tolerance: float = 1e-3,
    data_share: float = 1.0,
) -> IterativeDesign:
    """Run Algorithm 2 from `start`, by default the better precoder of Algorithm 1.

    Each search minimises the standard deviation of R_k = data_share log2(1 + SINR_k), until one
    ends below `tolerance`. The search with the highest minimum rate wins. Equal rates are not
    the optimum, so that is often worse than the start, which is then returned instead.
    `as_printed` returns the search's result regardless, as the paper does.
    """
    require_positive(max_iterations=max_iterations, tolerance=tolerance, data_share=data_share)
    links = Links.of(backward, forward, power_w, noise_w).audible()
    tags, antennas = links.forward.shape
    if start is None:
        start = asymptotic_precoder(backward, forward, power_w, noise_w, rng)
    elif np.shape(start) != (antennas,) or not np.isfinite(start).all():
        raise ValueError(f"start must be {antennas} finite numbers, one for each antenna")
    first = unit(np.asarray(start, dtype=complex))
    start = np.sqrt(power_w) * first
    if tags == 0:
        return IterativeDesign(start, start, start, 0, 0.0)

    origin, best, best_sinr, best_spread, iterations = first, first, -np.inf, np.inf, 0
    while iterations < max_iterations:
        iterations += 1
        found = _search(links, origin)
        sinr = links.sinr(found)
        spread = data_share * float(np.std(np.log2(1 + sinr)))
        if sinr.min() >= best_sinr:
            best, best_sinr, best_spread = found, sinr.min(), spread
        if spread < tolerance:
            break
        origin = _toward(links.forward[np.argmin(sinr)].conj(), origin, rng)
    searched = np.sqrt(power_w) * best
    keep_start = not as_printed and links.sinr(first).min() > best_sinr
    return IterativeDesign(
        start if keep_start else searched, start, searched, iterations, best_spread
    )


def _search(links: Links, origin: Complex) -> Complex:
    point = minimise_spread(
        np.concatenate([origin.real, origin.imag]),
        np.ascontiguousarray(np.sqrt(links.snr)[:, None] * links.forward),
        np.ascontiguousarray(links.backward.conj() @ links.backward.T),
    )
    return unit(point[: len(origin)] + 1j * point[len(origin) :])


def _toward(beam: Complex, precoder: Complex, rng: np.random.Generator) -> Complex:
    """Move a random set of the antennas' weights a random part of the way to `beam`.

    Both have unit norm. The paper mixes the raw channel with f, which would depend on the units.
    """
    antennas = len(precoder)
    moved = rng.choice(antennas, rng.integers(1, antennas + 1), replace=False)
    share = np.zeros(antennas)
    share[moved] = rng.random(len(moved))
    return unit(share * beam + (1 - share) * precoder)
