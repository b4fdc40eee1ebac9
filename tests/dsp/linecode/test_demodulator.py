import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from dsp.linecode import LineCode, demodulate, render

CODES = [LineCode(cycles, pilot) for cycles in (1, 2, 4, 8) for pilot in (False, True)]


def area_samples(chips, edges, count):
    """The plain reference for `render`."""
    area = np.concatenate(([0], np.cumsum(np.diff(edges) * chips)))
    return np.diff(np.interp(np.arange(count + 1), edges, area))


def send(rng, code, n_bits, period, ebn0_db=None, *, start=0.0, wander=0.0):
    """Return bits, edges and a signal of amplitude 1 that ends with the burst."""
    bits = rng.integers(0, 2, n_bits)
    chips = code.encode(bits)
    periods = period / (1 + wander * np.linspace(-0.5, 0.5, len(chips)))
    edges = start + np.concatenate(([0], np.cumsum(periods)))
    signal = 2 * area_samples(chips, edges, int(np.ceil(edges[-1] - 1e-6))) - 1
    if ebn0_db is not None:
        energy = np.mean(signal**2) * code.chips_per_bit * period
        signal += rng.normal(0, np.sqrt(energy / 2 / 10 ** (ebn0_db / 10)), len(signal))
    return bits, edges, signal


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("period", [1.0, 2.0, 3.7])
def test_known_timing_is_exact(code, period):
    bits, edges, signal = send(np.random.default_rng(0), code, 40, period)
    burst = demodulate(7 - 0.25 * signal, code, 40, period)
    assert burst.present
    assert burst.bits.tolist() == bits.tolist()
    assert burst.chips.tolist() == code.encode(bits).tolist()
    assert burst.edges == pytest.approx(edges)
    assert burst.amplitude == pytest.approx(-0.25, rel=1e-5 if period % 1 == 0 else 0.2)


@pytest.mark.parametrize("cycles", [1, 2, 4])
def test_decisions_match_a_search_of_all_messages(cycles):
    rng, code = np.random.default_rng(1), LineCode(cycles, True)
    messages = np.array(list(itertools.product((0, 1), repeat=7)))
    waveforms = 2.0 * np.array([code.encode(message) for message in messages]) - 1
    wrong = 0
    for _ in range(100):
        bits, _, signal = send(rng, code, 7, 1.0, 2.0)
        # With DC unknown, FM0's last chip has no partner and says nothing.
        used = len(signal) - (cycles == 1)
        best = messages[np.argmax(waveforms[:, :used] @ signal[:used])]
        assert demodulate(signal, code, 7, 1.0).bits.tolist() == best.tolist()
        wrong += (best != bits).any()
    assert wrong > 10


@pytest.mark.parametrize(("cycles", "ebn0_db"), [(1, 6.0), (2, 9.0), (4, 9.0), (8, 10.0)])
@pytest.mark.parametrize(("tolerance", "wander"), [(3e-4, 0.0), (0.22, 0.025)])
def test_bit_errors_are_within_1_db_of_theory(cycles, ebn0_db, tolerance, wander):
    rng, code, errors = np.random.default_rng(2), LineCode(cycles), 0
    for _ in range(120):
        period, start = 6 / (1 + rng.uniform(-tolerance, tolerance)), rng.uniform(0, 12)
        bits, _, signal = send(rng, code, 300, period, ebn0_db, start=start, wander=wander)
        burst = demodulate(
            signal, code, 300, 6, start=6, start_tolerance=6, clock_tolerance=tolerance
        )
        errors += np.count_nonzero(burst.bits != bits)

    def theory(db):
        ratio = 10 ** (db / 10)
        # Miller's union bound: sequences one half bit apart cost 1/2 error a bit, two apart 5.
        one, two = norm.sf(np.sqrt([ratio, 2 * ratio]))
        return 2 * two if cycles == 1 else one / 2 + 5 * two

    assert theory(ebn0_db + 1) < errors / (120 * 300) < theory(ebn0_db - 1)


@pytest.mark.parametrize("code", CODES[::2])
def test_acquisition_does_not_slip_at_10_db(code):
    rng = np.random.default_rng(3)
    for _ in range(300):
        period, start = 4 * (1 + rng.uniform(-3e-4, 3e-4)), rng.uniform(0, 40)
        _, edges, signal = send(rng, code, 64, period, 10.0, start=start)
        burst = demodulate(signal, code, 64, 4, start=20, start_tolerance=20, clock_tolerance=3e-4)
        assert abs(burst.edges - edges).max() < 1.5


