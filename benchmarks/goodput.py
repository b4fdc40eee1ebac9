"""What the running reader delivers on `sim-lab`, and what each switch adds to it."""

import numpy as np
from joblib import Parallel, delayed

from hw_configs import load_config
from reader import Reader

SEEDS = range(1, 21)
BLOCKS = 50
SCENES = {
    "4 x 4": [],
    "2 x 8": ["radio.antennas=2", "tags.count=8"],
    "4 x 4, to 12 m": ["scene.field_m=24"],
}
SWITCHES = {
    "default": [],
    "one tag at a time": ["scheme.scheduling=one-at-a-time"],
    "no time sharing": ["scheme.scheduling=together"],
    "no rate adaptation": ["scheme.rate_adaptation=false"],
    "no cancellation": ["scheme.cancellation=false"],
    "no widely linear detector": ["scheme.widely_linear=false"],
    "no robust design": ["scheme.robust=false"],
    "no coded preamble": ["scheme.coded_preamble=false"],
    "no tracking": ["scheme.tracking=false"],
    "no estimation from data": ["scheme.data_aided=false"],
    "no adaptive estimation time": ["scheme.adaptive_estimation=false"],
}


def measure(settings: list[str], seed: int, blocks: int) -> tuple[float, float, float]:
    """Return the least goodput, the least share of packets delivered, and the widest SINR gap."""
    with Reader(load_config("sim-lab", settings), seed=seed) as reader:
        for _ in reader.blocks(blocks):
            pass
    summary = reader.summary()
    pairs = zip(summary["tags"], reader.radio.world.tags, strict=True)
    shares = [tag["packets_ok"] / max(1, true.packets_sent) for tag, true in pairs]
    sinrs_db = [(tag["sinr_measured_db"], tag["sinr_predicted_db"]) for tag in summary["tags"]]
    gap_db = max((abs(a - b) for a, b in sinrs_db if a is not None), default=np.nan)
    return summary["min_goodput_bps"], min(shares), gap_db


def over(settings: list[str], seeds: range, blocks: int) -> np.ndarray:
    return np.array(Parallel(n_jobs=-1)(delayed(measure)(settings, s, blocks) for s in seeds)).T


def main() -> None:
    _, shares, gaps_db = over([], range(1, 11), 200)
    print(f"Seeds 1 to 10, 200 blocks: the worst tag delivers {shares.min():.1%} (target 95 %),")
    print(f"and its SINR is within {gaps_db.max():.2f} dB of the prediction (target 2 dB).\n")
    print("The weakest tag's kbit/s: mean ± standard error over 20 seeds (seeds with a mute tag)\n")
    print("| Scheme | " + " | ".join(SCENES) + " |\n|---|" + "---:|" * len(SCENES))
    for name, switch in SWITCHES.items():
        cells = []
        for scene in SCENES.values():
            rates = over(scene + switch, SEEDS, BLOCKS)[0] / 1e3
            error, mute = rates.std(ddof=1) / np.sqrt(len(rates)), np.count_nonzero(rates == 0)
            cells.append(f"{rates.mean():.1f} ± {error:.1f}" + (f" ({mute})" if mute else ""))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
