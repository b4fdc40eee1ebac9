"""The reader as a Python object."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count as counting
from pathlib import Path
from time import perf_counter
from typing import Any, Protocol, Self

import numpy as np

from hw_configs import Config, load_config
from reader.errors import InputError
from reader.layouts import layout_for
from reader.loop.beacon_loop import BeaconLoop
from reader.loop.metered import MeteredRadio
from reader.loop.plugins import Plugins
from reader.loop.results import BlockResult, Fault
from reader.loop.summary import Summary
from reader.radios.contract import EndOfSamples, Radio
from reader.radios.open import open_radio


class Loop(Protocol):
    """The closed loop for one kind of tag."""

    names: list[str]  # of the tags, in the order of their numbers

    def step(self) -> BlockResult:
        """Read one block, and give the radio what comes next."""
        ...


class Reader:
    """Runs the control loop on a radio. Use it in a `with` block, which silences the radio.

    Args:
        config: A `Config`, a profile's name or a TOML file.
        uri: The address of a real radio.
        seed: Fixes a simulated radio, and the designs that draw random numbers.
        radio: A radio that is already open, in place of the configured one. The reader closes it.
        estimator: `f(received, pilots, preamble)`, as `dsp.estimate_channels`.
        design: `f(channels, power_w=, noise_w=, forward=)`, as `dsp.design_transceiver`.
        detector: `f(responses, noise)`, from (K, N) and (N,) to G, (N, K).
        observers: Functions that get each BlockResult before it is counted, such as a recorder.
            Their time is a part of `processing_s`, and they may add to its faults.
    """

    def __init__(
        self,
        config: Config | str | Path = "sim-lab",
        *,
        uri: str | None = None,
        seed: int = 0,
        radio: Radio | None = None,
        estimator: Callable[..., Any] | None = None,
        design: Callable[..., Any] | None = None,
        detector: Callable[..., Any] | None = None,
        observers: Iterable[Callable[[BlockResult], object]] = (),
    ) -> None:
        self.seed = seed
        self.config = config if isinstance(config, Config) else load_config(config)
        if self.config.tags.kind == "beacon":
            layout_for(self.config)  # refuse an impossible frame before a radio is touched
        self.radio = radio or open_radio(self.config, uri, seed)
        try:
            _check_match(self.config, self.radio)
            self._metered = MeteredRadio(self.radio)
            plugins, rng = Plugins(estimator, design, detector), np.random.default_rng([seed, 1])
            self._loop = _loop_type(self.config)(self.config, self._metered, plugins, rng)
        except BaseException:
            self.radio.close()
            raise
        self.names = self._loop.names  # of the tags, in the order of their numbers
        self.observers = list(observers)
        self._summary = Summary(self.names)

    def blocks(self, count: int | None = None) -> Iterator[BlockResult]:
        """Yield the next `count` blocks, or blocks without end. Dropped ones count too."""
        for _ in counting() if count is None else range(count):
            try:
                result = self._next_block()
            except EndOfSamples:
                return
            except BaseException:
                self.close()
                raise
            yield result

    def _next_block(self) -> BlockResult:
        self._metered.waited_s = 0.0
        began_s = perf_counter()
        result = self._loop.step()
        result.captures = self._metered.collect()
        if any(capture.stalled for capture in result.captures):
            result.faults.append(Fault.STALL)
        began_s += self._metered.waited_s
        for observer in self.observers:
            result.processing_s = perf_counter() - began_s
            observer(result)
        result.processing_s = perf_counter() - began_s
        self._summary.add(result)
        return result

    def summary(self) -> dict[str, Any]:
        """Return the totals so far, as `mimo-reader run --json` prints them."""
        return self._summary.as_dict()

    def close(self) -> None:
        """Silence the radio and let go of it."""
        self.radio.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _loop_type(config: Config) -> Callable[..., Loop]:
    if config.tags.kind == "gen2":
        from reader.stock.loop import StockLoop

        return StockLoop
    return BeaconLoop


def _check_match(config: Config, radio: Radio) -> None:
    abilities, wanted = radio.abilities, config.radio
    if abilities.channels != wanted.antennas:
        raise InputError(f"The radio has {abilities.channels} channels. Set radio.antennas to it.")
    if abs(abilities.sample_rate_hz / wanted.sample_rate_hz - 1) > 1e-4:
        raise InputError(
            f"The radio runs at {abilities.sample_rate_hz:g} samples a second. "
            "Set radio.sample_rate_hz to that."
        )
