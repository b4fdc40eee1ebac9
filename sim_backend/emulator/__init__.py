"""An AD9361 board on loopback, in front of the simulated world. See docs/emulator.md."""

from sim_backend.emulator.board import FAULTS, State
from sim_backend.emulator.server import Emulator

__all__ = ["FAULTS", "Emulator", "State"]
