"""Takapoui, Moehle, Boyd and Bemporad, "A simple effective heuristic for embedded mixed-integer
quadratic programming", ACC, 2016."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.errors import check_whole
from unfolded.link.channel import Observation, divide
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
        check_whole("ADMM's iterations", iterations, 1, 10**6)
        self.rho, self.iterations = rho, iterations

    def multiplications(self, system: System) -> float:
        each = 2 * system.users**2  # The solve, and the distance.
        return front_end_cost(system, inverses=1) + self.iterations * each

    @torch.no_grad()
    def estimate(self, observation: Observation) -> Tensor:
        """Every default evaluation runs this, so the loop is arranged for speed.

        With v = x + λ, the three updates are z ← the symbols nearest to v, and
        v ← z + (HᴴH + ρI)⁻¹·(Hᴴr - HᴴH·(2z - v)). The loop holds v/2 and z/2 as real numbers,
        where the nearest level is the floor plus 1/2, and it allocates nothing.
        """
        antennas, complex_type = observation.channel.h.shape[1], observation.r.dtype
        values, analysis, synthesis = observation.channel.spectrum
        matched, shifted = observation.matched @ analysis / 2, values + self.rho * antennas
        first = _parts(divide(matched, shifted) @ synthesis)
        step = analysis * (-values / shifted) @ synthesis
        # In the eigenbasis of HᴴH, ‖r - H·z‖² is ‖z·root - target‖² plus a constant.
        singular = values.clamp(min=torch.finfo(values.dtype).eps * antennas).sqrt()
        root, target = analysis * singular, _parts(divide(matched, singular))

        v, work, peak = first.clone(), torch.empty_like(first), self.qam.peak / 2
        iterates = v.new_empty(self.iterations, *v.shape)
        distances = v.new_empty(iterates.shape[:-1])
        for z, distance in zip(iterates, distances, strict=True):
            torch.floor(v, out=z).add_(0.5).clamp_(-peak, peak)
            work.copy_(target).view(complex_type).baddbmm_(z.view(complex_type), root, alpha=-1)
            torch.linalg.vector_norm(work, dim=-1, out=distance)
            reflected = torch.lerp(v, z, 2, out=work).view(complex_type)  # 2z - v
            torch.add(z, first, out=v).view(complex_type).baddbmm_(reflected, step)
        best = distances.min(0).indices[None, ..., None]
        return 2 * iterates.view(complex_type).gather(0, best.expand(1, *matched.shape))[0]


def _parts(x: Tensor) -> Tensor:
    """Complex [..., U] as real [..., 2U]."""
    return torch.view_as_real(x).flatten(-2)
