"""The cross-entropy of bits under their LLRs. One less that, in bits, is the mutual information."""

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
