import numpy as np
import pytest
from scipy import integrate, optimize, stats

import unfolded
from unfolded.evaluation.statistics import crossing, rate_interval
from unfolded.evaluation.summary import required_snr

BITS = 4096  # On each channel.
CHANNELS = {
    "independent bits": (lambda rng, n: rng.binomial(BITS, 1e-4, n), 1e-4),
    "failed vectors": (
        lambda rng, n: rng.binomial(40 * rng.binomial(8, 0.005, n), 0.5),
        0.8 / BITS,
    ),
    "failed channels": (lambda rng, n: rng.binomial(BITS, 0.2 * (rng.random(n) < 0.005)), 1e-3),
    "fading": (lambda rng, n: rng.binomial(BITS, rng.beta(0.1, 99.9, n)), 1e-3),
}
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.mark.parametrize("kind", CHANNELS)
def test_coverage(kind):
    draw, rate = CHANNELS[kind]
    rng, trials = np.random.default_rng(0), np.full(128, 4 * BITS)
    intervals = [rate_interval(draw(rng, (128, 4)).sum(1), trials, 512) for _ in range(600)]
    low, high = np.transpose(intervals)
    assert np.mean((low <= rate) & (rate <= high)) >= 0.94
    assert np.median(high) < 4 * rate


def test_no_errors_give_an_upper_bound():
    low, high = rate_interval(np.zeros(10), np.full(10, BITS), channels=1000)
    assert low == 0
    assert (1 - 2 * high) ** 1000 == pytest.approx(0.025)


def test_crossing():
    assert crossing([10, 12, 14], [0.1, 1e-2, 1e-4], 1e-3) == pytest.approx(13)
    assert crossing([10, 12], [0.1, 0], 1e-3) is None
    assert crossing([10, 12], [0.1, 0.01], 1e-3) is None


def zero_forcing_ber(snr_db):
    """At 32x8 with 16-QAM, a user's gain after zero forcing is a gamma variable of shape 25."""
    n0 = 8 * 10 / 10 ** (snr_db / 10)

    def ber(gain):
        tails = stats.norm.sf(np.array([1, 3, 5]) * np.sqrt(2 * gain / n0))
        return tails @ [3, 2, -1] / 4 * stats.gamma.pdf(gain, 25)

    return integrate.quad(ber, 0, 99)[0]


@pytest.mark.parametrize("step", [None, 1, 2, 4])
def test_the_interval_of_the_required_snr_covers_a_closed_form(step):
    exact = optimize.brentq(lambda snr: zero_forcing_ber(snr) - 1e-3, 10, 14)
    keys = {
        "antennas": 32,
        "users": 8,
        "detectors": "zf",
        "budget": {"max_bits": 5e5, "target_errors": 1000},
    }
    seeds, covered = range(8 if step else 2), 0
    for seed in seeds:
        grid = step and [
            12 + step * (i - (seed + 2) / 11) for i in range(-(step == 1), 2 + (step == 1))
        ]
        found = required_snr(unfolded.evaluate(**keys, seed=seed, snr_db=grid), 1e-3)
        covered += found["snr_db_low"] <= exact <= found["snr_db_high"]
        assert found["snr_db_high"] - found["snr_db_low"] < 0.5 + (step or 0) ** 2 / 7
    assert covered >= len(seeds) - bool(step)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_the_allowance_for_interpolation_covers_the_exact_curve(step):
    exact = optimize.brentq(lambda snr: zero_forcing_ber(snr) - 1e-3, 10, 14)
    for left in exact - step * np.array([0.1, 0.5, 0.9]):
        snrs = [left, left + step]
        low, high = (
            crossing(snrs, list(map(zero_forcing_ber, snrs)), 1e-3, side) for side in (-1, 1)
        )
        assert left <= low < exact < high <= left + step
