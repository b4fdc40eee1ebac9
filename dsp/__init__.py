"""Signal processing on arrays: no device, socket, file, plot or configuration object."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsp.channel.estimator import Estimate, estimate_channels
    from dsp.channel.pilots import orthogonal_pilots
    from dsp.channel.preamble import tag_preamble
    from dsp.design.transceiver import Design, design_transceiver

__all__ = [
    "Design",
    "Estimate",
    "design_transceiver",
    "estimate_channels",
    "orthogonal_pilots",
    "tag_preamble",
]

_MODULES = {
    "Design": "design.transceiver",
    "Estimate": "channel.estimator",
    "design_transceiver": "design.transceiver",
    "estimate_channels": "channel.estimator",
    "orthogonal_pilots": "channel.pilots",
    "tag_preamble": "channel.preamble",
}


def __getattr__(name: str) -> Any:
    # Loading on first use spares a command the parts, and the Numba start-up, that it never needs.
    if name not in _MODULES:
        raise AttributeError(f"module 'dsp' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"dsp.{_MODULES[name]}"), name)
    return globals()[name]
