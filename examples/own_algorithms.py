"""Put your own estimator and your own precoder into the loop, and compare with the default."""

from types import SimpleNamespace

import numpy as np

from reader import Reader


def svd_estimator(received, pilots, preamble):
    """Solve for each tag's matrix, and keep its first singular vectors."""
    design = np.column_stack([np.ones(len(preamble)), preamble])
    matrices = np.tensordot(np.linalg.pinv(design), received @ np.linalg.pinv(pilots), 1)[1:]
    left, values, right = np.linalg.svd(matrices)
    return SimpleNamespace(channels=left[:, :, 0] * values[:, :1], forward=right[:, 0, :])


def beam_at_weakest(channels, power_w, noise_w, forward):
    """Give all the power to the tag with the weakest channel."""
    weakest = np.argmin(np.linalg.norm(channels, axis=1) * np.linalg.norm(forward, axis=1))
    return np.sqrt(power_w) * forward[weakest].conj() / np.linalg.norm(forward[weakest])


for name, functions in {
    "default": {},
    "own estimator": {"estimator": svd_estimator},
    "own precoder": {"design": beam_at_weakest},
}.items():
    with Reader("sim-lab", seed=1, **functions) as reader:
        for _ in reader.blocks(20):
            pass
        print(f"{name}: the weakest tag got {reader.summary()['min_goodput_bps']:.0f} bit/s")
