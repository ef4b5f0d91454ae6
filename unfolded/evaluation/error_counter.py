"""The counts of one detector at one SNR."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.evaluation.statistics import rate_interval
from unfolded.link.channel import Observation
from unfolded.link.information import cross_entropy

GROUPS = 128  # Channels are pooled into so many groups, so that memory does not grow.
SOFT_BITS = 200_000  # Mutual information is an average that settles long before a BER does.
SOFT_VECTORS = 8  # On each channel, so that those bits see many channels.
SINGLE_PRECISION_DB = 55.0  # Above it, rounding would give MMSE an error floor.


@dataclass
class ErrorCounter:
    bit_errors: list[int] = field(default_factory=lambda: [0] * GROUPS)
    bits: list[int] = field(default_factory=lambda: [0] * GROUPS)
    symbol_errors: int = 0
    symbols: int = 0
    channels: int = 0
    cross_entropy: float = 0.0  # In nats, summed over `soft_bits`.
    soft_bits: int = 0

    def add(self, detector: Detector, seen: Observation, groups: list[int], soft: bool) -> None:
        """Count the errors on C channels, which belong to `groups`."""
        assert seen.sent is not None
        qam, sent = detector.qam, seen.sent
        estimate = detector.estimate(seen)
        if not (isinstance(estimate, Tensor) and estimate.shape == sent.shape):
            raise UnfoldedError(f"{type(detector).__name__}.estimate must return [C, T, U].")
        wrong = qam.bit_errors(estimate.to(sent.dtype), sent)
        carried, vectors = qam.carried(sent[:, :1]), sent.shape[1]
        counts = wrong.sum((1, 2)).tolist(), carried.sum((1, 2, 3)).tolist()
        for group, errors, bits in zip(groups, *counts, strict=True):
            self.bit_errors[group] += errors
            self.bits[group] += bits * vectors
        self.symbol_errors += int(wrong.count_nonzero())
        self.symbols += int(carried[..., 0].sum()) * vectors
        self.channels += len(groups)
        if soft and self.soft_bits < SOFT_BITS:
            first = slice(None), slice(SOFT_VECTORS)
            self._add_soft(detector, replace(seen, r=seen.r[first], sent=sent[first]))

    def _add_soft(self, detector: Detector, seen: Observation) -> None:
        if (llr := detector.soft(seen)) is not None and seen.sent is not None:
            self.cross_entropy += float(cross_entropy(llr, seen.sent, detector.qam).sum())
            self.soft_bits += int(detector.qam.carried(seen.sent).sum())

    def summary(self, distinct_channels: int | None) -> dict[str, Any]:
        """The columns of results.csv. A file has only `distinct_channels` to offer."""
        errors, bits = sum(self.bit_errors), sum(self.bits)
        channels = min(self.channels, distinct_channels or self.channels)
        low, high = rate_interval(np.array(self.bit_errors), np.array(self.bits), channels)
        information = None
        if self.soft_bits:
            information = 1 - self.cross_entropy / self.soft_bits / math.log(2)
        ser = self.symbol_errors / self.symbols
        # The SER's interval is the BER's, scaled. Without errors, the SER counts as twice the BER.
        ratio = ser * bits / errors if errors else 2.0
        return {
            "bits": bits,
            "bit_errors": errors,
            "ber": errors / bits,
            "ber_low": low,
            "ber_high": high,
            "symbols": self.symbols,
            "ser": ser,
            "ser_low": low * ratio,
            "ser_high": min(high * ratio, 1.0),
            "mutual_information": information,
            "channels": channels,
        }
