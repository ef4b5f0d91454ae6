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
    polynomial: Tensor  # The factor of the term's polynomial, and zeros for the others: [P, L, D]
    user: Tensor  # [P, D]
    omitted: Tensor  # The power of each user's other terms: [P, U]

    @staticmethod
    def strongest(columns: Tensor, doppler: Tensor, precision: Tensor) -> "Terms":
        """Choose the terms that are strong enough to be measured.

        Args:
            columns: Each user's functions of frequency, [P, U, F, K].
            doppler: The power of each polynomial in time, [P, U, L].
            precision: How precisely each subcarrier is measured, [P, U, F].

        Returns:
            The terms. A piece with fewer than another is filled up with terms of zeros.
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
        """Return each term's function of time [P, T, D], from the polynomials `time` [T, L]."""
        return time[:, : self.polynomial.shape[1]] @ self.polynomial

    def channel(self, coefficients: Tensor) -> Tensor:
        """Return the polynomials' factors [P, F, L, U, B] for the `coefficients` [P, D, B]."""
        place = self.polynomial[:, :, None] * self.members[:, None]
        synthesis = self.frequency[:, :, None, None] * place[:, None]
        return (synthesis.flatten(1, 3) @ coefficients).unflatten(1, synthesis.shape[1:4])

    def correlate(self, constant: Tensor) -> Tensor:
        """Each term times its user's `constant` over time [P, F, U, B], summed: [P, D, B]."""
        piece = torch.arange(len(constant), device=constant.device)[:, None]
        by_term = constant.transpose(1, 2).contiguous()[piece, self.user]
        return (self.frequency.mH[:, :, None] @ by_term)[:, :, 0] * self.polynomial[:, 0, :, None]


class Posterior(NamedTuple):
    """The estimate of the terms' coefficients, and how reliable it is."""

    coefficients: Tensor  # [P, D, B]
    variance: Tensor  # Of each coefficient's error: [P, D]
    leverage: Tensor  # How much of each element's own noise is in its fitted value: [P, F, T]


def regress(
    terms: Terms, time: Tensor, symbols: Tensor, r: Tensor, weights: Tensor, offset: Tensor | None
) -> Posterior:
    """Compute the LMMSE estimate of the terms' coefficients in r = H·symbols + noise.

    With the terms times the symbols as the columns of A, and W = diag(weights), it is (I +
    AᴴWA)⁻¹·(AᴴW·r - offset). One factorisation serves all antennas.

    Args:
        terms: The D terms.
        time: The polynomials, [T, L].
        symbols: The symbols' means, [P, F, T, U].
        r: The received grid, [P, F, T, B].
        weights: One over each element's noise variance, [P, F, T].
        offset: A correction of the correlations, [P, D, B], or None.

    Returns:
        The posterior.
    """
    # At first, only the OFDM symbols with pilots say anything.
    sent = (symbols != 0).any(3).any(1).any(0)
    leverage = torch.zeros_like(weights)
    time = time[sent]
    symbols, r, weights = (x[:, :, sent] for x in (symbols, r, weights))
    scale = weights.sqrt()[..., None]
    by_term = (symbols * scale).gather(-1, terms.user[:, None, None].expand(*weights.shape, -1))
    by_term.mul_(terms.frequency[:, :, None]).mul_(terms.in_time(time)[:, None])
    design = by_term.flatten(1, 2)
    identity = torch.eye(design.shape[-1]).to(design)
    root = torch.linalg.solve_triangular(_factor(design.mH @ design), identity, upper=False)
    whitened = design @ root.mH
    projected = whitened.mH @ (r * scale).flatten(1, 2)
    coefficients = root.mH @ (projected if offset is None else projected - root @ offset)
    leverage[..., sent] = energy_of(whitened).view_as(weights)
    return Posterior(coefficients, power(root).sum(1), leverage)


def leaning(h: Tensor, variance: Tensor, weights: Tensor, noise: Tensor) -> Tensor:
    """Predict how the residual correlates with soft decisions, even at the true channel.

    That is H times the decisions' covariance, whose correlations are taken to be MMSE's.

    Args:
        h: The channel, [P, F, U, B].
        variance: That of each soft decision, [P, F, T, U].
        weights: One over each element's noise variance, [P, F, T].
        noise: The noise variance that the detector was told, [P, F, T] or broadcasting to it.

    Returns:
        The correlation, summed over time: [P, F, U, B].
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
