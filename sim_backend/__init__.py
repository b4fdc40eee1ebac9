"""The simulated world, the board emulator and Monte Carlo studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim_backend.world.world import Tag, World

__all__ = ["Tag", "World"]


def __getattr__(name: str) -> Any:
    # Loading on first use keeps Numba out of every pytest run that merely has our plugin.
    if name not in __all__:
        raise AttributeError(f"module 'sim_backend' has no attribute {name!r}")
    return getattr(import_module("sim_backend.world.world"), name)
