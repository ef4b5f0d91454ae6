"""Confidence intervals that take channels, not bits, as the independent unit."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

TAIL = 0.025  # On each side of a 95% interval.


def rate_interval(
    errors: np.ndarray, trials: np.ndarray, channels: int, worst_rate: float = 0.5
) -> tuple[float, float]:
    """A 95% interval for an error rate, from the counts of independent groups of channels.

    Errors come in bursts, so the total is skewed. As in Fay and Feuer's gamma interval (1997), it
    is taken as a gamma variable with the variance seen between groups, and the upper limit allows
    for one more burst as large as the largest. With no errors there is no burst to go by, so the
    bound is that on the share of `channels` that fail, each at `worst_rate`.
    """
    errors, trials = errors[trials > 0], trials[trials > 0]
    total, size, groups = errors.sum(), trials.sum(), len(trials)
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


def crossing(snr_db: Sequence[float], rates: Sequence[float], target: float) -> float | None:
    """The SNR at which the rate first falls to `target`, interpolated in its logarithm.

    None if no two points bracket it. If the second has a rate of zero, its SNR is the answer.
    """
    for (left, above), (right, below) in pairwise(zip(snr_db, rates, strict=True)):
        if above > target >= below:
            share = math.log(above / target) / math.log(above / below) if below else 1.0
            return left + share * (right - left)
    return None


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return special.gammaincinv(mean**2 / variance, probability) * variance / mean
