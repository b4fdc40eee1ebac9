"""The places where a researcher's own function takes over from the reader's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsp.arrays import Complex, Real
from dsp.beacon.sounding import Sounding
from dsp.channel.least_squares import Estimate
from reader.core.errors import InputError


@dataclass(frozen=True)
class Plugins:
    """Users' functions, with checks of what they return. See docs/api.md."""

    estimator: Callable[..., Any] | None = None
    design: Callable[..., Any] | None = None
    detector: Callable[..., Any] | None = None

    def estimate(self, sounding: Sounding) -> Estimate:
        """Return the user's channels, with the reader's own measure of noise and error."""
        ours = sounding.estimate
        if self.estimator is None:
            return ours
        theirs = self.estimator(sounding.received(), sounding.pilots, sounding.preamble)
        shape = ours.channels.shape
        backward = _checked(getattr(theirs, "channels", theirs), shape, "estimator's channels")
        forward = _checked(getattr(theirs, "forward", backward), shape, "estimator's forward")
        return replace(ours, channels=backward, forward=forward)

    def precoder(
        self, backward: Complex, forward: Complex, power: float, noise: float
    ) -> Complex | None:
        """Return the user's f, (N,), or None if there is no such function."""
        if self.design is None:
            return None
        theirs = self.design(backward, power_w=power, noise_w=noise, forward=forward)
        return _checked(
            getattr(theirs, "precoder", theirs), backward.shape[1:], "design's precoder"
        )

    def filters(self, responses: Complex, noise: Real) -> Complex:
        """Return the user's G, (N, K), turned so that each tag is real."""
        assert self.detector is not None
        theirs = _checked(self.detector(responses, noise), responses.T.shape, "detector's G")
        return theirs * np.exp(1j * np.angle((theirs.conj() * responses.T).sum(axis=0)))


def _checked(value: Any, shape: tuple[int, ...], name: str) -> Complex:
    try:
        array = np.array(value, np.complex128, order="C")
    except (TypeError, ValueError):
        raise InputError(f"Your {name} must be an array, not {type(value).__name__}.") from None
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"Your {name} must be finite and of shape {shape}; it has {array.shape}.")
    return array
