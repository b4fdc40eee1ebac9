"""What sets one simulated programmable tag apart from the next."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsp.beacon.discovery_messages import EPC_BYTES, parse_epc
from dsp.beacon.packets import SEQUENCE_MODULUS
from hw_configs import Config
from hw_configs.units import watts


def draw_traits(config: Config, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Return the arguments of each tag. Those that `tags.names` gives an EPC get that one."""
    scene, tags = config.scene, config.tags
    return [
        {
            "number": None if tags.discover else number,
            "key": rng.bytes(8),
            "epc": parse_epc(tags.names[number]) if tags.names else None,
            "delay_samples": rng.random() * scene.tag_delay_s * config.radio.sample_rate_hz,
            "clock_error": rng.uniform(-1, 1) * scene.tag_clock_ppm * 1e-6,
            "sensitivity_w": watts(scene.tag_sensitivity_dbm),
        }
        for number in range(tags.count)
    ]


def made_up_epc(key: bytes) -> bytes:
    """Return an EPC that follows from a tag's key."""
    return hashlib.shake_128(b"epc" + key).digest(EPC_BYTES)


def made_up_payloads(key: bytes, number: int, sequences: Iterable[int], size: int) -> list[bytes]:
    """Return bytes that look random for each sequence number. A test can work them out again."""
    seed, shake = key + bytes([number]), hashlib.shake_128
    return [shake(seed + (one % SEQUENCE_MODULUS).to_bytes(2)).digest(size) for one in sequences]
