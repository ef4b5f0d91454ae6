"""The cross-entropy of bits under their LLRs. One less that, in bits, is the mutual information."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded.link.qam import QAM

SUREST = 30.0  # A right LLR beyond this costs nothing, but its denormal numbers would be slow.


def bit_nats(rightness: Tensor) -> Tensor:
    """-log P(sent bit), from an LLR whose sign has been made positive where it is right."""
    return softplus(-rightness.clamp(max=SUREST))


def cross_entropy(llr: Tensor, x: Tensor, qam: QAM) -> Tensor:
    """Nats for each bit of the sent symbols x [...] with the LLRs [..., 2Q], or 0 if x lacks it."""
    signs = 2 * qam.bits(x).to(llr) - 1
    return bit_nats(signs * llr) * qam.carried(x)


def soft_symbol_errors(estimate: Tensor, x: Tensor, qam: QAM, sharpness: float) -> Tensor:
    """A smooth rate of wrong real and imaginary parts, over the active users on the last axis."""
    error, level = torch.view_as_real(estimate - x).flatten(-2), torch.view_as_real(x).flatten(-2)
    peak = qam.peak.to(level).repeat_interleave(2) if isinstance(qam.peak, Tensor) else qam.peak
    # The parts of an idle user are zero, and an outermost level has no neighbour beyond it.
    counts = torch.minimum(peak - level * error.detach().sign(), level.abs().clamp(max=1))
    return (error.abs() * counts).sub_(1).mul_(sharpness).sigmoid_().mean(-1)
