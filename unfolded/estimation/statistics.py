"""Fits each user's delay profile and Doppler spread. Its antennas count as independent draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.estimation.basis import Basis
from unfolded.estimation.regression import energy_of
from unfolded.link.qam import power

STEPS = 2  # Of a profile, in each fit.
MOST_SNR = 2e5  # Of a user's whole piece. A fit assumes no more, which keeps single precision safe.
INERTIA = 0.3  # So many further antennas agree with the profile that a step starts from.
RENEWAL = 0.03  # Of a profile in each fit, so that no bin stays empty for good.
NARROWING, USUAL_PART = 0.85, 0.01  # Of the mean delay, and of the power, in `_exponential_like`.
# The power of a channel's slope over the slot, beside that of its mean. At 3.5 GHz and 30 kHz,
# these reach from 700 km/h down to standing.
DRIFTS = tuple(1.5 * 3.0**-step for step in range(14))
BY_ORDER = (1.0, 1.0, 0.35, 0.08, 0.01)  # The power of polynomial k, over the slope's to the k.


class Measured(NamedTuple):
    """Each user's h on each subcarrier, as precision·h plus noise of the variance `precision`."""

    weighted: Tensor  # [N, G, U, F, B], for N pieces of each of G grids
    precision: Tensor  # [N, G, U, F]


def measure(
    residual: Tensor, channel: Tensor, time: Tensor, symbols: Tensor, noise: Tensor, errors: Tensor
) -> tuple[Measured, Measured]:
    """Measure each user's channel, with the other users cancelled by their estimates.

    Args:
        residual: r less what the present estimate explains, [N, G, F, T, B].
        channel: That estimate, as factors of the polynomials, [N, G, F, L, U, B].
        time: The polynomials, [T, L].
        symbols: The symbols' means, [N, G, F, T, U].
        noise: Each element's noise variance, [N, G, F, T].
        errors: The variance of the error in each user's estimate, [N, G, U].

    Returns:
        The channel's mean over time, and its slope.
    """
    energy = power(symbols)
    leaks = energy * errors[..., None, None, :]
    weights = 1 / (noise[..., None] + (leaks.sum(-1, keepdim=True) - leaks).clamp(min=0))
    information, ramp = weights * energy, time[:, :2][:, -1:]
    total = information.sum(-2, keepdim=True).clamp(min=1e-30)

    def along(shape: Tensor) -> Measured:
        overlap = time[:, : channel.shape[-3]].T @ (information * shape)
        restored = (overlap[..., None] * channel).sum(-3)
        weighted = (weights * shape * symbols).mH @ residual + restored
        return Measured(weighted.transpose(-3, -2), (information * shape.square()).sum(-2).mT)

    return along(torch.ones_like(ramp)), along(ramp - (information * ramp).sum(-2, True) / total)


def fit_profile(mean: Measured, basis: Basis, gains: Tensor, earlier: Tensor | None) -> Tensor:
    """Fit each user's power delay profile.

    A step towards the likeliest profile multiplies each bin's power by how much is received along
    that bin, over how much the profile expects (MacKay, "Bayesian interpolation", 1992).

    Args:
        mean: The measured mean of the channels over the slot.
        basis: The delay bins.
        gains: Roughly the users' powers, [G, U].
        earlier: The last round's profile, if any.

    Returns:
        The power of each delay bin, [G, U, bins].
    """
    frequency, antennas = basis.frequency, mean.weighted.shape[-1]
    identity = torch.eye(frequency.shape[1]).to(frequency)
    unit = gains.clamp(min=1e-30)[..., None]  # The fit runs on channels of unit power.
    precision = mean.precision * unit
    kept = (MOST_SNR / precision.sum(-1, keepdim=True)).clamp(max=1)
    precision = precision * kept
    loading = 1e-5 * precision.amax(-1)[..., None, None] + 1e-20
    information = (frequency.mH * precision[..., None, :]) @ frequency
    root = torch.linalg.cholesky(information + loading * identity)
    whitening = torch.linalg.solve_triangular(root, frequency.mH, upper=False)
    whitened = (whitening * (kept * unit.sqrt())[..., None]) @ mean.weighted
    received, inertia = whitened @ whitened.mH / antennas, INERTIA / antennas

    def improved(profile: Tensor) -> Tensor:
        for _ in range(STEPS):
            # A profile can exceed `gains` by far, and `MOST_SNR` holds for it too.
            noise = (profile.sum(-1) * precision.sum(-1) / MOST_SNR).clamp(min=1)[..., None, None]
            expected = noise * identity + root.mH @ basis.covariance(profile) @ root
            weights = torch.cholesky_solve(root.mH, torch.linalg.cholesky(expected))
            found = profile * basis.along_bins((weights.mH @ received @ weights).sum(0))
            foreseen = profile * basis.along_bins((root @ weights).sum(0))
            profile = profile * (found.clamp(min=0) + inertia) / (foreseen.clamp(min=0) + inertia)
        return profile

    if earlier is None:
        first = improved(basis.usual.expand(*gains.shape, -1))
        return unit * improved(_exponential_like(first, basis))
    earlier = earlier / unit
    return unit * improved(earlier.lerp(_exponential_like(earlier, basis), RENEWAL))


def _exponential_like(profile: Tensor, basis: Basis) -> Tensor:
    """An exponential profile of the same power and about the same mean delay.

    A comb of pilots cannot tell a long delay from a short or a negative one. This says how likely
    each is.
    """
    gain, edges = profile.sum(-1, keepdim=True), basis.edges.clamp(min=0)
    moment = (profile * (edges[1:] + edges[:-1]) / 2).sum(-1, keepdim=True)
    spread = (NARROWING * moment / gain.clamp(min=1e-30)).clamp(min=1e-4)
    exponential = -(-edges / spread).exp().diff()
    return gain * exponential.lerp(basis.usual, USUAL_PART)


def components(profile: Tensor, basis: Basis) -> Tensor:
    """Decompose each user's channel into uncorrelated functions of frequency.

    Args:
        profile: The power of each delay bin, [G, U, bins].
        basis: The delay bins.

    Returns:
        [G, U, F, K]. A user's channel is these columns times coefficients of unit variance.
    """
    gain = profile.sum(-1, keepdim=True).clamp(min=1e-30)
    values, vectors = torch.linalg.eigh(basis.covariance(profile / gain))
    deviations = (values.clamp(min=0) * gain).sqrt()
    return basis.frequency @ (vectors * deviations[..., None, :])


def fit_doppler(slope: Measured, columns: Tensor, orders: int) -> Tensor:
    """Fit how fast each user's channel changes.

    The slope's power is the geometric mean of the `DRIFTS`, each weighted by its likelihood.

    Args:
        slope: The measured slope of the channels over the slot.
        columns: What `components` returns, [G, U, F, K].
        orders: L, the number of polynomials in time.

    Returns:
        The power of each polynomial over that of the constant, [G, U, L].
    """
    drifts, antennas = slope.precision.new_tensor(DRIFTS), slope.weighted.shape[-1]
    energy = energy_of(columns.mH @ slope.weighted)[..., None]
    snr = (power(columns).mT @ slope.precision[..., None]) * drifts
    likelihood = (energy * drifts / (1 + snr) - antennas * snr.log1p()).sum((0, -2))
    drift = (likelihood.softmax(-1) @ drifts.log()).exp()
    return torch.stack([factor * drift**k for k, factor in enumerate(BY_ORDER[:orders])], -1)