@pytest.mark.parametrize("error", [-3e-4, 3e-4])
def test_a_crystal_is_followed_through_100_000_chips(error):
    code = LineCode()
    bits, edges, signal = send(np.random.default_rng(4), code, 50_000, 4 + 4 * error, 14, start=3.3)
    drift = 40 * np.sin(np.arange(len(signal)) / 9000)
    burst = demodulate(
        signal + drift, code, 50_000, 4, start=2, start_tolerance=2, clock_tolerance=3e-4
    )
    assert burst.present
    assert (burst.bits == bits).all()
    assert abs(burst.edges - edges).max() < 0.25


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("error", [-0.22, 0.22])
def test_a_stock_clock_is_followed_at_its_limits(code, error):
    rng, period = np.random.default_rng(5), 6 / (1 + error)
    bits, edges, signal = send(
        rng, code, 528, period, 20, start=55.5, wander=0.025 * np.sign(error)
    )
    burst = demodulate(signal, code, 528, 6, start=30, start_tolerance=30, clock_tolerance=0.235)
    assert (burst.bits == bits).all()
    assert burst.start_sample == pytest.approx(edges[0], abs=1)
    assert burst.samples_per_chip == pytest.approx(period, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-25, -1.0, 1e25])
def test_amplitude_and_noise_are_measured_at_any_scale(scale):
    rng, code = np.random.default_rng(6), LineCode(2)
    _, _, signal = send(rng, code, 2000, 4.0)
    noisy = signal + rng.normal(0, 0.5, len(signal)) + np.linspace(100, 130, len(signal))
    burst = demodulate(noisy * scale, code, 2000, 4.0)
    assert burst.amplitude == pytest.approx(scale, rel=0.02, abs=0)
    assert burst.noise_variance == pytest.approx(scale**2 * 0.25 / 4, rel=0.06, abs=0)


@pytest.mark.parametrize("cycles", [1, 4])
@pytest.mark.parametrize("tolerance", [0.0, 0.22])
def test_noise_is_absent(cycles, tolerance):
    code = LineCode(cycles)
    noise = np.random.default_rng(7).normal(size=(3000, 3 * code.burst_chips(16)))
    timing = {"start": 8, "start_tolerance": 36 * tolerance, "clock_tolerance": tolerance}
    assert sum(demodulate(row, code, 16, 2, **timing).present for row in noise) <= 1


def test_a_long_burst_is_present_where_its_preamble_alone_would_not_do():
    rng, code = np.random.default_rng(8), LineCode()
    found = [demodulate(send(rng, code, 500, 2.0, 3.0)[2], code, 500, 2).present for _ in range(50)]
    assert sum(found) >= 45


@pytest.mark.parametrize("value", [0.0, 3.0, np.nan, np.inf])
@pytest.mark.parametrize("length", [0, 1, 900])
@pytest.mark.parametrize("cycles", [1, 4])
def test_flat_or_invalid_samples_are_absent(value, length, cycles):
    signal = np.full(length, value, np.float32)
    burst = demodulate(
        signal, LineCode(cycles), 16, 4, start=9, start_tolerance=9, clock_tolerance=0.2
    )
    assert not burst.present
    assert np.isfinite(burst.edges).all()


@given(
    st.sampled_from(CODES),
    st.integers(0, 60),
    st.floats(1, 9),
    st.floats(-2000, 2000),
    st.floats(0, 300),
    st.floats(0, 0.4),
)
def test_any_window_gives_a_valid_codeword(code, n_bits, period, start, spread, tolerance):
    noise = np.random.default_rng(9).normal(size=700)
    burst = demodulate(
        noise, code, n_bits, period, start=start, start_tolerance=spread, clock_tolerance=tolerance
    )
    assert burst.chips.tolist() == code.encode(burst.bits).tolist()
    assert np.isfinite(burst.edges).all()


@pytest.mark.parametrize(
    "change", [{"samples_per_chip": 0.9}, {"clock_tolerance": 0.9}, {"start": np.nan}, {"bits": -1}]
)
def test_impossible_arguments_are_refused(change):
    with pytest.raises(ValueError, match=r"needs|must"):
        demodulate(np.zeros(99), LineCode(), **{"bits": 8, "samples_per_chip": 2} | change)


@given(st.floats(-40, 120), st.floats(0.3, 7))
def test_render_is_area_sampling(start, period):
    chips = np.random.default_rng(10).integers(0, 2, 30).astype(np.uint8)
    edges, out = start + period * np.arange(31), np.full(100, np.nan, np.float32)
    render(chips, edges, out)
    assert out == pytest.approx(area_samples(chips, edges, 100), abs=1e-5)


def test_render_takes_chips_of_any_length_and_stays_within_its_array():
    rng = np.random.default_rng(11)
    for _ in range(300):
        size, chips = rng.integers(120), rng.integers(0, 2, rng.integers(30)).astype(np.uint8)
        lengths = rng.choice([0, 0.3, 1, 2.5, 16, 40], len(chips)) * rng.choice([1, rng.random()])
        edges = rng.uniform(-20, 60) + np.r_[0, lengths.cumsum()]
        guarded = np.full(size + 40, 7, np.float32)
        render(chips, edges, guarded[20:-20])
        starts = np.arange(size)[:, None]
        overlaps = np.minimum(edges[1:], starts + 1) - np.maximum(edges[:-1], starts)
        assert guarded[20:-20] == pytest.approx(overlaps.clip(0) @ chips, abs=2e-5)
        render(chips, rng.choice([np.nan, np.inf, -np.inf, 5, 90], len(edges)), guarded[20:-20])
        assert (guarded[:20] == 7).all()
        assert (guarded[-20:] == 7).all()
