"""The linear MMSE estimate of all users' channels at once, from symbols that are partly known."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from unfolded.link.qam import power

LEAST_SNR = 0.15  # Of a coefficient that is worth estimating.
LOADING = 1e-5  # Of the diagonal, which outweighs the rounding of single precision.


class Terms(NamedTuple):
    """D functions, each a part of one user's channel, whose coefficients have unit variance.

    A term is a function of frequency times a polynomial in time.
    """

    frequency: Tensor  # [P, F, D]
    polynomial: Tensor  # Zeros, but for the factor of the term's own: [P, L, D]
    user: Tensor  # [P, D]
    omitted: Tensor  # The power of each user's other terms: [P, U]

    @staticmethod
    def strongest(columns: Tensor, doppler: Tensor, precision: Tensor) -> "Terms":
        """Of all `columns` [P, U, F, K] times all polynomials, those that can be measured.

        A piece with fewer of them than another is filled up with terms of zeros.
        """
        orders, ranks = doppler.shape[-1], columns.shape[-1]
        powers = power(columns)
        snr = (precision[..., None, :] @ powers) * doppler[..., None]  # [P, U, L, K]
        useful = snr > LEAST_SNR
        omitted = (powers.mean(-2, keepdim=True) * doppler[..., None] * ~useful).sum((-2, -1))

        chosen = snr.flatten(1).topk(max(int(useful.flatten(1).sum(1).max()), 1)).indices
        user, order, rank = chosen // (orders * ranks), chosen // ranks % orders, chosen % ranks
        piece = torch.arange(len(chosen), device=chosen.device)[:, None]
        factor = doppler[piece, user, order].sqrt() * useful[piece, user, order, rank]
        polynomial = one_hot(order, orders).mT * factor[:, None]
        used = int((order * (factor > 0)).max()) + 1
        return Terms(columns[piece, user, :, rank].mT, polynomial[:, :used], user, omitted)

    @property
    def members(self) -> Tensor:
        """1 where a term is a user's: [P, U, D]."""
        return one_hot(self.user, self.omitted.shape[1]).mT.to(self.omitted)

    def in_time(self, time: Tensor) -> Tensor:
        """[P, T, D], from the polynomials [T, L]."""
        return time[:, : self.polynomial.shape[1]] @ self.polynomial

    def channel(self, coefficients: Tensor) -> Tensor:
        """The factor of each polynomial in each user's channel: [P, F, L, U, B]."""
        place = self.polynomial[:, :, None] * self.members[:, None]
        synthesis = self.frequency[:, :, None, None] * place[:, None]
        return (synthesis.flatten(1, 3) @ coefficients).unflatten(1, synthesis.shape[1:4])

    def correlate(self, constant: Tensor) -> Tensor:
        """Each term times its user's `constant` over time [P, F, U, B], summed: [P, D, B]."""
        piece = torch.arange(len(constant), device=constant.device)[:, None]
        own = constant.transpose(1, 2).contiguous()[piece, self.user]
        return (self.frequency.mH[:, :, None] @ own)[:, :, 0] * self.polynomial[:, 0, :, None]


class Posterior(NamedTuple):
    coefficients: Tensor  # [P, D, B]
    variance: Tensor  # Of each coefficient's error: [P, D]
    leverage: Tensor  # How much of each element's own noise is in its fitted value: [P, F, T]


def regress(
    terms: Terms, time: Tensor, symbols: Tensor, r: Tensor, weights: Tensor, offset: Tensor | None
) -> Posterior:
    """For r [P, F, T, B] = H·symbols + noise of the variance 1/`weights` [P, F, T].

    One factorisation serves all antennas. `offset` [P, D, B] is taken off the correlations.
    """
    # At first, only the OFDM symbols with pilots say anything.
    leverage, sent = torch.zeros_like(weights), (symbols != 0).any(3).any(1).any(0)
    time, (symbols, r, weights) = time[sent], (x[:, :, sent] for x in (symbols, r, weights))
    scale = weights.sqrt()[..., None]
    own = (symbols * scale).gather(-1, terms.user[:, None, None].expand(*weights.shape, -1))
    design = own.mul_(terms.frequency[:, :, None]).mul_(terms.in_time(time)[:, None]).flatten(1, 2)
    identity = torch.eye(design.shape[-1]).to(design)
    root = torch.linalg.solve_triangular(_factor(design.mH @ design), identity, upper=False)
    whitened = design @ root.mH
    projected = whitened.mH @ (r * scale).flatten(1, 2)
    coefficients = root.mH @ (projected if offset is None else projected - root @ offset)
    leverage[..., sent] = energy_of(whitened).view_as(weights)
    return Posterior(coefficients, power(root).sum(1), leverage)


def leaning(h: Tensor, variance: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
    """What the residual's correlation with soft decisions would be at the true h [P, F, U, B].

    It is H times the decisions' covariance, whose correlations are taken to be MMSE's.
    """
    scaled = h * (variance.mean(2) / noise.mean(2, keepdim=True)).sqrt()[..., None]
    covariance = torch.cholesky_inverse(_factor(scaled @ scaled.mH))
    summed = (weights[..., None] * variance).sum(2)
    scale = (summed / covariance.diagonal(dim1=-2, dim2=-1).real).sqrt()
    return (covariance * (scale[..., None] * scale[..., None, :])) @ h


def _factor(gram: Tensor) -> Tensor:
    """The Cholesky factor of I + gram."""
    identity = torch.eye(gram.shape[-1]).to(gram)
    return torch.linalg.cholesky(gram + identity * (1 + LOADING * gram.real))


def energy_of(x: Tensor) -> Tensor:
    """|x|², summed over the last axis."""
    return torch.linalg.vector_norm(torch.view_as_real(x).flatten(-2), dim=-1).square()
