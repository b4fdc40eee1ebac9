"""The reader: radios, the control loop and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsp.link.packets import Packet
    from reader.errors import InputError, RadioError
    from reader.loop.reader import Reader
    from reader.loop.results import BlockResult, Fault, TurnResult
    from reader.radios.contract import Abilities, Capture, Radio
    from reader.radios.open import open_radio
    from reader.recording import Recorder, Replay
    from reader.telemetry import Publisher

__all__ = [
    "Abilities",
    "BlockResult",
    "Capture",
    "Fault",
    "InputError",
    "Packet",
    "Publisher",
    "Radio",
    "RadioError",
    "Reader",
    "Recorder",
    "Replay",
    "TurnResult",
    "open_radio",
]

_MODULES = {
    "dsp.link.packets": ("Packet",),
    "reader.errors": ("InputError", "RadioError"),
    "reader.loop.reader": ("Reader",),
    "reader.loop.results": ("BlockResult", "Fault", "TurnResult"),
    "reader.radios.contract": ("Abilities", "Capture", "Radio"),
    "reader.radios.open": ("open_radio",),
    "reader.recording": ("Recorder", "Replay"),
    "reader.telemetry": ("Publisher",),
}


def __getattr__(name: str) -> Any:
    # Loading on first use keeps NumPy and Numba out of `mimo-reader --help`.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'reader' has no attribute {name!r}")
