"""A SoapySDR device behind the radio contract."""

import logging
import weakref
from collections import Counter
from functools import partial

import numpy as np

from dsp.arrays import Complex
from dsp.channel.probe import PROBE_SAMPLES, probe_frame
from hw_configs import Config
from hw_configs.regions import REGIONS
from reader.core.capture import Abilities, Capture
from reader.core.errors import InputError, RadioError
from reader.core.results import Fault
from reader.radios.ad9361.levels import Levels
from reader.radios.ad9361.playlist import Playlist
from reader.radios.contract import Radio, check_count, checked_frame, peak
from reader.radios.emissions import check_emissions
from reader.radios.soapy.control import Control, explain
from reader.radios.soapy.library import RX
from reader.radios.soapy.link import Link
from reader.radios.soapy.power import cable_warning, check_input
from reader.storage.calibration import Conditions, load_calibration

_ANY_FREQUENCY_HZ = (47e6, 6e9)  # for a device that states no range
_PROBE_PERIODS, _PROBE_ATTEMPTS = 4, 4
_SETTLE_S = 2e-3  # from the start of a timed burst, through the device's filters

_log = logging.getLogger(__name__)


class SoapyRadio(Radio):
    """A streaming radio. Until the first `transmit` it only receives.

    The first `transmit` sends short test tones, to check the leakage and set the receive gain. A
    hop, a change of gain, an underflow or a late burst starts the streams again, and the next
    capture is `lost`. Under a region's dwell limit, a hop comes before a capture that it would cut.

    Attributes:
        title: The model, as the device names itself.
        timed: Whether its samples carry hardware times, so that bursts can be timed.
        faults: How many overflows, underflows and late bursts there have been.
    """

    def __init__(self, config: Config, uri: str) -> None:
        self._config = config
        stored = config.board.calibration
        self._calibration = load_calibration(stored) if stored else None
        self._link = link = Link(uri)
        # This also runs when the radio is forgotten, and when Python exits.
        self._finalizer = weakref.finalize(self, link.shut_down)
        self.faults: Counter[Fault] = Counter()
        self._reported: Counter[Fault] = Counter()
        self._control = Control(config, link, partial(_count, self.faults))
        self._playlist: Playlist | None = None
        self._captures = self._first_change = 0
        self._chain_ratios: Complex | None = None
        self._reviewed = -1  # the change for which the calibration was last looked at
        link.attempt(self._set_up)

    @property
    def conditions(self) -> Conditions:
        """The device, its frequency and its gains as they are now."""
        actual = {"frequency_hz": self._control.tuned_hz, "rx_gain_db": self._levels.gain_db}
        return Conditions.of(self._config, self._identity, **actual)

    def transmit(self, frame: Complex) -> None:
        frame = checked_frame(frame, self.abilities.channels)
        check_emissions(self._config, frame)
        if self._playlist and not self._link.closed:
            _add(self._playlist, frame)
            return
        playlist = Playlist(self.abilities.channels)
        _add(playlist, frame)
        self._link.attempt(self._prepare_to_transmit)
        self._playlist = playlist
        self._link.attempt(lambda: self._control.play(self._levels.gain_db, playlist))

    def capture(self, count: int) -> Capture:
        check_count(count)
        control, rate_hz = self._control, self.abilities.sample_rate_hz
        if control.dwell and count / rate_hz > control.dwell.longest_s:
            region = REGIONS[self._config.region.name]
            raise InputError(
                f"A capture of {count} samples takes {count / rate_hz:.2f} s, and region "
                f"{region.name} allows {region.dwell_s:g} s on a channel. Shorten the frame."
            )
        gain_db, expected = self._levels.gain_db, control.position
        piece = self._link.attempt(lambda: control.read(count, gain_db, self._playlist))
        if not self._captures:  # before the first capture there is no estimate to make void
            self._first_change = control.changes
        lost = piece.lost or (self._captures > 0 and piece.start != expected)
        self._captures += 1
        level = peak(piece.samples)
        clipped = level >= self._clipping_level
        self._review_calibration()
        self._levels.follow(1.0 if clipped else level)
        stalled, control.receiver.stalled = control.receiver.stalled, False
        faults = Counter(dict(self.faults))  # a copy, for the pump may add to it
        fresh, self._reported = faults - self._reported, faults
        return Capture(
            piece.samples,
            self._captures - 1,
            piece.start / rate_hz,
            lost=lost,
            clipped=clipped,
            stalled=stalled,
            tuning=control.changes - self._first_change,
            chain_ratios=self._chain_ratios,
            follows_on=self._captures > 1 and not lost,
            frequency_hz=control.tuned_hz,
            rx_gain_db=self._levels.gain_db,
            faults=tuple(fault for fault in fresh if fault is not Fault.LOST_SAMPLES),
        )

    def close(self) -> None:
        self._link.shut_down()
        self._finalizer.detach()

    def _set_up(self) -> None:
        device, control, radio = self._link.device, self._control, self._config.radio
        control.set_up_receiver()
        self.title, self._identity = device.title, device.identity
        self.timed, self._clipping_level = control.receiver.stamped, device.clipping_level
        self._levels = Levels(self._config, device.gain_range_db(RX))
        ends_hz = [
            end + radio.carrier_hz for span in device.ranges("Frequency", RX) for end in span
        ]
        self.abilities = Abilities(
            radio.antennas,
            radio.sample_rate_hz,
            (min(ends_hz), max(ends_hz)) if ends_hz else _ANY_FREQUENCY_HZ,
            control.turnaround_s,
            transmits=device.duplex_channels() >= radio.antennas,
        )

    def _prepare_to_transmit(self) -> None:
        config, radio = self._config, self._config.radio
        if not self.abilities.transmits:
            channels = self._link.device.duplex_channels()
            raise InputError(
                f"The {self.title} transmits on {channels} channel(s). Lower radio.antennas."
                if channels
                else f"The {self.title} cannot transmit while it receives. It can only serve "
                "`mimo-reader listen`, beside a separate carrier."
            )
        self._control.set_up_transmitter()
        _log.warning(cable_warning(config))
        if not REGIONS[config.region.name].channels_hz:
            _log.warning('region.name is "bench": no limit is kept, so transmit only in a shield.')
        probe = Playlist(radio.antennas)
        _add(
            probe, probe_frame(radio.antennas, radio.power, radio.offset_hz / radio.sample_rate_hz)
        )
        hear = partial(self._hear, probe)

        def listen(weaker_db: float, gain_db: int) -> Complex:
            return check_input(config, hear, weaker_db, gain_db) if weaker_db else hear(0, gain_db)

        stored = self._calibration
        self._control.place_carrier(radio.offset_hz)  # even if it is to lie outside the band later
        self._levels.choose(listen, stored.conditions.rx_gain_db if stored else None)
        self._control.place_carrier(radio.carrier_hz)

    def _hear(self, probe: Playlist, weaker_db: float, gain_db: int) -> Complex:
        """Capture whole periods of the probe, once it has surely come through."""
        settle_s = _SETTLE_S if self._control.timed_bursts else self.abilities.turnaround_s / 2
        count = _PROBE_PERIODS * PROBE_SAMPLES
        skipped = round(settle_s * self.abilities.sample_rate_hz)
        for _ in range(_PROBE_ATTEMPTS):
            piece = self._control.read(skipped + count, gain_db, probe, weaker_db)
            if not np.isfinite(piece.samples).all():
                raise RadioError("The samples hold NaN or infinity. Reconnect the device.")
            if not piece.lost:
                return piece.samples[:, skipped:]
        raise RadioError(f"Even short captures lose samples. {explain(Fault.OVERFLOW)}")

    def _review_calibration(self) -> None:
        if self._calibration and self._reviewed != self._control.changes:
            self._reviewed = self._control.changes
            self._chain_ratios = self._calibration.ratios_under(self.conditions)
            if self._chain_ratios is None:
                self._calibration = None


def _add(playlist: Playlist, frame: Complex) -> None:
    playlist.add(frame.T.copy().view(np.float32), 0.0)


def _count(faults: Counter[Fault], fault: Fault) -> None:
    if fault not in faults:
        _log.warning(explain(fault))
    faults[fault] += 1
