"""Rangan, Schniter and Fletcher, "Vector approximate message passing", 2019."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation, divide
from unfolded.link.devices import constant
from unfolded.link.qam import power
from unfolded.system import System


class VAMP(Detector):
    """Expectation propagation with one variance for each vector, so one factorisation serves.

    Args:
        qam: The QAM order, or an order for each user.
        iterations: The number of iterations.
        damping: The share of the old mean and standard deviation that each iteration keeps.
        normalize: Work on H's columns at equal power, with each user's gain moved into its prior.
        guard: Keep the variance from falling below what the residual r - H·x shows.
    """

    tunable = {
        "iterations": (20, 30),
        "damping": (0.2, 0.4, 0.6),
        "normalize": (True, False),
        "guard": (False, True),
    }
    mixed_orders = True

    def __init__(
        self,
        qam: int,
        iterations: int = 20,
        damping: float = 0.4,
        normalize: bool = False,
        guard: bool = True,
    ) -> None:
        super().__init__(qam)
        self.iterations, self.damping = iterations, damping
        self.normalize, self.guard = normalize, guard

    def multiplications(self, system: System) -> float:
        """The eigendecomposition counts as twelve inverses."""
        each = system.users * (2 * system.users + self.guard * system.antennas)
        return front_end_cost(system, inverses=12) + self.iterations * each

    def estimate(self, observation: Observation) -> Tensor:
        active = (observation.channel.h != 0).any(1, keepdim=True)
        count = active.sum(-1, keepdim=True).clamp(min=1)

        def average(x: Tensor) -> Tensor:
            return (x * active).sum(-1, keepdim=True) / count

        gains = torch.ones_like(observation.channel.column_power)
        if self.normalize:
            observation, gains = observation.rescaled(observation.channel.equalized)
        channel, matched, squares = observation.channel, observation.matched, gains.square()
        values = channel.spectrum.values
        n0 = observation.n0.clamp(min=1e-4)
        mean = x = torch.zeros_like(matched)
        variance = average(squares * constant(self.qam.energy, n0)).clamp(min=1e-7)
        for _ in range(self.iterations):
            # The linear stage, less what the prior put into it.
            shift = n0 / variance
            gain = (values / (values + shift)).sum(-1, keepdim=True) / count
            gain = gain.clamp(1e-6, 1 - 1e-6)
            x = mean + divide(channel.solve(matched + shift * mean, shift) - mean, gain)
            noise = variance * (1 / gain - 1)
            # The constellation stage, less what the linear stage put into it.
            parts = torch.view_as_real(divide(x, gains))
            posterior, spread = self.qam.posterior(parts, (noise / squares / 2)[..., None])
            slope = (average(spread.sum(-1) * squares) / noise).clamp(1e-5, 0.95)
            fresh = divide(torch.view_as_complex(posterior) * gains - slope * x, 1 - slope)
            mean = self.damping * mean + (1 - self.damping) * fresh
            deviation = (noise * slope / (1 - slope)).sqrt()
            variance = (self.damping * variance.sqrt() + (1 - self.damping) * deviation).square()
            if self.guard:  # On a finite system the recursion can underestimate the variance.
                misfit = power(observation.r - mean @ channel.h.mT).mean(-1, keepdim=True)
                variance = variance.maximum((misfit - 2 * n0) / x.shape[-1])
            variance = variance.clamp(1e-7, 1e7)
        return divide(x, gains)
