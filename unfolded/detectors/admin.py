"""Shahabuddin, Hautala, Juntti and Studer, "ADMM-based infinity-norm detection for massive MIMO:
algorithm and VLSI architecture", IEEE TVLSI, 2021."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation
from unfolded.link.qam import clip
from unfolded.system import System


class ADMIN(Detector):
    """ADMM on ‖r - H·x‖² over the box around the constellation. With ρ = beta·N0/Es:

        x ← (HᴴH + ρI)⁻¹·(Hᴴr + ρ·(z - λ))
        z ← clip(x + λ)
        λ ← λ + gamma·(x - z)

    Args:
        qam: The QAM order.
        beta: The penalty ρ, in units of N0/Es.
        gamma: The step size of the dual variable λ.
        iterations: The number of iterations.
    """

    tunable = {"beta": (1, 3, 9, 27), "gamma": (1, 2), "iterations": (5, 30)}

    def __init__(self, qam: int, beta: float = 3, gamma: float = 2, iterations: int = 5) -> None:
        super().__init__(qam)
        self.beta, self.gamma, self.iterations = beta, gamma, iterations

    def multiplications(self, system: System) -> float:
        return front_end_cost(system, inverses=1) + self.iterations * system.users**2

    def estimate(self, observation: Observation) -> Tensor:
        penalty = (self.beta * observation.n0 / self.qam.energy).clamp(min=1e-4)
        x = z = dual = torch.zeros_like(observation.matched)
        for _ in range(self.iterations):
            x = observation.channel.solve(observation.matched + penalty * (z - dual), penalty)
            z = clip(x + dual, self.qam.peak)
            dual = dual + self.gamma * (x - z)
        return x
