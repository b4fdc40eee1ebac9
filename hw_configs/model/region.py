"""The `[region]` section."""

from typing import Literal

from hw_configs.model.section import Section, setting


class RegionSettings(Section):
    """The rules for transmitting."""

    name: Literal["bench", "fcc", "etsi", "etsi-upper"] = setting(
        "bench", "Whose limits a real radio keeps. A shielded bench has none."
    )
    antenna_gain_dbi: float = setting(6.0, "Of one of the reader's antennas.", -30, 40)
    cable_loss_db: float = setting(0.0, "From a transmitter to its antenna.", 0, 60)
