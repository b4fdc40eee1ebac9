"""The reader: radios, the control loop and the command line."""

from typing import TYPE_CHECKING

from dsp.exports import on_first_use

if TYPE_CHECKING:
    from dsp.link.packets import Packet
    from reader.errors import InputError, RadioError
    from reader.files import open_samples
    from reader.inventory import take_inventory
    from reader.loop.reader import Reader
    from reader.loop.results import BlockResult, Fault, TurnResult
    from reader.radios.contract import Abilities, Capture, Radio
    from reader.radios.open import open_radio
    from reader.radios.simulated import SimulatedRadio
    from reader.recording import Recorder, Recording, Replay
    from reader.sniffer import Sniffer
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
    "Recording",
    "Replay",
    "SimulatedRadio",
    "Sniffer",
    "TurnResult",
    "open_radio",
    "open_samples",
    "take_inventory",
]

__getattr__ = on_first_use(
    __name__,
    {
        "dsp.link.packets": "Packet",
        "reader.errors": "InputError RadioError",
        "reader.files": "open_samples",
        "reader.inventory": "take_inventory",
        "reader.loop.reader": "Reader",
        "reader.loop.results": "BlockResult Fault TurnResult",
        "reader.radios.contract": "Abilities Capture Radio",
        "reader.radios.open": "open_radio",
        "reader.radios.simulated": "SimulatedRadio",
        "reader.recording": "Recorder Recording Replay",
        "reader.sniffer": "Sniffer",
        "reader.telemetry": "Publisher",
    },
)
