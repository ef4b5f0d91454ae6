"""Rangan, Schniter and Fletcher, "Vector approximate message passing", 2019."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.link.channel import Observation
from unfolded.link.qam import power


class VAMP(Detector):
    """Expectation propagation with one variance per vector, so one factorisation serves."""

    tunable = {"damping": (0.2, 0.4, 0.6)}

    def __init__(self, qam: int, iterations: int = 20, damping: float = 0.4) -> None:
        super().__init__(qam)
        self.iterations = iterations
        self.damping = damping

    def estimate(self, observation: Observation) -> Tensor:
        channel, matched = observation.channel, observation.matched
        values = channel.spectrum.values
        n0 = observation.n0.clamp(min=1e-4)
        mean = x = torch.zeros_like(matched)
        variance = torch.full_like(n0, self.qam.energy)
        for _ in range(self.iterations):
            # The linear stage, less what the prior put into it.
            shift = n0 / variance
            gain = (values / (values + shift)).mean(-1, keepdim=True).clamp(1e-6, 1 - 1e-6)
            x = mean + (channel.solve(matched + shift * mean, shift) - mean) * (1 / gain)
            noise = variance * (1 / gain - 1)
            # The constellation stage, less what the linear stage put into it.
            posterior, spread = self._denoise(x, noise)
            slope = (spread / noise).clamp(1e-5, 0.95)
            fresh = (posterior - slope * x) * (1 / (1 - slope))
            mean = self.damping * mean + (1 - self.damping) * fresh
            deviation = (noise * slope / (1 - slope)).sqrt()
            deviation = self.damping * variance.sqrt() + (1 - self.damping) * deviation
            # On a finite system the recursion can grow too sure of itself. The misfit shows it.
            misfit = power(observation.r - mean @ channel.h.mT).mean(-1, keepdim=True)
            variance = deviation.square().maximum((misfit - 2 * n0) / x.shape[-1]).clamp(min=1e-7)
        return x

    def _denoise(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of each symbol, and the mean posterior variance of each vector."""
        levels = self.qam.levels(x)[:, None, None, None]
        parts = torch.view_as_real(x).flatten(-2)
        weights = ((parts - levels).square() / -noise).softmax(0)
        mean = (weights * levels).sum(0)
        spread = 2 * (weights * (levels - mean).square()).sum(0).mean(-1, keepdim=True)
        return torch.complex(mean[..., 0::2], mean[..., 1::2]), spread
