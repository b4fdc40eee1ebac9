"""The `[stream]` section."""

from hw_configs.model.section import Section


class StreamSettings(Section):
    """The ZeroMQ radio."""
