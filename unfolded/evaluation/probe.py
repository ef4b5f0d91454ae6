"""Quick measurements of a detector on a fixed set of batches."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import torch

from unfolded.detectors.base import Detector
from unfolded.detectors.bound import Bound
from unfolded.detectors.linear import MMSE
from unfolded.detectors.vamp import VAMP
from unfolded.link.simulation import Batch

TARGET_BER = 1e-3
SNR_LIMITS = (-40.0, 72.0)


@torch.no_grad()
def ber(detector: Detector, batches: Sequence[Batch], snr_db: float) -> float:
    errors = bits = 0
    for batch in batches:
        wrong = detector.qam.bit_errors(detector.estimate(batch.observe(snr_db)), batch.x)
        errors += int(wrong.sum())
        bits += batch.bits
    return errors / max(bits, 1)


def bisect(
    rate: Callable[[float], float],
    target: float,
    within_db: float,
    limits: tuple[float, float] = SNR_LIMITS,
) -> float:
    """The least SNR, within the `limits`, at which an error rate that falls is at most `target`."""
    low, high = limits
    while high - low > within_db:
        middle = (low + high) / 2
        if rate(middle) > target:
            low = middle
        else:
            high = middle
    return high


def walk(start_db: float, step_db: float, end_db: float, goes_on: Callable[[float], bool]) -> float:
    """The first SNR in steps from `start_db` that ends the walk, for a rate that need not fall."""
    snr_db = start_db
    while (end_db - snr_db) * step_db > 0 and goes_on(snr_db):
        snr_db += step_db
    return snr_db


def operating_snr(
    detector: Detector,
    batches: Sequence[Batch],
    target: float = TARGET_BER,
    within_db: float = 0.25,
) -> float:
    """The SNR at which the BER falls to `target`, or to twice its floor if that is higher."""
    floor = ber(detector, batches, SNR_LIMITS[1])
    target = max(target, min(2 * floor, floor + 0.05))
    return round(bisect(partial(ber, detector, batches), target, within_db), 1)


def required_snr(detector: Detector, batches: Sequence[Batch]) -> float:
    """The SNR for `TARGET_BER`, as `snr_for` finds it."""
    return snr_for(partial(ber, detector, batches), TARGET_BER, within_db=0.02)


def snr_for(rate: Callable[[float], float], target: float, within_db: float) -> float:
    """The SNR for an error rate. A floor above that gives the highest SNR plus its excess."""
    snr_db = bisect(rate, target, within_db)
    excess = rate(snr_db) / target
    return snr_db + 10 * math.log10(max(excess, 1))


def snr_near(rate: Callable[[float], float], target: float, start_db: float) -> float:
    """The SNR for an error rate, from a few points around a good guess, within `SNR_LIMITS`."""
    snr_db, found = start_db, rate(start_db)
    step = 0.5 if found > target else -0.5
    while SNR_LIMITS[0] < snr_db < SNR_LIMITS[1]:
        next_db = min(max(snr_db + step, SNR_LIMITS[0]), SNR_LIMITS[1])
        if ((beyond := rate(next_db)) > target) == (found > target):
            snr_db, found, step = next_db, beyond, 2 * step
        elif abs(step) > 1:
            return bisect(rate, target, 0.06, (min(snr_db, next_db), max(snr_db, next_db)))
        else:
            here, there = (math.log(max(x / target, 0.01)) for x in (found, beyond))
            return snr_db + (next_db - snr_db) * here / (here - there)
    return snr_db


def first_snr(detector: Detector, batches: Sequence[Batch], start_db: float) -> float:
    """The SNR near `start_db` at which the BER first falls to `TARGET_BER`, or stops falling."""
    rate = cache(partial(ber, detector, batches))
    snr_db = walk(start_db, -1, SNR_LIMITS[0], lambda snr: rate(snr) <= TARGET_BER)
    found = rate(snr_db)
    while found > TARGET_BER and snr_db < SNR_LIMITS[1]:
        step = 0.5 if found < 5 * TARGET_BER else 2.0
        if (higher := rate(snr_db + step)) >= found:
            break
        snr_db, found = snr_db + step, higher
    return snr_db


def reference_snr(batches: Sequence[Batch], target: float = TARGET_BER) -> float:
    """Where the better of VAMP and MMSE, which need no training, first nears the `target` BER.

    VAMP's BER need not fall steadily, so it is followed upwards from the matched-filter bound.
    """
    order = batches[0].link.order
    bound, linear = (operating_snr(kind(order), batches, target) for kind in (Bound, MMSE))
    snr_db = walk(bound, 1, linear, lambda snr: ber(VAMP(order), batches, snr) > 2 * target)
    return round(min(snr_db, linear), 1)


def inseparable(batches: Sequence[Batch]) -> str | None:
    """A message if the channels have so low a rank that no detector can tell the users apart."""
    h = batches[0].channel.h[:64]
    users = (h != 0).any(1).sum(-1)
    ranks = torch.linalg.matrix_rank(h.cpu(), rtol=1e-4)
    if (ranks < users.cpu()).float().mean() < 0.5:
        return None
    if (floor := ber(MMSE(batches[0].link.order), batches, SNR_LIMITS[1])) < 0.05:
        return None
    return (
        f"The users cannot be separated: the channels have rank {int(ranks.median())} for "
        f"{int(users.median())} users, and MMSE has a BER of {floor:.2f} even without noise. "
        "Check the layout of the matrices, or serve fewer users."
    )
