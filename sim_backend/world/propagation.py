"""Where the tags stand, and the channels between them and the radio's converters."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complex, Real
from hw_configs import Config
from hw_configs.model.scene import SceneSettings
from hw_configs.units import from_db

_LIGHT_M_PER_S = 3e8  # as the paper rounds it
_PATHS = 16  # scattered paths behind each moving coefficient
_NEIGHBOUR_DB = -7.0  # leakage into the next channel, against that into a channel's own
_NEAREST_M = 0.05  # a moving tag's path gain grows no further than at this distance
_FAN_RAD = np.pi / 3


@dataclass(frozen=True)
class Channels:
    """The true channels at one moment, as amplitude ratios, with the chains' gains.

    With tag k reflecting a_k, the radio receives (ambient + sum_k a_k u_k v_k^T) x.
    """

    backward: Complex  # u, (M, N)
    forward: Complex  # v, (M, N)
    ambient: Complex  # (N, N), leakage included


def gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw circular complex Gaussians of unit variance."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def place_tags(scene: SceneSettings, count: int, rng: np.random.Generator) -> Complex:
    """Return the tags' positions x + jy in metres, (M,). The array faces along x."""
    reach_m = scene.field_m / 2
    if scene.placement == "fan":
        draws = rng.random((count, 2))
        distances_m = scene.min_distance_m + (reach_m - scene.min_distance_m) * draws[:, 0]
        return distances_m * np.exp(1j * _FAN_RAD * (2 * draws[:, 1] - 1))
    positions = np.empty(0, np.complex128)
    while len(positions) < count:
        drawn = rng.uniform(-reach_m, reach_m, (count, 2)).view(np.complex128)[:, 0]
        positions = np.append(positions, drawn[np.abs(drawn) >= scene.min_distance_m])
    return positions[:count]


def path_gains(scene: SceneSettings, frequency_hz: float, distances_m: Real) -> Real:
    """Return the mean one-way power gain, the paper's beta, at each distance."""
    first_metre = (_LIGHT_M_PER_S / (4 * np.pi * frequency_hz)) ** 2
    return from_db(scene.antenna_gain_db) * first_metre * distances_m**-scene.path_loss_exponent


