"""What a decoder's LLRs say about the symbols."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.channel import Observation
from unfolded.link.qam import QAM

LEAST_SHARE = 1e-4  # Of Es, that is left of a user's variance however sure the prior is.


class Belief(NamedTuple):
    """Without a prior, each symbol has the mean 0 and the variance Es."""

    prior: Tensor | None  # LLRs [C, T, U, 2Q]
    mean: Tensor  # [C, 1 or T, U]
    variance: Tensor  # Of real and imaginary parts: [C, 1 or T, U, 2]
    share: Tensor  # v̄/Es, for a symbol's variance v̄ averaged over the channel's vectors: [C, 1, U]

    @staticmethod
    def of(observation: Observation, qam: QAM) -> "Belief":
        count, _, users = observation.matched.shape
        share = observation.n0.new_ones(count, 1, users)
        energy = torch.as_tensor(qam.energy).to(share) * share
        if (prior := observation.prior) is None:
            halves = (energy / 2)[..., None].expand(-1, -1, -1, 2)
            return Belief(None, torch.zeros_like(share).to(observation.r), halves, share)
        mean, variance = qam.moments(prior)
        share = (variance.sum(-1).mean(1, keepdim=True) / energy).clamp(LEAST_SHARE, 1)
        return Belief(prior, mean, variance, share)

    def certainty(self, qam: QAM) -> Tensor:
        """The precision that the prior adds to each part: zero for none. [C, T, U, 2]"""
        half = torch.as_tensor(qam.energy / 2).to(self.variance)[..., None]
        return (half - self.variance).clamp(min=0) / (half * (self.variance + 1e-6))
