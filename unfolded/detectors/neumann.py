"""Wu et al., "Large-scale MIMO detection for 3GPP LTE", IEEE JSTSP, 2014."""

from torch import Tensor

from unfolded.detectors.base import Detector, front_end_cost
from unfolded.link.channel import Observation
from unfolded.link.qam import clip
from unfolded.system import System

DIVERGED = 1e6


class Neumann(Detector):
    """MMSE with (G + N0/Es·I)⁻¹ replaced by `iterations` terms of its Neumann series.

    The series needs a dominant diagonal and diverges on square systems. Estimates stay finite.

    Args:
        qam: The QAM order.
        iterations: The number of terms of the series.
    """

    tunable = {"iterations": (1, 2, 3, 5, 10, 30)}

    def __init__(self, qam: int, iterations: int = 3) -> None:
        super().__init__(qam)
        self.iterations = iterations

    def multiplications(self, system: System) -> float:
        return front_end_cost(system) + (self.iterations - 1) * system.users**2

    def estimate(self, observation: Observation) -> Tensor:
        gram, diagonal = observation.channel.gram, observation.channel.column_power
        loaded = diagonal + observation.n0 / self.qam.energy
        x = first = observation.matched / loaded
        for _ in range(self.iterations - 1):
            x = clip(first - (x @ gram.mT - diagonal * x) / loaded, DIVERGED)
        return x * (loaded / diagonal)  # Removes the bias, as far as the diagonal shows it.
