"""Each numerical claim of the paper's section VII, beside what the studies measure.

The paper gives changes of rate in dB. They are read as 20 log10 of the ratio: as 10 log10, its
78 dB would have the rate grow 60-million-fold while the SNR grows ten-thousand-fold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dsp.arrays import Real
from sim_backend.studies.cases import SNR_KEY
from sim_backend.studies.paper_studies import (
    AMBIENT_SLOT,
    ANTENNAS,
    SHARE,
    SWEEPS,
    TAG_SLOT,
    TAGS,
)
from sim_backend.studies.runner import Outcome

_RESAMPLES = 200
_TOLERANCE = 0.25  # of the claimed value
_TOLERANCE_DB = 2.0  # the same quarter, in a rate's decibels
_RIVALS = ("paper", "benchmark")
_SYMBOLS = {"field": "L", "antennas": "N", "tags": "M", "snr": "SNR"}


@dataclass(frozen=True)
class _Claim:
    section: str
    text: str
    paper: float
    measured: Real  # on the draws themselves, and then on each resampling of them
    unit: str
    kind: Literal["about", "below", "above"] = "about"
    tolerance: float | None = None

    def row(self) -> dict[str, Any]:
        value, error = float(self.measured[0]), float(np.std(self.measured[1:]))
        slack = _TOLERANCE * self.paper if self.tolerance is None else self.tolerance
        miss = {
            "about": abs(value - self.paper) - slack,
            "below": value - self.paper,
            "above": self.paper - value,
        }[self.kind]
        return {
            "section": self.section,
            "claim": self.text,
            "unit": self.unit,
            "relation": self.kind,
            "paper": self.paper,
            "measured": value,
            "measured_se": error,
            "verdict": "holds" if miss <= 0 else "fails" if miss > 2 * error else "unclear",
        }


class _Means:
    """Means over the draws and over bootstrap resamplings, the same ones for every case."""

    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        self._outcomes = outcomes
        trials = len(outcomes[0].values["min_rate"])
        counts = np.random.default_rng(0).multinomial(trials, [1 / trials] * trials, _RESAMPLES)
        self._weights = np.vstack([np.ones(trials), counts]) / trials

    def of(self, values: Real) -> Real:
        """Return the means of one value for each draw, (1 + resamplings,)."""
        return self._weights @ values

    def each(
        self, study: str, where: dict[str, Any] | None = None, scheme: str = "paper",
        figure: str = "min_rate",
    ) -> Real:  # fmt: skip
        """Return the means of the matching cases, (cases, 1 + resamplings)."""
        chosen = self.matching(study, where, scheme)
        return np.array([self.of(outcome.values[figure]) for outcome in chosen])

    def over(self, *selection: Any, **options: Any) -> Real:
        """Return the average over the cases that `each` selects."""
        return self.each(*selection, **options).mean(axis=0)

    def best(self, study: str, key: str, where: dict[str, Any] | None = None) -> Real:
        """Return the value of `key` at which the paper's scheme has its highest rate."""
        values = np.array([o.case.labels[key] for o in self.matching(study, where, "paper")])
        return values[self.each(study, where).argmax(axis=0)]

    def matching(self, study: str, where: dict[str, Any] | None, scheme: str) -> list[Outcome]:
        wanted = {"study": study, "scheme": scheme, **(where or {})}
        return [o for o in self._outcomes if wanted.items() <= o.case.labels.items()]


def check_claims(outcomes: Sequence[Outcome]) -> list[dict[str, Any]]:
    """Return a row for each claim, from the outcomes of `paper_studies`.

    A claim holds if the measured value is within a quarter of the paper's (2 dB for a change of
    rate), fails if it misses that by more than two standard errors, and is unclear in between.
    """
    means = _Means(outcomes)
    parts = (_estimator, _parameters, _convergence, _against_benchmark, _overall)
    with np.errstate(divide="ignore", invalid="ignore"):
        return [claim.row() for part in parts for claim in part(means)]


def _estimator(means: _Means) -> Iterator[_Claim]:
    def loss_db(scheme: str, snr_db: int) -> Real:
        return -10 * np.log10(means.over("estimator", {SNR_KEY: snr_db}, scheme, "beam_power"))

    text = "Received power lost at 20 dB SNR without ambient (the paper: about none)"
    yield _Claim("A", text, 0, loss_db("paper, no ambient", 20), "dB", tolerance=0.075)
    text = "Received power lost at 50 dB SNR with ambient"
    yield _Claim("A", text, 0.15, loss_db("paper", 50), "dB")
    antennas = means.matching("estimator", None, "paper")[0].case.config.radio.antennas
    text = "Gain over isotropic transmission at -30 dB SNR (the paper: about none)"
    gain = 10 * np.log10(antennas) - loss_db("paper", -30)
    yield _Claim("A", text, 0, gain, "dB", tolerance=1.0)


