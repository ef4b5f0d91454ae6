"""Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, "Expectation propagation detection for
high-order high-dimensional MIMO systems", IEEE Transactions on Communications, 2014."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation
from unfolded.link.devices import constant
from unfolded.system import System


class EP(Detector):
    """Expectation propagation: each real and imaginary part's prior is fitted with a Gaussian.

    It takes an inverse for every vector and iteration. Unlike Sionna's, it takes mixed orders.

    Args:
        qam: The QAM order, or an order for each user.
        iterations: The number of iterations.
        damping: The share of the old Gaussian that each iteration keeps, from 0 to 1.
    """

    tunable = {"damping": (0.7, 0.8, 0.9)}
    mixed_orders = True

    def __init__(self, qam: int, iterations: int = 10, damping: float = 0.9) -> None:
        super().__init__(qam)
        self.iterations, self.damping = iterations, damping

    def multiplications(self, system: System) -> float:
        """Each iteration inverts a real matrix of twice the size. Three real products are one."""
        inverses, products = 8 / 3 * self.iterations, 4 / 3 * self.iterations
        return front_end_cost(system, inverses) + products * system.users**2

    def estimate(self, observation: Observation) -> Tensor:
        return torch.view_as_complex(self._cavity(observation)[0]).to(observation.r.dtype)

    def soft(self, observation: Observation) -> Tensor:
        mean, variance = self._cavity(observation)
        x = torch.view_as_complex(mean)
        real, imaginary = (self.qam.llr(x, 2 * variance[..., part]) for part in (0, 1))
        llr = torch.stack([real[..., 0::2], imaginary[..., 1::2]], dim=-1).flatten(-2)
        return llr.to(observation.n0.dtype)

    def _cavity(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The mean and variance of each part without its own prior: [C, T, U, 2]."""
        gram, matched, noise = real_valued(observation, torch.float64)
        problem = gram / noise[..., None], matched / noise
        precision = (2 / constant(self.qam.energy, matched))[..., None]
        precision = precision.expand(*observation.matched.shape, 2).flatten(-2)
        site = Gaussian(precision, torch.zeros_like(precision))
        for _ in range(self.iterations):
            mean, variance = cavity(*problem, site, (1e-9, 1e9))
            by_user = mean.unflatten(-1, (-1, 2)), variance.unflatten(-1, (-1, 2))
            centre, spread = (x.flatten(-2) for x in self.qam.posterior(*by_user))
            site = refitted(site, (mean, variance), (centre, spread.clamp(min=1e-6)), self.damping)
        return by_user


class Gaussian(NamedTuple):
    """The Gaussian that stands in for the prior of each real and imaginary part.

    Attributes:
        precision: One over its variance, [C, T, 2U].
        pull: The precision times its mean, [C, T, 2U].
    """

    precision: Tensor
    pull: Tensor


def real_valued(observation: Observation, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Write the system with real numbers, each user's real part before its imaginary part.

    Args:
        observation: T vectors on each of C channels.
        dtype: The real type of the results.

    Returns:
        HᵀH [C, 1, 2U, 2U], Hᵀr [C, T, 2U], and the noise variance of one part, [C, 1 or T, 1].
    """
    g = observation.channel.gram
    rows = torch.stack([g.real, -g.imag], -1), torch.stack([g.imag, g.real], -1)
    gram = torch.stack(rows, 2).flatten(3).flatten(1, 2)[:, None]
    matched = torch.view_as_real(observation.matched).flatten(-2)
    return gram.to(dtype), matched.to(dtype), observation.n0.to(dtype).clamp(min=1e-5) / 2


def cavity(
    gram: Tensor, matched: Tensor, site: Gaussian, limits: tuple[float, float]
) -> tuple[Tensor, Tensor]:
    """Compute what the observation and all other parts' Gaussians say about each part.

    With Σ = (gram + diag(precision))⁻¹ and μ = Σ·(matched + pull), the cavity's variance is v = 1 /
    (1/Σ_ii - precision_i), and its mean is v·(μ_i/Σ_ii - pull_i).

    Args:
        gram: HᵀH over the noise variance, [C, 1 or T, 2U, 2U].
        matched: Hᵀr over the noise variance, [C, T, 2U].
        site: The present Gaussians.
        limits: The lowest and the highest precision of the result.

    Returns:
        The mean and the variance of each part, both [C, T, 2U].
    """
    covariance = torch.linalg.inv(gram + torch.diag_embed(site.precision))
    mean = (covariance @ (matched + site.pull)[..., None])[..., 0]
    spread = covariance.diagonal(dim1=-2, dim2=-1)
    variance = 1 / (1 / spread - site.precision).clamp(*limits)
    return variance * (mean / spread - site.pull), variance


def refitted(
    site: Gaussian, outside: tuple[Tensor, Tensor], wanted: tuple[Tensor, Tensor], damping: float
) -> Gaussian:
    """Move the Gaussians towards those that turn the cavity into the posterior.

    Args:
        site: The present Gaussians.
        outside: The cavity's mean and variance, both [C, T, 2U].
        wanted: The posterior's mean and variance, both [C, T, 2U].
        damping: The share of the present Gaussians that is kept.

    Returns:
        The new Gaussians. A part keeps its old one where the new precision would not be positive.
    """
    cavity_mean, cavity_variance = outside
    mean, variance = wanted
    precision = 1 / variance - 1 / cavity_variance
    pull = mean / variance - cavity_mean / cavity_variance
    rate = (1 - damping) * (precision > 0).to(precision)  # Else the old fit stays.
    return Gaussian(site.precision.lerp(precision, rate), site.pull.lerp(pull, rate))
