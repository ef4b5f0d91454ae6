"""Confidence intervals that take channels, not bits, as the independent unit."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

TAIL = 0.025  # On each side of a 95% interval.
BEND = 0.25  # Per dB. Twice that of exp(-c·SNR), which a single user in Gaussian noise follows.


def rate_interval(
    errors: np.ndarray, trials: np.ndarray, channels: int, worst_rate: float = 0.5
) -> tuple[float, float]:
    """A 95% interval for an error rate, from the counts of independent groups of channels.

    Errors come in bursts, so the total is skewed. As in Fay and Feuer's gamma interval (1997), it
    is taken as a gamma variable with the variance seen between groups, and the upper limit allows
    for one more burst as large as the largest. With no errors there is no burst to go by, so the
    bound is that on the share of `channels` that fail, each at `worst_rate`.

    Above a rate of one half, the successes are the rare events, and they are counted instead.
    """
    errors, trials = errors[trials > 0], trials[trials > 0]
    total, size, groups = errors.sum(), trials.sum(), len(trials)
    if 2 * total > size:
        low, high = rate_interval(trials - errors, trials, channels, worst_rate=1.0)
        return 1 - high, 1 - low
    if total == 0:
        return 0.0, worst_rate * (1 - TAIL ** (1 / channels))
    if groups < 2:
        return 0.0, 1.0
    excess = errors - trials * (total / size)
    student = (special.stdtrit(groups - 1, TAIL) / special.ndtri(TAIL)) ** 2
    variance = student * np.square(excess).sum() * groups / (groups - 1)
    variance = max(variance, total * (1 - total / size), 1e-9)
    burst = max(excess.max(), 1.0)
    low = _gamma_quantile(total, variance, TAIL)
    high = _gamma_quantile(total + burst, variance + burst**2, 1 - TAIL)
    return float(min(low, total) / size), float(min(high / size, 1.0))


def bracket(rates: Sequence[float], target: float) -> int | None:
    """The first point after which the rate falls to `target`."""
    return next((i for i, (a, b) in enumerate(pairwise(rates)) if a > target >= b), None)


def crossing(
    snr_db: Sequence[float], rates: Sequence[float], target: float, side: int = 0
) -> float | None:
    """The SNR at which the rate first falls to `target`, interpolated in its logarithm.

    None if no two points bracket it, or if the second has a rate of zero, which is only a bound.

    The true curve bends between the points. A `side` of -1 or 1 gives the lowest or highest SNR
    that allows for it: by `BEND`, or by twice the bend that the neighbouring points show.
    """
    if (i := bracket(rates, target)) is None:
        return None
    left, right = snr_db[i : i + 2]
    if not rates[i + 1]:
        return {-1: left, 0: None, 1: right}[side]
    logs = [math.log(rate) if rate else -math.inf for rate in rates]
    slopes = np.diff(np.maximum(logs, -1e3)) / np.diff(snr_db)
    x = left + (math.log(target) - logs[i]) / slopes[i]
    seen = [
        abs((slopes[k + 1] - slopes[k]) / (snr_db[k + 2] - snr_db[k]) / slopes[i])
        for k in (i - 1, i)
        if 0 <= k < len(slopes) - 1 and min(rates[k : k + 3]) > 0
    ]
    bend = max([BEND, *(2 * value for value in seen)])
    return float(np.clip(x + side * bend * (x - left) * (right - x), left, right))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return special.gammaincinv(mean**2 / variance, probability) * variance / mean
