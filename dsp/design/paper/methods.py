"""The paper's precoders, chosen by name."""

import numpy as np

from dsp.arrays import Complex, Real
from dsp.design.paper.asymptotic import Regime, asymptotic_precoder
from dsp.design.paper.closed_form import benchmark_precoder, isotropic_precoder, per_tag_precoder
from dsp.design.paper.iterative import iterative_design
from dsp.design.paper.links import Links

_REGIMES: dict[str, Regime] = {"low-snr": "low-snr", "high-snr": "high-snr", "asymptotic": "best"}
PAPER_METHODS = (
    "benchmark", *_REGIMES, "nelder-mead", "nelder-mead-printed", "isotropic", "per-tag",
)  # fmt: skip


def paper_precoder(
    method: str,
    backward: Complex,
    forward: Complex,
    power_w: float,
    noise_w: float,
    rng: np.random.Generator,
    path_gains: Real | None = None,
) -> Complex:
    """Return the precoder f, (N,), of one of PAPER_METHODS, with norm(f)**2 = power_w.

    `backward` and `forward` are (M, N). `path_gains` (M,) are the benchmark's beta_k, estimated
    from the channels when None. The paper pairs the benchmark with ZF, and the rest with MMSE.
    """
    if method in _REGIMES:
        return asymptotic_precoder(backward, forward, power_w, noise_w, rng, _REGIMES[method])
    if method in ("nelder-mead", "nelder-mead-printed"):
        as_printed = method == "nelder-mead-printed"
        design = iterative_design(backward, forward, power_w, noise_w, rng, as_printed=as_printed)
        return design.precoder
    if method == "per-tag":
        return per_tag_precoder(backward, forward, power_w, noise_w)
    links = Links.of(backward, forward, power_w, noise_w)
    if method == "isotropic":
        return isotropic_precoder(links.forward.shape[1], power_w, rng)
    if method == "benchmark":
        # Only the product of the two norms can be measured, so share it evenly between them.
        return benchmark_precoder(links.forward * links.snr[:, None] ** 0.25, power_w, path_gains)
    raise ValueError(f"unknown method {method!r}; choose from {', '.join(PAPER_METHODS)}")
