"""The studies behind the paper's section VII, and the one of what each of our parts adds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hw_configs import Config
from sim_backend.studies.cases import SNR_KEY, Case, grid, make_case

FIELD, ANTENNAS, TAGS = "scene.field_m", "radio.antennas", "tags.count"
AMBIENT, SHARE = "scene.ambient_db", "frame.estimation_share"
AMBIENT_SLOT, TAG_SLOT = "frame.ambient_slot_samples", "frame.slot_samples"

# The paper's cases also give the rate of Algorithm 1, which is where Algorithm 2 starts.
_SCHEMES = ("benchmark", "paper", "default")
_FIELDS_M = (20, 50, 100, 150, 200)
_SHARES = (1e-5, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.8)

# The six sweeps of the overall comparison; the first four are also those of sections B and C.
SWEEPS: dict[str, tuple[str, Sequence[float]]] = {
    "field": (FIELD, _FIELDS_M),
    "antennas": (ANTENNAS, (4, 8, 12, 20)),
    "tags": (TAGS, (1, 2, 4, 6, 8, 12)),
    "snr": (SNR_KEY, (0, 10, 20, 30, 40)),
    "ambient": (AMBIENT, (-200, -160, -120)),
    "time": (SHARE, _SHARES),
}

# Each step keeps those before it. Together they lead from `paper` to `default`.
_STEPS: dict[str, dict[str, Any]] = {
    "paper": {},
    "+ joint least squares": {"scheme.estimator": "ls"},
    "+ direct max-min design": {"scheme.design": "fast"},
    "+ coded preamble": {"scheme.coded_preamble": True},
    "+ design for estimation error": {"scheme.robust": True},
    "+ time sharing": {"scheme.scheduling": "share"},
    "+ cancellation": {"scheme.cancellation": True},
    "+ estimation from data": {"scheme.data_aided": True},
    "+ chosen estimation time": {"scheme.adaptive_estimation": True},
}
_NO_SLOTS = "limit, without slots"
_SCENES: dict[str, dict[str, Any]] = {
    "100 m": {},
    "20 m": {FIELD: 20},
    "2 antennas, 50 m": {ANTENNAS: 2, FIELD: 50},
    "100 m, slow fading": {"scene.independent_blocks": False},
}


def paper_studies(config: Config) -> list[Case]:
    """Return every study's cases, about the point `config`. Each is labelled with its study."""
    studies = {
        name: grid(config, _SCHEMES, {key: values}) for name, (key, values) in SWEEPS.items()
    }
    studies["estimator"] = _estimator(config)
    studies["contour"] = [
        *grid(config, ["paper"], {AMBIENT_SLOT: (1, 3, 10, 30, 100), TAG_SLOT: (1, 3, 10, 30, 90)}),
        make_case(config, "default"),
    ]
    studies["field-tags"] = grid(config, _SCHEMES, {TAGS: (2, 4), FIELD: _FIELDS_M})
    studies["time-antennas"] = grid(config, _SCHEMES, {ANTENNAS: (4, 8), SHARE: _SHARES})
    studies["gains"] = _gains(config)
    return [
        replace(case, labels={"study": name, **case.labels})
        for name, cases in studies.items()
        for case in cases
    ]


def _estimator(config: Config) -> list[Case]:
    """Only the estimates matter here, so the design is the cheapest one."""
    variants: dict[str, dict[str, Any]] = {
        "paper": {},
        "paper, no ambient": {AMBIENT: "off"},
        "single-pilot": {"scheme.estimator": "single-pilot"},
        "default": {"scheme.estimator": "ls", "scheme.coded_preamble": True},
    }
    # This figure's SNR includes the on-state's reflection, and that of the others does not.
    on_db = 20 * np.log10(config.scene.tag_on)
    return [
        _labelled(
            config,
            "isotropic",
            changes | {SNR_KEY: snr_db - on_db},
            name,
            snr_db=snr_db,
            antennas=config.radio.antennas,
        )
        for name, changes in variants.items()
        for snr_db in range(-30, 51, 10)
    ]


def _gains(config: Config) -> list[Case]:
    cases = []
    for scene, place in _SCENES.items():
        changes = dict(place)
        for step, switch in _STEPS.items():
            changes |= switch
            cases.append(_labelled(config, "paper", changes, step, scene=scene))
        if "scene.independent_blocks" in place:
            changes["scheme.tracking"] = True
            cases.append(_labelled(config, "paper", changes, "+ tracking", scene=scene))
        cases.append(_labelled(config, "perfect-csi", place, "perfect-csi", scene=scene))
        # With slots of no length, no choice of their length can pass the limit.
        cases.append(_labelled(config, "limit", place | {SHARE: 1e-7}, _NO_SLOTS, scene=scene))
    return cases


def _labelled(
    config: Config, scheme: str, changes: Mapping[str, Any], name: str, **labels: Any
) -> Case:
    return replace(make_case(config, scheme, changes), labels={"scheme": name, **labels})
