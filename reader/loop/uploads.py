"""When a radio that must interrupt its carrier for a new frame should get one."""

from dsp.link.airtime import Frame
from dsp.link.layout import Layout
from hw_configs import Config
from reader.loop.knowledge import Knowledge
from reader.loop.results import BlockResult
from reader.radios.contract import Abilities


class UploadPolicy:
    """Asked after the last block of each capture."""

    def __init__(self, config: Config, layout: Layout, abilities: Abilities) -> None:
        self._config, self._layout, self._abilities = config, layout, abilities

    def is_worth_it(
        self, on_air: Frame, designed: Frame, knowledge: Knowledge, result: BlockResult
    ) -> bool:
        """Return whether `designed` should take the place of `on_air`."""
        return bool(designed.turns)
