"""The `[gen2]` section."""

from hw_configs.model.section import Section


class Gen2Settings(Section):
    """Stock Gen2 tags."""
