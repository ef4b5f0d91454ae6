"""Square QAM on the odd integers, with the Gray labels of 3GPP TS 38.211, section 5.1."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError
from unfolded.link.devices import constant
from unfolded.link.tracing import tracing
from unfolded.system import QAM_ORDERS, planes_of

PRIOR_LIMIT = 16.0  # A prior LLR beyond this counts as this.


def clip(x: Tensor, limit: float | Tensor) -> Tensor:
    """Project real and imaginary parts onto [-limit, limit].

    Args:
        x: Complex [...].
        limit: A number, or a real tensor that broadcasts to [...].

    Returns:
        Complex [...].
    """
    parts = torch.view_as_real(x)
    if isinstance(limit, Tensor):
        bound = limit.to(parts)[..., None]
        return torch.view_as_complex(parts.clamp(-bound, bound))
    return torch.view_as_complex(parts.clamp(-limit, limit))


def power(x: Tensor) -> Tensor:
    """|x|² of a complex tensor, without the square root of `abs`."""
    return x.real.square() + x.imag.square()


def _log_sum_exp(terms: Sequence[Tensor]) -> Tensor:
    """As `torch.logsumexp`, which slows down on the denormal numbers of terms far apart."""
    if len(terms) == 1:
        return terms[0]
    stacked = torch.stack(list(terms))
    largest = stacked.detach().amax(0)
    return largest + (stacked - largest).clamp(min=-40).exp().sum(0).log()


def _numpy_too(method: Callable[..., Tensor]) -> Callable[..., Any]:
    """Let a method take NumPy arrays, and answer with one if it is given no tensor."""

    @wraps(method)
    def wrapper(self: Any, *arrays: Any, **named: Any) -> Any:
        def tensor(array: Any) -> Tensor | None:
            return array if isinstance(array, Tensor | None) else torch.as_tensor(np.array(array))

        result = method(self, *map(tensor, arrays), **{k: tensor(v) for k, v in named.items()})
        in_torch = any(isinstance(array, Tensor) for array in (*arrays, *named.values()))
        return result if in_torch else result.numpy()

    return wrapper


class QAM:
    """A constellation of `order` = 4^Q points. Its methods take tensors or NumPy arrays.

    Args:
        order: 4, 16, 64, 256 or 1024.

    Attributes:
        planes: Q. A symbol carries 2Q bits.
        peak: The largest real or imaginary part, 2^Q - 1.
        energy: The mean of |x|², Es.

    Raises:
        UnfoldedError: If the order is another.

    Example:
        >>> QAM(16).bits(torch.tensor([2.6 - 0.8j]))
        tensor([[0, 1, 1, 0]], dtype=torch.uint8)
    """

    peak: Any
    energy: Any

    def __init__(self, order: int) -> None:
        self.planes = planes_of(order)
        self.order = order
        self.peak = 2**self.planes - 1
        self.energy = 2 * (order - 1) / 3

    def levels(self, like: Tensor) -> Tensor:
        """The values that the real or the imaginary part of a symbol can take.

        Args:
            like: A tensor whose precision and device the result gets.

        Returns:
            Real [2^Q], in rising order.
        """
        size = 2**self.planes
        return torch.arange(1 - size, size, 2, dtype=like.real.dtype, device=like.device)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Draw uniformly random symbols.

        Args:
            shape: The shape of the result.
            generator: The source of random numbers, on the CPU.

        Returns:
            complex64 symbols on the odd integers.
        """
        index = torch.randint(2**self.planes, (*shape, 2), generator=generator, dtype=torch.float32)
        return torch.view_as_complex(index.mul_(2).sub_(2**self.planes - 1))

    @_numpy_too
    def slice(self, x: Tensor) -> Tensor:
        """Decide for the nearest symbols.

        Args:
            x: Estimates, complex [...].

        Returns:
            Symbols, complex [...].
        """
        parts = torch.view_as_real(x.resolve_conj())
        return clip(torch.view_as_complex(2 * (parts / 2).floor() + 1), self.peak)

    @_numpy_too
    def bits(self, x: Tensor) -> Tensor:
        """Decide for the nearest symbols, and give their Gray labels.

        Args:
            x: Estimates, complex [...].

        Returns:
            uint8 [..., 2Q].
        """
        level = torch.view_as_real(self.slice(x))
        bits = [level < 0]  # The sign, then the side of each successive fold.
        for q in range(self.planes - 1, 0, -1):
            level = 2**q - level.abs()
            bits.append(level < 0)
        return torch.cat(bits, dim=-1).to(torch.uint8)

    @_numpy_too
    def modulate(self, bits: Tensor) -> Tensor:
        """Map Gray labels to symbols.

        Args:
            bits: Zeros and ones, [..., 2Q].

        Returns:
            complex64 [...].
        """
        signs = 1 - 2 * bits.float().unflatten(-1, (self.planes, 2))
        level = signs[..., -1, :]
        for q in range(1, self.planes):
            level = signs[..., -1 - q, :] * (2**q - level)
        return torch.view_as_complex(level.contiguous())

    @_numpy_too
    def bit_errors(self, estimate: Tensor, x: Tensor) -> Tensor:
        """Count the wrong bits of each symbol.

        Args:
            estimate: Complex [...], before slicing.
            x: The sent symbols, complex [...]. Zero stands for an idle user, who has no bits.

        Returns:
            int64 [...].
        """
        differing = self._gray_code(estimate) ^ self._gray_code(x)
        ones = sum(((differing >> q) & 1 for q in range(1, self.planes)), differing & 1)
        return ((ones[..., 0] + ones[..., 1]) * (x.real != 0)).long()

    def _gray_code(self, x: Tensor) -> Tensor:
        """The nearest level's rank in the reflected binary code: uint8 [..., 2], for both parts."""
        parts = torch.view_as_real(clip(x.detach().resolve_conj(), self.peak)).nan_to_num(1.0)
        peak = self.peak.to(parts)[..., None] if isinstance(self.peak, Tensor) else self.peak
        rank = parts.mul_(0.5).floor_().add_((peak + 1) / 2).to(torch.uint8)
        return rank ^ (rank >> 1)

    def carried(self, x: Tensor) -> Tensor:
        """Which of the 2Q bits each symbol of `x` [...] carries: bool [..., 2Q]."""
        return (x != 0)[..., None].expand(*x.shape, 2 * self.planes)

    @_numpy_too
    def llr(self, x: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        """The exact demapper for a symbol in complex Gaussian noise.

        Args:
            x: The noisy symbols, complex [...].
            variance: That of the noise, real and broadcasting to [...].
            prior: A-priori LLRs, [..., 2Q].

        Returns:
            log P(1)/P(0) of each bit, [..., 2Q]. With a prior, these are the extrinsic LLRs.
        """
        parts, levels = torch.view_as_real(x), self.levels(x)
        distances = (parts - levels.view(-1, *[1] * parts.ndim)).square()
        logits = distances / -variance.to(parts)[..., None]
        if prior is not None:
            prior = prior.clamp(-PRIOR_LIMIT, PRIOR_LIMIT)
            labels = [[self._label(i, q) for q in range(self.planes)] for i in range(len(levels))]
            by_plane = prior.unflatten(-1, (self.planes, 2))
            logits = logits + torch.einsum(
                "lq,...qp->l...p", constant(tuple(map(tuple, labels)), prior), by_plane
            )
        llrs, by_level = [], logits.unbind()
        for q in range(self.planes):
            ones = [i for i in range(len(levels)) if self._label(i, q)]
            zeros = [i for i in range(len(levels)) if not self._label(i, q)]
            one = _log_sum_exp([by_level[i] for i in ones])
            llrs.append(one - _log_sum_exp([by_level[i] for i in zeros]))
        posterior = torch.cat(llrs, dim=-1)
        return posterior if prior is None else posterior - prior

    def moments(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The soft symbols that LLRs stand for.

        Args:
            prior: LLRs, [..., 2Q].

        Returns:
            The mean, complex [...], and the variances of the real and the imaginary part, [..., 2].
        """
        by_plane = prior.clamp(-PRIOR_LIMIT, PRIOR_LIMIT).unflatten(-1, (-1, 2))
        signs = -(by_plane / 2).tanh()  # The mean of 1 - 2·bit.
        mean = variance = torch.zeros_like(signs[..., 0, :])
        for q in range(self.planes):  # From the innermost fold of the Gray labels outwards.
            sign = signs[..., self.planes - 1 - q, :]
            distance = 2**q - mean
            mean = sign * distance
            variance = variance + (1 - sign.square()) * distance.square()
        return torch.view_as_complex(mean.contiguous()), variance

    def posterior(self, parts: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A soft decision on real and imaginary parts in Gaussian noise.

        Args:
            parts: Real [..., U, 2], as `torch.view_as_real` gives them.
            variance: That of the noise in each part. It broadcasts to [..., U, 2].

        Returns:
            The posterior mean and variance of each part, both [..., U, 2].
        """
        levels = self.levels(parts).view(-1, *[1] * parts.ndim)
        logits = (parts - levels).square() * (-0.5 / variance).expand_as(parts).contiguous()
        if isinstance(self.peak, Tensor):
            logits = logits.masked_fill(levels.abs() > self.peak.to(parts)[..., None], -torch.inf)
        weights = (logits - logits.amax(0)).clamp(min=-60).exp()  # Denormals would be slow.
        total = weights.sum(0)
        mean = (weights * levels).sum(0) / total
        return mean, (weights * (levels - mean).square()).sum(0) / total

    def of_channels(self, chunk: Any) -> "QAM":
        """Return the constellation on the channels that `chunk` indexes. Only mixed orders vary."""
        return self

    def _label(self, level: int, q: int) -> bool:
        """Bit q of the level with this rank: the complement of its reflected binary code."""
        gray = level ^ (level >> 1)
        bit = (gray >> (self.planes - 1 - q)) & 1
        return bit == 0

    def of_symbols(self, index: Tensor) -> "QAM":
        """Return the constellation of the entries `index` [N] of a flat list of symbols."""
        return self

    def at(self, chosen: Tensor) -> "QAM":
        """Return the constellation of `x[chosen]`, for a boolean mask `chosen` [..., U]."""
        return self


class MixedQAM(QAM):
    """A constellation with an order for each user.

    `peak` and `energy` are tensors like `orders`. Labels and LLRs are as wide as those of the
    largest order, with zeros after a user's bits.

    Args:
        orders: Whole numbers that broadcast against the symbols [..., U].
        present: The orders that may occur. By default, they are those in `orders`.
    """

    def __init__(self, orders: Tensor, present: Sequence[int] | None = None) -> None:
        if present is None and tracing():  # A traced graph cannot depend on the orders' values.
            present = QAM_ORDERS
        elif present is None:
            present = orders.unique().tolist() or QAM_ORDERS[:1]
        self.members = [QAM(order) for order in present]
        super().__init__(max(present))
        self.orders = orders
        self.peak = orders.float().sqrt() - 1
        self.energy = 2 * (orders.float() - 1) / 3

    def draw(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        peak = self.peak.cpu()[..., None]
        widest = torch.view_as_real(super().draw(shape, generator))
        return torch.view_as_complex(widest.remainder(2 * peak + 2) - peak - 1)

    def bits(self, x: Tensor) -> Tensor:
        return self._merge([self._widen(qam.bits(x)) for qam in self.members])

    def modulate(self, bits: Tensor) -> Tensor:
        symbols = [qam.modulate(bits[..., : 2 * qam.planes])[..., None] for qam in self.members]
        return self._merge(symbols)[..., 0]

    def carried(self, x: Tensor) -> Tensor:
        labels = 2 ** torch.arange(2 * self.planes, device=x.device)
        return super().carried(x) & (labels < self.orders.to(x.device)[..., None])

    def llr(self, x: Tensor, variance: Tensor, prior: Tensor | None = None) -> Tensor:
        def at_order(qam: QAM) -> Tensor:
            return qam.llr(x, variance, None if prior is None else prior[..., : 2 * qam.planes])

        return self._merge([self._widen(at_order(qam)) for qam in self.members])

    def moments(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(qam.moments(prior) for qam in self.members), strict=True)
        return self._merge([mean[..., None] for mean in means])[..., 0], self._merge(variances)

    def fitted(self, batch: torch.Size, users: int, flat: bool = True) -> "MixedQAM":
        """Check the orders against some channels, and expand them to all users.

        Args:
            batch: The leading axes of h.
            users: U.
            flat: Whether orders that vary by channel become [C, 1, U], as an `Observation` needs
                them.

        Returns:
            The constellation with those orders.

        Raises:
            UnfoldedError: If the orders do not broadcast to [*batch, U].
        """
        shape, orders = self.orders.shape, self.orders
        full = (*batch, users)
        pairs = zip(shape[::-1], full[::-1], strict=False)
        if len(shape) > len(full) or not all(n in (1, wanted) for n, wanted in pairs):
            raise UnfoldedError(
                f"qam has shape {list(shape)}. Give one order, [{users}] or {list(full)}."
            )
        if len(shape) < 2 or not flat:
            return self.with_orders(orders.expand(*shape[:-1], users))
        return self.with_orders(orders.expand(full).reshape(-1, 1, users))

    def of_channels(self, chunk: Any) -> "QAM":
        return self.with_orders(self.orders[chunk]) if self.orders.ndim > 1 else self

    def with_orders(self, orders: Tensor) -> "MixedQAM":
        """Return a constellation with other `orders`, whose labels are as wide as this one's."""
        return MixedQAM(orders, [qam.order for qam in self.members])

    def _widen(self, bits: Tensor) -> Tensor:
        return pad(bits, (0, 2 * self.planes - bits.shape[-1]))

    def _merge(self, results: Sequence[Tensor]) -> Tensor:
        merged, orders = results[0], self.orders.to(results[0].device)[..., None]
        for qam, result in zip(self.members[1:], results[1:], strict=True):
            merged = torch.where(orders == qam.order, result, merged)
        return merged

    def of_symbols(self, index: Tensor) -> QAM:
        return self.with_orders(self.orders[index])

    def at(self, chosen: Tensor) -> QAM:
        return self.with_orders(self.orders.to(chosen.device).expand_as(chosen)[chosen])


def constellation(qam: Any) -> QAM:
    """Build a constellation.

    Args:
        qam: An order, a sequence or an array with an order for each user, or a `QAM`.

    Returns:
        A `QAM` for one order, and otherwise a `MixedQAM`.
    """
    if isinstance(qam, QAM):
        return qam
    if isinstance(qam, int | np.integer):
        return QAM(int(qam))
    if isinstance(qam, list | tuple) and qam and all(isinstance(order, int) for order in qam):
        return MixedQAM(torch.tensor(qam, device="cpu"), sorted(set(qam)))
    try:
        orders = qam if isinstance(qam, Tensor) else torch.as_tensor(np.array(qam), device="cpu")
    except (TypeError, ValueError):
        raise UnfoldedError(f"qam is {qam!r}. Give an order, or one for each user.") from None
    return MixedQAM(orders)