class Propagation:
    """One placement of the tags, and its channels at any time.

    Every coefficient is a fixed direct part plus a scattered part. The scattered part is drawn
    anew for each block, or is a sum of paths with Clarke's Doppler spectrum.
    """

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        self._scene = scene = config.scene
        self._tags, antennas = config.tags.count, config.radio.antennas
        self.positions_m = place_tags(scene, self._tags, rng)
        self.path_gains = path_gains(scene, config.radio.frequency_hz, np.abs(self.positions_m))
        self._frequency_hz = config.radio.frequency_hz
        # Of the fastest path to a tag and back.
        self.doppler_hz = (
            scene.doppler_hz + 2 * scene.tag_speed_m_per_s * self._frequency_hz / _LIGHT_M_PER_S
        )
        self._seed = int(rng.integers(2**63))

        # Rows: the M backward channels, the M forward ones, and the N rows of the ambient.
        sines = np.sin(np.angle(self.positions_m))
        steering = np.exp(1j * np.pi * np.outer(sines, np.arange(antennas)))
        phases = np.exp(2j * np.pi * rng.random((2, self._tags, 1)))
        direct = np.vstack([*(phases * steering), gaussian(rng, antennas, antennas)])
        gains = np.r_[self.path_gains, self.path_gains, [from_db(scene.ambient_db)] * antennas]
        share = _scattered_share(scene)
        self._direct = np.sqrt((1 - share) * gains)[:, None] * direct
        self.leakage = _leakage(scene, antennas, rng)  # (N, N), without the chains
        self._direct[-antennas:] += self.leakage
        self._spread = np.sqrt(share * gains)[:, None]

        self.tx_chains = _chains(config, rng)
        self.rx_chains = _chains(config, rng)
        if not scene.independent_blocks:
            self._paths = gaussian(rng, *direct.shape, _PATHS) / np.sqrt(_PATHS)
            self._dopplers_hz = scene.doppler_hz * np.cos(np.pi * rng.random(self._paths.shape))

    def at(self, time_s: float, block: int = 0) -> Channels:
        """Return the channels. Independent blocks depend on `block` alone, others on `time_s`."""
        if self._scene.independent_blocks:
            scattered = gaussian(np.random.default_rng([self._seed, block]), *self._direct.shape)
        else:
            angles = 2 * np.pi * self._dopplers_hz * time_s
            scattered = np.vecdot(np.cos(angles) - 1j * np.sin(angles), self._paths)  # conjugates
        rows, tags = self._direct + self._spread * scattered, self._tags
        if self._scene.tag_speed_m_per_s:
            self._move(rows, time_s)
        forward = rows[:tags] if self._scene.shared_antennas else rows[tags : 2 * tags]
        return Channels(
            backward=rows[:tags] * self.rx_chains,
            forward=forward * self.tx_chains,
            ambient=self.rx_chains[:, None] * rows[2 * tags :] * self.tx_chains,
        )

    def positions_at(self, time_s: float) -> Complex:
        """Return where the tags have moved to, (M,), from `positions_m`."""
        heading = np.exp(
            1j * (np.angle(self.positions_m) + np.radians(self._scene.tag_heading_deg))
        )
        return np.asarray(self.positions_m + self._scene.tag_speed_m_per_s * time_s * heading)

    def _move(self, rows: Complex, time_s: float) -> None:
        """Give the tags' direct paths their new lengths and angles, and all paths the new loss."""
        then, now, tags = self.positions_m, self.positions_at(time_s), self._tags
        sines = np.sin(np.angle(now)) - np.sin(np.angle(then))
        cycles = (abs(now) - abs(then)) * self._frequency_hz / _LIGHT_M_PER_S
        turns = np.exp(
            1j * np.pi * (np.outer(sines, np.arange(rows.shape[1])) - 2 * cycles[:, None])
        )
        gains = path_gains(self._scene, self._frequency_hz, abs(now).clip(min=_NEAREST_M))
        rows[: 2 * tags] += self._direct[: 2 * tags] * np.tile(turns - 1, (2, 1))
        rows[: 2 * tags] *= np.tile(np.sqrt(gains / self.path_gains), 2)[:, None]

    def draw_way_in(self, rng: np.random.Generator) -> Complex:
        """Return the channel from a source in a new direction to the receivers, (N,).

        Its mean power over the antennas is 1 before the chains.
        """
        return self._direction(rng) * self.rx_chains

    def draw_reflector(self, rng: np.random.Generator) -> tuple[Complex, Complex]:
        """Return u and v, each (N,) and scaled as `draw_way_in`, of a reflector in a new place."""
        backward, forward = self._direction(rng), self._direction(rng)
        forward = backward if self._scene.shared_antennas else forward
        return backward * self.rx_chains, forward * self.tx_chains

    def _direction(self, rng: np.random.Generator) -> Complex:
        antennas, share = len(self.rx_chains), _scattered_share(self._scene)
        sine = np.sin(rng.uniform(-np.pi / 2, np.pi / 2))
        direct = np.exp(1j * np.pi * (sine * np.arange(antennas) + 2 * rng.random()))
        channel = np.sqrt(1 - share) * direct + np.sqrt(share) * gaussian(rng, antennas)
        return channel * np.sqrt(antennas) / np.linalg.norm(channel)


def _scattered_share(scene: SceneSettings) -> float:
    return {"rayleigh": 1.0, "none": 0.0}.get(scene.fading, 1 / (1 + from_db(scene.rician_k_db)))


def _leakage(scene: SceneSettings, antennas: int, rng: np.random.Generator) -> Complex:
    apart = np.abs(np.subtract.outer(np.arange(antennas), np.arange(antennas)))
    power = np.where(apart == 0, 1.0, from_db(_NEIGHBOUR_DB) / np.maximum(apart, 1) ** 2)
    return np.sqrt(from_db(scene.leakage_db) * power) * np.exp(2j * np.pi * rng.random(apart.shape))


def _chains(config: Config, rng: np.random.Generator) -> Complex:
    gains_db, turns = rng.uniform(-1, 1, (2, config.radio.antennas))
    amplitudes = 10 ** (config.frontend.gain_spread_db * gains_db / 20)
    return amplitudes * np.exp(1j * np.pi * turns * config.frontend.random_phases)
