"""The `[stream]` section."""

from typing import Literal

from hw_configs.model.section import Section, setting


class StreamSettings(Section):
    """The ZeroMQ radio."""

    sink: Literal["push", "pub"] = setting("push", "The kind of ZMQ Sink that sends the samples.")
    lead_s: float = setting(0.03, "How far the transmit stream runs ahead.", 1e-3, 0.5)
    timeout_s: float = setting(10.0, "A stream that stands still so long has failed.", 0.05, 600)
