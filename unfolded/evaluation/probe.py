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


def bisect(rate: Callable[[float], float], target: float, within_db: float) -> float:
    """The least SNR, within `SNR_LIMITS`, at which an error rate that falls is at most `target`."""
    low, high = SNR_LIMITS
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
    """The SNR for `TARGET_BER`. A floor above that gives the highest SNR plus its excess."""
    snr_db = bisect(partial(ber, detector, batches), TARGET_BER, within_db=0.02)
    excess = ber(detector, batches, snr_db) / TARGET_BER
    return snr_db + 10 * math.log10(max(excess, 1))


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


def reference_snr(batches: Sequence[Batch]) -> float:
    """Where the better of VAMP and MMSE, which need no training, first nears `TARGET_BER`.

    VAMP's BER need not fall steadily, so it is followed upwards from the matched-filter bound.
    """
    order = batches[0].link.order
    bound, linear = operating_snr(Bound(order), batches), operating_snr(MMSE(order), batches)
    snr_db = walk(bound, 1, linear, lambda snr: ber(VAMP(order), batches, snr) > 2 * TARGET_BER)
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
