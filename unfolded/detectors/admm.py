"""Takapoui, Moehle, Boyd and Bemporad, "A simple effective heuristic for embedded mixed-integer
quadratic programming", ACC, 2016."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation
from unfolded.link.qam import power
from unfolded.system import System


class ADMM(Detector):
    """ADMM that projects onto the constellation. With ρ = rho·B:

        x ← (HᴴH + ρI)⁻¹·(Hᴴr + ρ·(z - λ))
        z ← the symbols nearest to x + λ
        λ ← λ + x - z

    The result is the z with the smallest ‖r - H·z‖² of all iterations.

    Args:
        qam: The QAM order.
        rho: The penalty for each antenna, for H at unit power.
        iterations: The number of iterations.
    """

    tunable = {"rho": (0.003, 0.01, 0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.4, 0.7, 1.0, 2.0)}

    def __init__(self, qam: int, rho: float = 0.4, iterations: int = 30) -> None:
        super().__init__(qam)
        self.rho, self.iterations = rho, iterations

    def multiplications(self, system: System) -> float:
        each = system.users * (system.users + system.antennas)  # The solve, and the distance.
        return front_end_cost(system, inverses=1) + self.iterations * each

    def estimate(self, observation: Observation) -> Tensor:
        h = observation.channel.h
        penalty = torch.full_like(observation.n0, self.rho * h.shape[1])
        best = z = dual = torch.zeros_like(observation.matched)
        least = torch.full_like(penalty, torch.inf)
        for _ in range(self.iterations):
            x = observation.channel.solve(observation.matched + penalty * (z - dual), penalty)
            z = self.qam.slice(x + dual)
            dual = dual + x - z
            distance = power(observation.r - z @ h.mT).sum(-1, keepdim=True)
            best, least = torch.where(distance < least, z, best), distance.minimum(least)
        return best
