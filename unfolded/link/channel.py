"""Channel matrices with their factorisations, and what a receiver observes through them."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.qam import power
from unfolded.link.tracing import tracing, tracked

BAD_CHANNEL = "h holds NaN or infinity. Remove or repair those channels."
BAD_RECEIVED = "r holds NaN or infinity. Remove or repair those vectors."
BAD_PRIOR = "prior holds NaN. Give 0 for a bit of which nothing is known."


if TYPE_CHECKING:
    from functools import cached_property as kept
else:

    def kept(compute: Callable[[Any], Any]) -> property:
        """`functools.cached_property` without its lock, which torch.compile cannot trace."""
        name = compute.__name__

        def get(self: Any) -> Any:
            if name not in self._kept:
                self._kept[name] = compute(self)
            return self._kept[name]

        return property(get, doc=compute.__doc__)


class Spectrum(NamedTuple):
    """G = V·diag(λ)·Vᴴ, laid out for vectors that are rows."""

    values: Tensor  # λ: [C, 1, U]
    analysis: Tensor  # conj(V), so that `row @ analysis` is Vᴴ·row: [C, U, U]
    synthesis: Tensor  # Vᵀ, so that `row @ synthesis` is V·row: [C, U, U]


class Channel:
    """C channel matrices, whose factorisations are computed on first use and then kept.

    Args:
        h: Complex [..., B, U].

    Attributes:
        h: [C, B, U], each matrix divided by the RMS of its entries.
        scale: [C, 1, 1], that RMS (1 for a matrix of zeros).
        batch_shape: The leading axes of the [..., B, U] tensor that was given.

    Raises:
        UnfoldedError: If h is not finite.
    """

    def __init__(self, h: Tensor) -> None:
        self.batch_shape = h.shape[:-2]
        h = h.reshape(math.prod(self.batch_shape), *h.shape[-2:]).resolve_conj()
        self.scale = _rms(h)
        self.h = divide(h, self.scale)
        self._kept: dict[str, Any] = {}

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, index: slice | Tensor) -> Channel:
        """Some of the matrices, with what has been computed for them."""
        part = object.__new__(Channel)
        part.h, part.scale = self.h[index], self.scale[index]
        part.batch_shape = part.h.shape[:1]
        part._kept = {name: x[index] for name, x in self._kept.items() if isinstance(x, Tensor)}
        if self.factorized:
            part._kept["spectrum"] = Spectrum(*[tensor[index] for tensor in self.spectrum])
        return part

    @kept
    def gram(self) -> Tensor:
        """G = HᴴH: [C, U, U]."""
        return self.h.mH @ self.h

    @kept
    def column_power(self) -> Tensor:
        """The diagonal of G, kept above zero: [C, 1, U]."""
        return power(self.h).sum(1, keepdim=True).clamp(min=1e-12)

    @kept
    def spectrum(self) -> Spectrum:
        """The eigendecomposition of G = HᴴH."""
        values, vectors = _eigh(self.gram)
        analysis = vectors.conj().resolve_conj()
        return Spectrum(values.clamp(min=0)[:, None], analysis, vectors.mT)

    @kept
    def equalized(self) -> tuple[Channel, Tensor]:
        """The channel with columns of equal power, as `reweighted` gives it."""
        return self.reweighted(self.column_power.rsqrt())

    def reweighted(self, weights: Tensor) -> tuple[Channel, Tensor]:
        """Scale each user's column.

        Args:
            weights: Real, and broadcasting to [C, 1, U].

        Returns:
            The channel H·diag(weights), and the gains [C, 1, U] for which its `h` times the gains
            is this channel's `h`.
        """
        other = Channel(self.h * weights)
        return other, other.scale / weights

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        """Solve (HᴴH + shift·I)·x = b for each vector.

        Args:
            b: Complex [C, T, U].
            shift: Real, and broadcasting to [C, T, 1].

        Returns:
            x, complex [C, T, U].
        """
        values, analysis, synthesis = self.spectrum
        return divide(b @ analysis, values + shift) @ synthesis

    def solve_cholesky(self, b: Tensor, shift: Tensor) -> Tensor:
        """Solve (HᴴH + shift·I)·x = b with `inverse`, so that the gradient in h is safe.

        Args:
            b: Complex [C, T, U].
            shift: Real [C, 1, 1].

        Returns:
            x, complex [C, T, U].
        """
        return b @ self.inverse(shift).mT.to(b.dtype)

    def diagonal(self, response: Tensor) -> Tensor:
        """Compute the diagonal of V·diag(response)·Vᴴ, where V holds the eigenvectors of HᴴH.

        Args:
            response: A value for each eigenvalue, real [C, T, U].

        Returns:
            Real [C, T, U].
        """
        return response @ power(self.spectrum.synthesis)

    def inverse(self, shift: Tensor) -> Tensor:
        """Invert HᴴH + shift·I. Unlike `spectrum`, this has a gradient where eigenvalues repeat.

        Args:
            shift: Real [C, 1, 1].

        Returns:
            complex128 [C, U, U].
        """
        h = self.h.to(torch.complex128)
        shift = shift.double().clamp(min=1e-14 * h.shape[1] * h.shape[2])
        return invert(h.mH @ h + shift * torch.eye(h.shape[2], device=h.device))

    @property
    def differentiated(self) -> bool:
        """Whether a derivative in h may be asked for. `inverse` is then the safe way to solve."""
        return tracked(self.h)

    @property
    def factorized(self) -> bool:
        """Whether the spectrum is at hand."""
        return "spectrum" in self._kept


@dataclass(frozen=True)
class Observation:
    """T vectors r = H·x + n for each of C channels, in the units of `channel.h`.

    Attributes:
        channel: The receiver's knowledge of H.
        r: [C, T, B].
        n0: The variance of n, [C, 1, 1] or [C, T, 1].
        sent: The true x, [C, T, U]. Only simulations have it, and only a genie may look.
        prior: A decoder's LLRs [C, T, U, 2Q], if any. They may be infinite.
    """

    channel: Channel
    r: Tensor
    n0: Tensor
    sent: Tensor | None = None
    prior: Tensor | None = None
    _kept: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        channel: Channel,
        r: Tensor,
        n0: Tensor | float,
        sent: Tensor | None = None,
        prior: Tensor | None = None,
    ) -> Observation:
        """Make an observation from quantities in the units of the original H.

        Args:
            channel: The C channels.
            r: The received vectors, complex [C, T, B].
            n0: The noise variance: a number, [C, 1, 1] or [C, T, 1].
            sent: The true symbols [C, T, U], if known.
            prior: A-priori LLRs [C, T, U, 2Q], if any.

        Returns:
            The observation, with r divided by `channel.scale` and n0 by its square.
        """
        scale = channel.scale
        return cls(channel, divide(r, scale), (n0 / scale / scale).to(scale.dtype), sent, prior)

    def rescaled(self, reweighted: tuple[Channel, Tensor]) -> tuple[Observation, Tensor]:
        """See the same r as gains·x through a reweighted channel.

        Args:
            reweighted: The channel and the gains [C, 1, U], as `Channel.reweighted` returns them.

        Returns:
            The observation on that channel, without `sent` and `prior`, and the gains.
        """
        channel, gains = reweighted
        return Observation(channel, self.r, self.n0), gains

    def with_one_noise_each(self) -> Observation:
        """Return C·T channels with one vector each if N0 varies by vector, and else this one."""
        count, vectors, _ = self.n0.shape
        if vectors == 1:
            return self
        r, n0 = (rows.flatten(0, 1)[:, None] for rows in (self.r, self.n0))
        prior = None if self.prior is None else self.prior.flatten(0, 1)[:, None]
        channel = self.channel[torch.arange(count).repeat_interleave(vectors)]
        return Observation(channel, r, n0, prior=prior)

    @kept
    def matched(self) -> Tensor:
        """Hᴴr: [C, T, U]."""
        return (self.r.conj().resolve_conj() @ self.channel.h).conj().resolve_conj()


def divide(x: Tensor, by: Tensor) -> Tensor:
    """Divide complex by real numbers, several times faster than torch's promotion to complex.

    Args:
        x: Complex [..., N].
        by: Real, and broadcasting to [..., N].

    Returns:
        Complex [..., N].
    """
    if by.shape[-1] == 1:  # Whole rows vectorise better than pairs.
        parts = (torch.view_as_real(x).flatten(-2) / by).unflatten(-1, (x.shape[-1], 2))
    else:
        parts = torch.view_as_real(x) / by[..., None]
    return torch.view_as_complex(parts.contiguous())


def invert(matrix: Tensor) -> Tensor:
    """The inverses of Hermitian positive definite matrices [C, U, U]."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    factor = torch.linalg.cholesky_ex(matrix)[0]
    root = torch.linalg.solve_triangular(factor, identity.expand_as(matrix), upper=False)
    return root.mH @ root


