"""The powers and times of one block, as the block model needs them."""

import math
from dataclasses import dataclass

from hw_configs import Config, ConfigError
from hw_configs.units import watts

_AUTO_BLOCK_S = 0.01


@dataclass(frozen=True)
class Budget:
    """As in the paper, a slot may last a fraction of a sample: only its energy counts."""

    power_w: float
    antenna_power_w: float
    noise_w: float
    data_amplitude: float
    block_samples: float
    ambient_samples: float  # slot 0
    slot_samples: float  # each of the other slots
    tags: int

    @classmethod
    def of(cls, config: Config, noise_w: float | None = None) -> "Budget":
        """Read the budget from `config`, whose noise level `noise_w` replaces."""
        frame, scene, tags = config.frame, config.scene, config.tags.count
        antenna_power_w = watts(config.radio.antenna_power_dbm)
        block = frame.block_samples or _AUTO_BLOCK_S * config.radio.sample_rate_hz
        slot = frame.slot_samples or frame.estimation_share * block / (tags + 1)
        budget = cls(
            power_w=config.radio.power * antenna_power_w,
            antenna_power_w=antenna_power_w,
            noise_w=watts(config.frontend.noise_dbm) if noise_w is None else noise_w,
            data_amplitude=scene.data_amplitude or (scene.tag_on - scene.tag_off) / 2,
            block_samples=block,
            ambient_samples=frame.ambient_slot_samples or slot,
            slot_samples=slot,
            tags=tags,
        )
        if not budget.noise_w > 0:
            raise ConfigError("Without noise a rate has no limit. Give frontend.noise_dbm a level.")
        if budget.data_share() == 0:
            raise ConfigError(
                f"The slots take {budget.ambient_samples + tags * slot:g} samples, which leaves "
                f"none of a block's {block:g} for data. Lower frame.slot_samples or "
                "frame.ambient_slot_samples, or raise frame.block_samples."
            )
        return budget

    @property
    def data_noise_w(self) -> float:
        """The noise divided by the squared modulation amplitude."""
        return self.noise_w / self.data_amplitude**2

    def data_share(self, slot_scale: float = 1.0) -> float:
        """Return the share of a block that is left beside slots `slot_scale` times as long."""
        slots = slot_scale * (self.ambient_samples + self.tags * self.slot_samples)
        return max(1 - slots / self.block_samples, 0.0)


def blocks_of_latency(config: Config, budget: Budget) -> int:
    """Return how many blocks old the estimates are from which a block was planned."""
    return math.ceil(config.frontend.latency_s * config.radio.sample_rate_hz / budget.block_samples)
