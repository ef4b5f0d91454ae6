"""Wu et al., "Efficient architecture for soft-output massive MIMO detection with Gauss-Seidel
method", IEEE ISCAS, 2016."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation
from unfolded.system import System


class GaussSeidel(Detector):
    """Gauss-Seidel sweeps on the MMSE equations (G + N0/Es·I)·x = Hᴴr, from a diagonal guess.

    Args:
        qam: The QAM order.
        iterations: The number of sweeps over all users.
    """

    tunable = {"iterations": (3, 5, 10, 30)}

    def __init__(self, qam: int, iterations: int = 30) -> None:
        super().__init__(qam)
        self.iterations = iterations

    def multiplications(self, system: System) -> float:
        return front_end_cost(system) + self.iterations * system.users**2

    def estimate(self, observation: Observation) -> Tensor:
        gram, diagonal = observation.channel.gram, observation.channel.column_power
        loaded = diagonal + observation.n0 / self.qam.energy
        lower = gram.tril(-1) + torch.diag_embed(loaded[:, 0])
        upper = gram.triu(1)
        x = (observation.matched / loaded).mT
        for _ in range(self.iterations):
            rest = observation.matched.mT - upper @ x
            x = torch.linalg.solve_triangular(lower, rest, upper=False)
        return x.mT * (loaded / diagonal)  # Removes the bias, as far as the diagonal shows it.
