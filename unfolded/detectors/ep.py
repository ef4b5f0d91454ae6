"""Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, "Expectation propagation detection for
high-order high-dimensional MIMO systems", IEEE Transactions on Communications, 2014."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.link.channel import Observation


class EP(Detector):
    """A Gaussian stands in for the prior of each real and imaginary part, and is refitted in turn.

    It takes an inverse for every vector and iteration. Unlike Sionna's, it takes mixed orders.
    """

    tunable = {"damping": (0.7, 0.8, 0.9)}
    mixed_orders = True

    def __init__(self, qam: int, iterations: int = 10, damping: float = 0.9) -> None:
        super().__init__(qam)
        self.iterations, self.damping = iterations, damping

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
        g, noise = observation.channel.gram, observation.n0.double().clamp(min=1e-5)[..., None] / 2
        blocks = torch.stack(
            [torch.stack([g.real, -g.imag], -1), torch.stack([g.imag, g.real], -1)], 2
        )
        gram = blocks.flatten(3).flatten(1, 2)[:, None] / noise
        matched = torch.view_as_real(observation.matched) / noise
        precision = (2 / torch.as_tensor(self.qam.energy).to(matched))[..., None].expand_as(matched)
        pull = torch.zeros_like(matched)
        for _ in range(self.iterations):
            covariance = torch.linalg.inv(gram + torch.diag_embed(precision.flatten(-2)))
            mean = (covariance @ (matched + pull).flatten(-2)[..., None]).view_as(matched)
            spread = covariance.diagonal(dim1=-2, dim2=-1).reshape(matched.shape)
            variance = 1 / (1 / spread - precision).clamp(1e-9, 1e9)
            cavity = variance * (mean / spread - pull)
            mean, spread = self.qam.posterior(cavity, variance)
            spread = spread.clamp(min=1e-6)
            fresh = 1 / spread - 1 / variance, mean / spread - cavity / variance
            rate = (1 - self.damping) * (fresh[0] > 0).to(matched)  # Else the old fit stays.
            precision, pull = precision.lerp(fresh[0], rate), pull.lerp(fresh[1], rate)
        return cavity, variance
