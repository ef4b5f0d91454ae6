"""Wu, Dick, Cavallaro and Studer, "High-throughput data detection for massive MU-MIMO-OFDM using
coordinate descent", IEEE TCAS-I, 2016."""

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation
from unfolded.link.qam import clip
from unfolded.system import System


class OCDBox(Detector):
    """Coordinate descent on ‖r - H·x‖² over the box around the constellation.

    For each user u in turn, x_u ← clip(h_uᴴ·(r - Σ_{v≠u} h_v·x_v) / ‖h_u‖²).

    Args:
        qam: The QAM order.
        iterations: The number of sweeps over all users.
    """

    tunable = {"iterations": (5, 10, 30)}

    def __init__(self, qam: int, iterations: int = 10) -> None:
        super().__init__(qam)
        self.iterations = iterations

    def multiplications(self, system: System) -> float:
        return front_end_cost(system) + self.iterations * system.users**2

    def estimate(self, observation: Observation) -> Tensor:
        channel = observation.channel
        diagonal = channel.column_power.mT
        coupling = channel.gram / diagonal
        coupling.diagonal(dim1=1, dim2=2).zero_()
        alone = observation.matched.mT / diagonal
        x = torch.zeros(alone.shape, dtype=alone.dtype, device=alone.device)
        users = list(zip(alone.split(1, 1), coupling.split(1, 1), strict=True))
        for _ in range(self.iterations):
            for user, (matched, others) in enumerate(users):
                x[:, user : user + 1] = clip(
                    torch.baddbmm(matched, others, x, alpha=-1), self.qam.peak
                )
        return x.mT