def _eigh(gram: Tensor) -> tuple[Tensor, Tensor]:
    """In single precision, LAPACK can fail on the many zero eigenvalues of idle users."""
    if tracing():
        return torch.linalg.eigh(gram)
    with suppress(torch.linalg.LinAlgError):
        values, vectors = torch.linalg.eigh(gram)
        if (values.sum() + vectors.sum()).isfinite():
            return values, vectors
    values, vectors = torch.linalg.eigh(gram.to(torch.complex128))
    return values.to(gram.real), vectors.to(gram)


def _rms(h: Tensor) -> Tensor:
    parts = torch.view_as_real(h).flatten(-2)
    norm = torch.linalg.vector_norm(parts, dim=(1, 2), keepdim=True)
    if tracing() or not ((norm > 1e-15) & (norm < 1e15)).all():  # Squares may leave the range.
        if not (tracing() or parts.isfinite().all()):
            raise UnfoldedError(BAD_CHANNEL)
        peak = parts.detach().abs().amax((1, 2), keepdim=True)
        peak = torch.where(peak > 0, peak, 1)
        norm = peak * torch.linalg.vector_norm(parts / peak, dim=(1, 2), keepdim=True)
    return torch.where(norm > 0, norm / math.sqrt(h.shape[1] * h.shape[2]), 1)
