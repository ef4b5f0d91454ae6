"""The operating point that a table is made for: an uncoded BER, or the rate of a code."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from numpy import format_float_scientific

from unfolded.detectors.base import Detector
from unfolded.detectors.bound import Bound
from unfolded.detectors.linear import MMSE
from unfolded.errors import check_range
from unfolded.evaluation import probe
from unfolded.link.information import cross_entropy
from unfolded.link.simulation import Batch

# With the 5G LDPC code of rate R, a tenth of the blocks fail at a mutual information per bit of
# about R + 0.45·R·(1 - R).
CODE_MARGIN = 0.45
SOFT_SYMBOLS = 2**13  # Enough to find the SNR for a mutual information to about 0.1 dB.


@dataclass(frozen=True)
class TargetBER:
    """The fewest bit errors, around the SNR at which the BER is `target`."""

    target: float = probe.TARGET_BER
    half_range_db = 2.5  # Training covers so much on either side of that SNR.

    def __post_init__(self) -> None:
        check_range("target_ber", self.target, 1e-6, 0.2)

    def __str__(self) -> str:
        return f"BER {format_float_scientific(self.target, trim='-', exp_digits=1)}"

    @property
    def record(self) -> dict[str, float]:
        """What a table says of it."""
        return {} if self == TargetBER() else {"target_ber": self.target}

    @property
    def rarity(self) -> float:
        """How many times as much data as usual it takes to see errors."""
        return max(probe.TARGET_BER / self.target, 1)

    def loss(self, detector: Detector, batches: Sequence[Batch], snr_db: float) -> float:
        """The BER."""
        return probe.ber(detector, batches, snr_db)

    def operating_snr(self, detector: Detector, batches: Sequence[Batch]) -> float:
        """The SNR at which the loss falls to the `target`."""
        return probe.operating_snr(detector, batches, self.target)

    def required_snr(self, detector: Detector, batches: Sequence[Batch], within_db: float) -> float:
        """The operating SNR, to compare tables by. It rises with a floor above the `target`."""
        return probe.snr_for(partial(self.loss, detector, batches), self.target, within_db)

    def reference_snr(self, batches: Sequence[Batch]) -> float:
        """The operating SNR of good detectors that need no training."""
        return probe.reference_snr(batches, self.target)


@dataclass(frozen=True)
class CodeRate:
    """The best LLRs, around the SNR at which a code of this `rate` starts to work."""

    rate: float
    half_range_db = 1.0
    rarity = 1.0

    def __post_init__(self) -> None:
        check_range("code_rate", self.rate, 0.1, 0.95)

    def __str__(self) -> str:
        return f"mutual information {1 - self.target:.2f}"

    @property
    def record(self) -> dict[str, float]:
        return {"code_rate": self.rate}

    @property
    def target(self) -> float:
        return (1 - self.rate) * (1 - CODE_MARGIN * self.rate)

    @torch.no_grad()
    def loss(self, detector: Detector, batches: Sequence[Batch], snr_db: float) -> float:
        """The cross-entropy in bits, which is one less the mutual information of a bit."""
        nats = 0.0
        for batch in batches:
            llr = detector.soft(batch.observe(snr_db))
            assert llr is not None
            nats += float(cross_entropy(llr, batch.x, detector.qam).sum())
        return nats / math.log(2) / max(sum(batch.bits for batch in batches), 1)

    def operating_snr(self, detector: Detector, batches: Sequence[Batch]) -> float:
        return round(self.required_snr(detector, batches, 0.1), 1)

    def required_snr(self, detector: Detector, batches: Sequence[Batch], within_db: float) -> float:
        """It is sought upwards, since LLRs may be too sure of themselves far above it."""
        loss = partial(self.loss, detector, [batches[0].first(SOFT_SYMBOLS)])
        above = probe.walk(-16, 4, probe.SNR_LIMITS[1], lambda snr: loss(snr) > self.target)
        loss = partial(self.loss, detector, batches)
        return probe.bisect(loss, self.target, within_db, (above - 5, above + 1))

    def reference_snr(self, batches: Sequence[Batch]) -> float:
        """Midway between a detector without interference and MMSE, as a first guess."""
        few, order = [batches[0].first(SOFT_SYMBOLS)], batches[0].link.order
        best, linear = (self.operating_snr(kind(order), few) for kind in (Bound, MMSE))
        return round((best + linear) / 2, 1)


Aim = TargetBER | CodeRate
