"""The `[board]` section."""

from hw_configs.model.section import Section, setting


class BoardSettings(Section):
    """A board's driver."""

    blocks_per_capture: int = setting(3, "Whole blocks in each capture.", 1, 64)
