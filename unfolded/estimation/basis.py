"""The smooth functions of frequency and of time that a channel is made of."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

# Delays are in OFDM symbols without their prefix. At 30 kHz these reach from -1.3 to 8.3 µs, in
# bins that are 40 ns wide around zero and widen beyond `FINE_DELAY`.
EARLIEST, LATEST, DELAY_BINS, FINE_DELAY = -0.04, 0.25, 26, 0.004
USUAL_DELAY = 0.015  # Beyond it, the usual profile falls with the fourth power of the delay.
EARLY_POWER = 0.02  # Of negative delays, which come from timing errors alone, beside positive ones.
LEAST_EIGENVALUE = 1e-3


class Basis(NamedTuple):
    """The functions that span a channel on F subcarriers and T symbols.

    K is about 0.3·F + 4, and L counts the polynomials in time.
    """

    frequency: Tensor  # Orthonormal columns that span all delays: [F, K]
    edges: Tensor  # Of the delay bins: [bins + 1]
    bins: Tensor  # In those columns, the covariance of each bin at unit power: [bins, K, K]
    usual: Tensor  # The part of the power that each bin has before anything is measured: [bins]
    time: Tensor  # Orthogonal polynomials with a mean square of 1: [T, L]

    def covariance(self, profile: Tensor) -> Tensor:
        """Return the covariance [..., K, K] of a `profile`, the power of each bin [..., bins]."""
        parts = profile @ torch.view_as_real(self.bins).flatten(1)
        return torch.view_as_complex(parts.unflatten(-1, (*self.bins.shape[1:], 2)))

    def along_bins(self, matrix: Tensor) -> Tensor:
        """Return tr(matrix · each bin's covariance) [..., bins], for a Hermitian [..., K, K]."""
        return torch.view_as_real(matrix).flatten(-3) @ torch.view_as_real(self.bins).flatten(1).T


@lru_cache(maxsize=16)
def basis_for(
    subcarriers: tuple[int, ...], symbols: int, orders: int, dtype: torch.dtype, device: Any
) -> Basis:
    """Build the basis of a piece of the grid.

    Args:
        subcarriers: Their positions in the FFT, which may have gaps.
        symbols: T, the number of OFDM symbols.
        orders: L, the number of polynomials in time. At most T are used.
        dtype: The complex type of the result.
        device: Its device.

    Returns:
        The basis. It is cached, so do not change it.
    """
    low, high = (torch.tensor([EARLIEST, LATEST]) / FINE_DELAY).asinh().tolist()
    edges = FINE_DELAY * torch.linspace(low, high, DELAY_BINS + 1).double().sinh()
    widths, centres = edges.diff(), (edges[1:] + edges[:-1]) / 2

    positions = torch.tensor(subcarriers, dtype=torch.float64)
    apart = positions[:, None] - positions
    turns = torch.exp(-2j * torch.pi * centres[:, None, None] * apart)
    covariances = turns * torch.sinc(widths[:, None, None] * apart)
    values, vectors = torch.linalg.eigh((covariances * widths[:, None, None]).sum(0))
    frequency = vectors[:, values > LEAST_EIGENVALUE * values[-1]]

    usual = widths / (1 + centres.abs() / USUAL_DELAY) ** 4
    usual = torch.where(centres > 0, usual, EARLY_POWER * usual)
    bins = frequency.mH @ covariances @ frequency
    parts = frequency, edges, bins, usual / usual.sum(), _polynomials(symbols, orders)
    return Basis(*(x.to(device, dtype if x.is_complex() else dtype.to_real()) for x in parts))


def _polynomials(symbols: int, orders: int) -> Tensor:
    times = torch.linspace(-1, 1, symbols, dtype=torch.float64)
    powers = times[:, None] ** torch.arange(min(orders, symbols))
    orthonormal, triangle = torch.linalg.qr(powers)
    return orthonormal * triangle.diagonal().sign() * symbols**0.5


def as_polynomials(h: Tensor, turn: Tensor, time: Tensor) -> Tensor:
    """Fit polynomials in time through h/turn at the Gauss-Legendre nodes.

    Args:
        h: The channel, [P, F, T or 1, U, B].
        turn: The phase factors of the users' offsets, [P, F, T or 1, U].
        time: The polynomials, [T, L].

    Returns:
        Their factors [P, F, L, U, B], with L = 1 if the channel is constant.
    """
    nodes = sorted({round((len(time) - 1) * (x + 1) / 2) for x in leggauss(time.shape[1])[0]})
    h, back = (x[:, :, nodes] if x.shape[2] > 1 else x for x in (h, turn.conj()[..., None]))
    samples = h * back
    if (samples == samples[:, :, :1]).all():
        return samples[:, :, :1].contiguous()
    return mixed(torch.linalg.pinv(time[nodes]), samples)


def mixed(matrix: Tensor, channel: Tensor) -> Tensor:
    """Apply a real `matrix` [M, N] to the third axis of [P, F, N, U, B], giving [P, F, M, U, B]."""
    parts = torch.view_as_real(channel.contiguous())
    return torch.view_as_complex((matrix @ parts.flatten(3)).unflatten(3, parts.shape[3:]))
