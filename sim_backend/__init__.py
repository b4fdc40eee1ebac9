"""The simulated world, the board emulator and Monte Carlo studies."""

from typing import TYPE_CHECKING

from dsp.exports import on_first_use

if TYPE_CHECKING:
    from sim_backend.emulator import Emulator
    from sim_backend.studies import grid, run_study
    from sim_backend.tags.firmware_tag import firmware_tags
    from sim_backend.world.world import Tag, World

__all__ = ["Emulator", "Tag", "World", "firmware_tags", "grid", "run_study"]

__getattr__ = on_first_use(
    __name__,
    {
        "sim_backend.emulator": "Emulator",
        "sim_backend.studies": "grid run_study",
        "sim_backend.tags.firmware_tag": "firmware_tags",
        "sim_backend.world.world": "Tag World",
    },
)
