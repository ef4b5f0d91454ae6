import numpy as np
import pytest

from unfolded.evaluation.statistics import crossing, rate_interval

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
    assert crossing([10, 12], [0.1, 0], 1e-3) == 12
    assert crossing([10, 12], [0.1, 0.01], 1e-3) is None
