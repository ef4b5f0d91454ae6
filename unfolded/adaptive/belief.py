"""What a decoder's LLRs say about the symbols."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.channel import Observation
from unfolded.link.devices import constant
from unfolded.link.qam import QAM

LEAST_UNCERTAINTY = 1e-4  # Of Es, that is left of a user's variance however sure the prior is.


class Belief(NamedTuple):
    """Each symbol's mean and variance under a prior. Without one, they are 0 and Es."""

    prior: Tensor | None  # LLRs [C, T, U, 2Q]
    mean: Tensor  # [C, 1 or T, U]
    variance: Tensor  # Of real and imaginary parts: [C, 1 or T, U, 2]
    uncertainty: Tensor  # The variance over Es, averaged over the channel's vectors: [C, 1, U]

    @staticmethod
    def of(observation: Observation, qam: QAM) -> "Belief":
        """Compute the belief from `observation.prior`, for the constellation `qam`."""
        count, _, users = observation.matched.shape
        uncertainty = observation.n0.new_ones(count, 1, users)
        energy = constant(qam.energy, uncertainty) * uncertainty
        if (prior := observation.prior) is None:
            halves = (energy / 2)[..., None].expand(-1, -1, -1, 2)
            zero = torch.zeros_like(uncertainty).to(observation.r)
            return Belief(None, zero, halves, uncertainty)
        mean, variance = qam.moments(prior)
        uncertainty = (variance.sum(-1).mean(1, keepdim=True) / energy).clamp(LEAST_UNCERTAINTY, 1)
        return Belief(prior, mean, variance, uncertainty)

    def certainty(self, qam: QAM) -> Tensor:
        """The precision that the prior adds to each part: zero for none. [C, T, U, 2]"""
        half = constant(qam.energy / 2, self.variance)[..., None]
        return (half - self.variance).clamp(min=0) / (half * (self.variance + 1e-6))
