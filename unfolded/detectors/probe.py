"""Quick measurements of a detector on a fixed set of batches."""

from collections.abc import Sequence

import torch

from unfolded.detectors.base import Detector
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
        bits += 2 * detector.qam.planes * wrong.numel()
    return errors / bits


def operating_snr(
    detector: Detector, batches: Sequence[Batch], target: float = TARGET_BER
) -> float:
    """The SNR at which the BER falls to `target`, or to twice its floor if that is higher."""
    low, high = SNR_LIMITS
    floor = ber(detector, batches, high)
    target = max(target, min(2 * floor, floor + 0.05))
    while high - low > 0.25:
        middle = (low + high) / 2
        low, high = (middle, high) if ber(detector, batches, middle) > target else (low, middle)
    return round(high, 1)


def reference_snr(batches: Sequence[Batch]) -> float:
    """Where a good detector that needs no training reaches `TARGET_BER` on these channels."""
    order = batches[0].link.system.qam
    linear = operating_snr(MMSE(order), batches)
    floor = max(TARGET_BER, ber(MMSE(order), batches, linear))
    if ber(VAMP(order), batches, linear) > floor:
        return linear
    return min(linear, operating_snr(VAMP(order), batches))
