"""Channel matrices with their factorisations, and what a receiver observes through them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.qam import power


class Spectrum(NamedTuple):
    """G = V·diag(λ)·Vᴴ, laid out for vectors that are rows."""

    values: Tensor  # λ: [C, 1, U]
    analysis: Tensor  # conj(V), so that `row @ analysis` is Vᴴ·row: [C, U, U]
    synthesis: Tensor  # Vᵀ, so that `row @ synthesis` is V·row: [C, U, U]


class Channel:
    """C channel matrices, whose factorisations are computed on first use and then kept.

    Attributes:
        h: [C, B, U], each matrix divided by the RMS of its entries.
        scale: [C, 1, 1], that RMS (1 for a matrix of zeros).
        batch_shape: The leading axes of the [..., B, U] tensor that was given.
    """

    def __init__(self, h: Tensor) -> None:
        self.batch_shape = h.shape[:-2]
        h = h.reshape(math.prod(self.batch_shape), *h.shape[-2:]).resolve_conj()
        self.scale = _rms(h)
        self.h = divide(h, self.scale)
        self._inverse: tuple[Tensor, Tensor | None] | None = None

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, index: slice) -> Channel:
        """A view of some matrices, with what has been computed for them."""
        part = object.__new__(Channel)
        for name, value in vars(self).items():
            setattr(part, name, value[index] if isinstance(value, Tensor) else value)
        part.batch_shape = part.h.shape[:1]
        if "spectrum" in vars(self):
            part.spectrum = Spectrum(*(tensor[index] for tensor in self.spectrum))
        if self._inverse:
            shift, inverse = self._inverse
            part._inverse = shift[index], None if inverse is None else inverse[index]
        return part

    @cached_property
    def gram(self) -> Tensor:
        """G = HᴴH: [C, U, U]."""
        return self.h.mH @ self.h

    @cached_property
    def column_power(self) -> Tensor:
        """The diagonal of G, kept above zero: [C, 1, U]."""
        return power(self.h).sum(1, keepdim=True).clamp(min=1e-12)

    @cached_property
    def spectrum(self) -> Spectrum:
        values, vectors = torch.linalg.eigh(self.gram)
        analysis = torch.conj_physical(vectors)
        return Spectrum(values.clamp(min=0)[:, None], analysis, vectors.mT)

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        """(G + shift·I)⁻¹·b for rows b [C, T, U]. The real `shift` broadcasts to [C, T, 1]."""
        _, analysis, synthesis = self.spectrum
        denominator = self._paired_values + shift
        return _as_complex(_as_real(b @ analysis) / denominator) @ synthesis

    def solve_cholesky(self, b: Tensor, shift: Tensor) -> Tensor:
        """Like `solve`, but cheaper when the one `shift` [C, 1, 1] never changes."""
        if shift.requires_grad:
            inverse = self._invert(shift)
        else:
            if not (self._inverse and torch.equal(self._inverse[0], shift)):
                self._inverse = shift, self._invert(shift)
            inverse = self._inverse[1]
        return self.solve(b, shift) if inverse is None else b @ inverse

    def diagonal(self, response: Tensor) -> Tensor:
        """The diagonal of V·diag(response)·Vᴴ, for a real `response` [C, T, U]."""
        return response @ power(self.spectrum.synthesis)

    def _invert(self, shift: Tensor) -> Tensor | None:
        """The transposed inverse of G + shift·I, or None if rounding prevents a Cholesky factor."""
        matrix = self.gram.clone()
        matrix.diagonal(dim1=1, dim2=2).add_(shift[:, 0])
        factor, failures = torch.linalg.cholesky_ex(matrix)
        return None if failures.any() else torch.cholesky_inverse(factor).mT

    @cached_property
    def _paired_values(self) -> Tensor:
        return self.spectrum.values.repeat_interleave(2, dim=-1)


@dataclass(frozen=True)
class Observation:
    """T vectors r = H·x + n for each of C channels, in the units of `channel.h`.

    Attributes:
        channel: The receiver's knowledge of H.
        r: [C, T, B].
        n0: The variance of n, [C, 1, 1] or [C, T, 1].
        sent: The true x, [C, T, U]. Only simulations have it, and only a genie may look.
    """

    channel: Channel
    r: Tensor
    n0: Tensor
    sent: Tensor | None = None

    @classmethod
    def of(
        cls, channel: Channel, r: Tensor, n0: Tensor | float, sent: Tensor | None = None
    ) -> Observation:
        """Bring `r` and `n0` from the units of the original H to those of `channel.h`."""
        return cls(channel, divide(r, channel.scale), n0 / channel.scale / channel.scale, sent)

    @cached_property
    def matched(self) -> Tensor:
        """Hᴴr: [C, T, U]."""
        return torch.conj_physical(torch.conj_physical(self.r) @ self.channel.h)


def divide(x: Tensor, by: Tensor) -> Tensor:
    """Complex over real, several times faster than torch's promotion to complex."""
    return _as_complex(_as_real(x) / by)


def _as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x).flatten(-2)


def _as_complex(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.contiguous().unflatten(-1, (x.shape[-1] // 2, 2)))


def _rms(h: Tensor) -> Tensor:
    parts = _as_real(h)
    norm = torch.linalg.vector_norm(parts, dim=(1, 2), keepdim=True)
    if not ((norm > 1e-15) & (norm < 1e15)).all():  # The squares may have left float32's range.
        if not parts.isfinite().all():
            raise UnfoldedError("h holds NaN or infinity. Remove or repair those channels.")
        peak = parts.detach().abs().amax((1, 2), keepdim=True)
        peak = torch.where(peak > 0, peak, 1)
        norm = peak * torch.linalg.vector_norm(parts / peak, dim=(1, 2), keepdim=True)
    return torch.where(norm > 0, norm / math.sqrt(h.shape[1] * h.shape[2]), 1)
