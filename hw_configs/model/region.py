"""The `[region]` section."""

from hw_configs.model.section import Section


class RegionSettings(Section):
    """The rules for transmitting."""
