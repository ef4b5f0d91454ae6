"""Priors such as a decoder feeds back: of every quality from none to certain, and some wrong."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.devices import drawn
from unfolded.link.qam import QAM

ECHOED = 0.6  # The share of channels whose prior is a-posteriori, and holds the first pass's LLRs.
OVERCONFIDENT, MISLED = 0.08, 0.02  # Shares of users.
SNR_OFFSET_DB = -6.0  # A code works about so far below an uncoded BER of 1e-3.


class Feedback(NamedTuple):
    """LLRs [C, T, U, 2Q]. A decoder adds `extrinsic` ones to what the detector makes of `prior`."""

    prior: Tensor
    extrinsic: Tensor


def draw_feedback(x: Tensor, first_pass: Tensor, qam: QAM, rng: torch.Generator) -> Feedback:
    """For the sent symbols x [C, T, U]. Each user has a codeword, and so a quality, of its own."""

    def uniform(*shape: int) -> Tensor:
        return drawn(torch.rand, shape, rng, first_pass)

    count, _, users = x.shape
    quality = 1.2 * uniform(count, 1, 1, 1) + uniform(count, 1, users, 1) - 0.55
    deviation = torch.where(
        quality < 0.8, 7 * quality.clamp(min=0) ** 1.5, 5 + 25 * (quality - 0.8)
    )
    signs = 2 * qam.bits(x).to(first_pass) - 1
    noise = drawn(torch.randn, first_pass.shape, rng, first_pass)
    extrinsic = (
        deviation * (signs * deviation / 2 + noise) * qam.carried(x)
    )  # Consistent Gaussian LLRs.

    fault = uniform(count, 1, users, 1)
    prior = extrinsic * torch.where(fault < OVERCONFIDENT, 1 + 2 * fault / OVERCONFIDENT, 1)
    prior = torch.where((fault > 1 - MISLED) & (uniform(*extrinsic.shape) < 0.05), -prior, prior)
    return Feedback(prior + first_pass * (uniform(count, 1, 1, 1) < ECHOED), extrinsic)
