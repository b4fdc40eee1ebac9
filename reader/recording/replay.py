"""Read a recording again, with the same receiver or another."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from dsp.link.packets import Packet
from hw_configs import Config, override
from hw_configs.load import Overrides
from reader.errors import InputError
from reader.loop.reader import Reader
from reader.loop.results import BlockResult
from reader.radios.replay import ReplayRadio
from reader.recording.recording import Recording

FIXED = (
    "The precoder that was on the air cannot be changed afterwards, nor can the pilots, the turns "
    "or the tags' rates."
)
_RECEIVER_KEYS = ("radio.reciprocal", "tags.names", "tags.off_ratio")
_TRANSMITTER_SCHEME = (
    "coded_preamble", "adaptive_estimation", "design", "scheduling", "rate_adaptation",
    "fixed_rate_step", "design_budget_s",
)  # fmt: skip


class Replay(Reader):
    """A reader whose radio is a recording. Its blocks end with the recording's.

    Args:
        folder: What `Recorder` or `run --record` wrote.
        overrides: Changes to the receiver, as in `load_config`.
        estimator, detector, observers: As for `Reader`.
    """

    def __init__(
        self,
        folder: str | Path,
        overrides: Overrides = None,
        *,
        estimator: Callable[..., Any] | None = None,
        detector: Callable[..., Any] | None = None,
        observers: Iterable[Callable[[BlockResult], object]] = (),
    ) -> None:
        self.recording = recording = Recording(folder)
        config = override(recording.config, overrides)
        _check_changes(recording.config, config)
        self._replayed = ReplayRadio(recording)
        self._ended = False
        self._tally = _Tally(recording)
        super().__init__(
            config,
            seed=recording.seed,
            radio=self._replayed,
            estimator=estimator,
            detector=detector,
            observers=observers,
        )

    def blocks(self, count: int | None = None) -> Iterator[BlockResult]:
        # A board's last capture may hold more blocks than the live run went on to read.
        for result in () if self._ended else super().blocks(count):
            self._ended = self._replayed.ends_with(result.time_s)
            self._tally.add(result)
            yield result
            if self._ended:
                return

    def summary(self) -> dict[str, Any]:
        """Return the totals, and under `replay` how the packets compare with the live run's."""
        counts = self._tally.counts
        return super().summary() | {"replay": None if counts is None else dict(counts)}


class _Tally:
    """Compares each block's packets with those that the live run had up to the same time."""

    def __init__(self, recording: Recording) -> None:
        self.counts: Counter[str] | None = Counter(packets_same=0, packets_gained=0, packets_lost=0)
        self._recording, self._live = recording, recording.packets()
        self._next = self._read()

    def add(self, result: BlockResult) -> None:
        live, replayed = Counter[Packet](), Counter(result.packets)
        while self._next and self._next[0] < result.time_s + result.duration_s / 2:
            live[self._next[1]] += 1
            self._next = self._read()
        if self.counts is not None:
            self.counts["packets_same"] += (live & replayed).total()
            self.counts["packets_gained"] += (replayed - live).total()
            self.counts["packets_lost"] += (live - replayed).total()

    def _read(self) -> tuple[float, Packet] | None:
        try:
            return next(self._live, None)
        except InputError as error:  # a spreadsheet may have saved the table its own way
            self._recording.notes.append(f"No comparison with the live run. {error}")
            self.counts = None
            return None


def _check_changes(recorded: Config, wanted: Config) -> None:
    """Refuse settings that describe what was on the air."""
    before = recorded.model_dump()
    for section, values in wanted.model_dump().items():
        for name, value in values.items():
            key, was = f"{section}.{name}", before[section][name]
            free = key in _RECEIVER_KEYS or (
                section == "scheme" and name not in _TRANSMITTER_SCHEME
            )
            if value != was and (not free or "single-pilot" in (value, was)):
                choices = [f"scheme.{k}" for k in before["scheme"] if k not in _TRANSMITTER_SCHEME]
                raise InputError(
                    f"A replay cannot change {key} from {was!r} to {value!r}. {FIXED} "
                    f"Record again, or change one of: {', '.join([*choices, *_RECEIVER_KEYS])}."
                )
