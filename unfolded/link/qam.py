"""Square QAM on the odd integers, with the Gray labels of 3GPP TS 38.211, section 5.1."""

import torch
from torch import Tensor

from unfolded.errors import check_choice
from unfolded.system import QAM_ORDERS


def clip(x: Tensor, limit: float) -> Tensor:
    """Project real and imaginary parts onto [-limit, limit]."""
    return torch.view_as_complex(torch.view_as_real(x).clamp(-limit, limit))


def power(x: Tensor) -> Tensor:
    """|x|² of a complex tensor, without the square root of `abs`."""
    return x.real.square() + x.imag.square()


class QAM:
    """A constellation of `order` = 4^Q points.

    Example:
        >>> QAM(16).bits(torch.tensor([2.6 - 0.8j]))
        tensor([[0, 1, 1, 0]], dtype=torch.uint8)
    """

    def __init__(self, order: int) -> None:
        check_choice("qam", order, QAM_ORDERS)
        self.order = order
        self.planes = QAM_ORDERS.index(order) + 1
        self.peak = 2**self.planes - 1
        self.energy = 2 * (order - 1) / 3

    def levels(self, like: Tensor) -> Tensor:
        """The 2^Q values of a real or imaginary part, in the precision and device of `like`."""
        return torch.arange(-self.peak, self.peak + 1, 2, dtype=like.real.dtype, device=like.device)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Uniformly random symbols, complex64."""
        index = torch.randint(self.peak + 1, (*shape, 2), generator=generator)
        return torch.view_as_complex((2 * index - self.peak).float())

    def slice(self, x: Tensor) -> Tensor:
        """The nearest symbols to complex `x`."""
        parts = torch.view_as_real(x.resolve_conj())
        return torch.view_as_complex((2 * (parts / 2).floor() + 1).clamp(-self.peak, self.peak))

    def bits(self, x: Tensor) -> Tensor:
        """The labels of the nearest symbols: complex [...] to uint8 [..., 2Q]."""
        return self._labels(torch.view_as_real(self.slice(x))).mT.flatten(-2).to(torch.uint8)

    def modulate(self, bits: Tensor) -> Tensor:
        """The symbols with these labels: [..., 2Q] to complex64 [...]."""
        signs = 1 - 2 * bits.float().unflatten(-1, (self.planes, 2))
        level = signs[..., -1, :]
        for q in range(1, self.planes):
            level = signs[..., -1 - q, :] * (2**q - level)
        return torch.view_as_complex(level.contiguous())

    def bit_errors(self, estimate: Tensor, x: Tensor) -> Tensor:
        """How many bits of each symbol `x` are wrong after slicing `estimate`: int64 [...]."""
        wrong = self.slice(estimate) != x
        errors = torch.zeros_like(wrong, dtype=torch.int64)
        errors[wrong] = (self.bits(estimate[wrong]) != self.bits(x[wrong])).sum(-1)
        return errors

    def llr(self, x: Tensor, variance: Tensor) -> Tensor:
        """log P(1)/P(0) of each bit, given x = symbol + CN(0, variance): [...] to [..., 2Q]."""
        levels = self.levels(x)
        logits = -(torch.view_as_real(x)[..., None] - levels).square() / variance[..., None, None]
        ones = self._labels(levels).T
        llrs = [logits[..., one].logsumexp(-1) - logits[..., ~one].logsumexp(-1) for one in ones]
        return torch.stack(llrs, dim=-2).flatten(-2)

    def _labels(self, level: Tensor) -> Tensor:
        """The Q bits of real levels: the sign, then the side of each successive fold."""
        bits = [level < 0]
        for q in range(self.planes - 1, 0, -1):
            level = 2**q - level.abs()
            bits.append(level < 0)
        return torch.stack(bits, dim=-1)
