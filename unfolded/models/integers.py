"""The integer arithmetic that all bit-true models share: formats, rounding and saturation.

Codes are int64. Complex signals have their two parts on the last axis.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded.link.channel import Channel, Observation

WORD_LENGTHS = (6, 16)


class Format(NamedTuple):
    """Two's complement in so many `bits`, of which `fraction` are behind the binary point."""

    bits: int
    fraction: int

    @property
    def largest(self) -> int:
        """The largest code. Saturation is symmetric, so the most negative code is never used."""
        return 2 ** (self.bits - 1) - 1


LOG, LN_2 = Format(16, 8), 177  # The format of natural logarithms, and the code of log 2.


@dataclass
class Arithmetic:
    """Rounds and saturates, and counts how often each signal saturates.

    Attributes:
        formats: A named tuple with each signal's `Format`.
    """

    formats: Any
    saturated: Counter[str] = field(default_factory=Counter)
    seen: Counter[str] = field(default_factory=Counter)

    def limit(self, name: str, x: Tensor) -> Tensor:
        """Saturate the codes x to the format of the named signal, and count how many did."""
        largest = getattr(self.formats, name).largest
        limited = x.clamp(-largest, largest)
        self.saturated[name] += int((limited != x).count_nonzero())
        self.seen[name] += x.numel()
        return limited

    def quantize(self, name: str, x: Tensor) -> Tensor:
        """Round real numbers x to saturated codes in the format of the named signal."""
        return self.limit(name, nearest(x, getattr(self.formats, name)))

    def saturations(self) -> dict[str, float]:
        """The share of each signal's values that have saturated so far."""
        names = self.formats._fields
        return {name: self.saturated[name] / max(self.seen[name], 1) for name in names}


def nearest(x: Tensor, format: Format) -> Tensor:
    """Round real numbers x to int64 codes with the format's fraction, without saturating them."""
    return (x.double() * 2.0**format.fraction + 0.5).floor().clamp(-(2.0**40), 2.0**40).long()


def shift(x: Tensor, bits: int | Tensor) -> Tensor:
    """x / 2^bits, rounded half up. `bits` may be negative, and may broadcast against x."""
    if isinstance(bits, int):
        return (x + (1 << bits - 1)) >> bits if bits > 0 else x << -bits
    down = bits.clamp(min=0)
    return ((x << down - bits) + (1 << down >> 1)) >> down


def product(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply complex vectors by matrices, exactly as long as all sums stay below 2^53.

    Args:
        matrix: Codes [C, U, U, 2].
        x: Codes [C, T, U, 2].

    Returns:
        Codes [C, T, U, 2].
    """
    left, right = (torch.view_as_complex(codes.double().contiguous()) for codes in (x, matrix))
    return torch.view_as_real(left @ right.mT).long()  # Many times faster than in int64.


def reciprocal(variance: Tensor, a: Arithmetic) -> Tensor:
    """Saturate the codes of a variance, and return those of its reciprocal, the precision."""
    one = 1 << a.formats.variance.fraction + a.formats.precision.fraction
    return a.limit("precision", one // a.limit("variance", variance).clamp(min=1))


def softplus(x: Tensor) -> Tensor:
    """log(1 + e^x) for codes in the format `LOG`, as max(x, 0) plus a straight line."""
    return x.clamp(min=0) + (LN_2 - (x.abs() >> 2)).clamp(min=0)


def add_logs(a: Tensor, b: Tensor) -> Tensor:
    """log(e^a + e^b) for codes in the format `LOG`."""
    return a + softplus(b - a)


def on_cpu(seen: Observation) -> Observation:
    """The observation on the CPU, where the bit-true models run."""
    if seen.r.is_cpu:
        return seen
    h, scale = seen.channel.h.cpu(), seen.channel.scale.cpu()  # A table may be for the original H.
    r, n0 = seen.r.cpu() * scale, seen.n0.cpu() * scale.double() ** 2
    prior = None if seen.prior is None else seen.prior.cpu()
    return Observation.of(Channel(h * scale), r, n0, prior=prior)