def _parameters(means: _Means) -> Iterator[_Claim]:
    for study, text, paper, sign in (
        ("antennas", "Rate gained from N = 4 to 20", 6.4, 1),
        ("snr", "Rate gained from 0 to 40 dB SNR", 78.0, 1),
        ("tags", "Rate lost from M = 1 to 12", 48.5, -1),
        ("field", "Rate lost from L = 20 to 200 m", 27.7, -1),
    ):
        yield _Claim(
            "B", text, paper, sign * _rise_db(means.each(study)), "dB", "about", _TOLERANCE_DB
        )
    cases = means.matching("contour", None, "paper")
    block = cases[0].case.config.frame.block_samples or np.nan
    best = means.best("contour", AMBIENT_SLOT) / block
    yield _Claim("B", "Best length of the ambient slot", 0.01, best, "of a block", "below")

    def swing(where: dict[str, Any]) -> Real:
        return np.ptp(means.each("contour", where), axis=0)

    text = "Effect of the ambient slot's length on the rate, over that of the tags' slots"
    yield _Claim("B", text, 1, swing({TAG_SLOT: 10}) / swing({AMBIENT_SLOT: 10}), "times", "above")


def _convergence(means: _Means) -> Iterator[_Claim]:
    for figure, noun, unit, claimed in (
        ("iterations", "Iterations of Algorithm 2", "", (9, 10, 12, 6)),
        ("search_spread", "Final spread of the rates", "bit/s/Hz", (0.09, 0.01, 0.07, 0.03)),
    ):
        for (study, symbol), paper in zip(_SYMBOLS.items(), claimed, strict=True):
            text = f"{noun}, mean over {symbol}"
            yield _Claim("C", text, paper, means.over(study, figure=figure), unit)
    counts = np.vstack([means.each(study, figure="iterations") for study in _SYMBOLS])
    text = "Settings that need fewer than ten iterations (the paper: most)"
    yield _Claim("C", text, 50, 100 * np.mean(counts < 10, axis=0), "%", "above")


def _against_benchmark(means: _Means) -> Iterator[_Claim]:
    def gain(study: str, where: dict[str, Any]) -> Real:
        return means.over(study, where) / means.over(study, where, "benchmark")

    for tags, fall_db, times in ((2, 46.5, 3.8), (4, 48.5, 6.2)):
        fall = -_rise_db(means.each("field-tags", {TAGS: tags}))
        text = f"Rate lost from L = 20 to 200 m, M = {tags}"
        yield _Claim("D", text, fall_db, fall, "dB", tolerance=_TOLERANCE_DB)
        text = f"Gain over the benchmark across L, M = {tags}"
        yield _Claim("D", text, times, gain("field-tags", {TAGS: tags}), "times")
    ratio = means.over("field-tags", {TAGS: 2}) / means.over("field-tags", {TAGS: 4})
    yield _Claim("D", "Rate of M = 2 over that of M = 4, across L", 6.7, ratio, "times")

    for antennas, times in ((4, 5.4), (8, 9.4)):
        best = means.best("time-antennas", SHARE, {ANTENNAS: antennas})
        yield _Claim(
            "D", f"Best estimation time, N = {antennas}", 0.01, best, "of a block", "below"
        )
        text = f"Gain over the benchmark across estimation times, N = {antennas}"
        yield _Claim("D", text, times, gain("time-antennas", {ANTENNAS: antennas}), "times")
    ratio = means.over("time-antennas", {ANTENNAS: 8}) / means.over("time-antennas", {ANTENNAS: 4})
    yield _Claim("D", "Rate of N = 8 over that of N = 4", 2.3, ratio, "times")


def _overall(means: _Means) -> Iterator[_Claim]:
    benchmark = np.array([means.over(study, scheme="benchmark") for study in SWEEPS])
    first = np.array([means.over(study, figure="start_rate") for study in SWEEPS])
    second = np.array([means.over(study) for study in SWEEPS])
    for text, paper, ratios in (
        ("Algorithm 1 over the benchmark", 1.11, first / benchmark),
        ("Algorithm 2 over Algorithm 1", 6.5, second / first),
        ("Algorithm 2 over the benchmark", 7.2, second / benchmark),
    ):
        yield _Claim("D", f"{text}, mean of the six sweeps", paper, ratios.mean(axis=0), "times")
    # Two other readings of the seven-fold gain, at the default settings.
    ours, theirs = (means.matching("tags", {TAGS: 4}, s)[0].values["min_rate"] for s in _RIVALS)
    for text, ratio in (
        ("ratio of the means", means.of(ours) / means.of(theirs)),
        ("mean of each draw's ratio", means.of(ours / theirs)),
    ):
        yield _Claim("D", f"The same at the defaults, {text}", 7.2, ratio, "times")


def _rise_db(rates: Real) -> Real:
    return 20 * np.log10(rates[-1] / rates[0])
