"""Sionna's own MIMO detectors, behind our interface."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import require_sionna
from unfolded.link.channel import Observation

CHUNK_ENTRIES = 2**16  # Of noise covariance: Sionna takes one matrix for each vector.


class SionnaBaseline(Detector):
    """Repeats H for every vector, and converts to Sionna's unit-energy constellation.

    Sionna gets the equivalent U x U system of a QR decomposition, which spares it most whitening.

    Args:
        qam: The QAM order.
    """

    def __init__(self, qam: int) -> None:
        require_sionna()
        super().__init__(qam)
        self._blocks: dict[tuple[Any, ...], Any] = {}

    @abstractmethod
    def build(self, users: int, **options: Any) -> Any:
        """Build the Sionna block.

        Args:
            users: U.
            **options: The arguments that all of Sionna's detectors take.

        Returns:
            A block that gives LLRs.
        """

    def estimate(self, observation: Observation) -> Tensor:
        return self.qam.modulate(self.soft(observation) > 0).to(observation.r.dtype)

    def soft(self, observation: Observation) -> Tensor:
        r, h = _square_system(observation.r, observation.channel.h)
        (count, vectors, antennas), users = r.shape, h.shape[-1]
        bits, block = 2 * self.qam.planes, self._block(users, r.dtype, r.device)
        y = r.reshape(-1, antennas) / math.sqrt(self.qam.energy)
        n0 = (observation.n0 / self.qam.energy).clamp(min=1e-4).expand(count, vectors, 1)
        identity = torch.eye(antennas, dtype=r.dtype, device=r.device)
        chunk_size = min(max(CHUNK_ENTRIES // antennas**2, 16), 256)
        rows = torch.arange(len(y), device=r.device).split(chunk_size)
        variance = n0.reshape(-1, 1, 1)
        priors = []
        if self.takes_priors:
            given, shape = observation.prior, (count * vectors, users, bits)
            priors.append(
                n0.new_zeros(shape) if given is None else given.clamp(-1e3, 1e3).reshape(shape)
            )
        llrs = [
            block(y[i], h[i // vectors], variance[i] * identity, *(p[i] for p in priors))
            for i in rows
        ]
        return torch.cat(llrs).view(count, vectors, users, bits)

    def _block(self, users: int, dtype: torch.dtype, device: torch.device) -> Any:
        tuned = (getattr(self, name) for name in self.tunable_for_codes)
        if (key := (users, dtype, device, *tuned)) not in self._blocks:
            with torch.random.fork_rng(devices=[]):  # Importing Sionna reseeds torch.
                self._blocks[key] = self.build(
                    users,
                    output="bit",
                    num_bits_per_symbol=2 * self.qam.planes,
                    precision="double" if dtype == torch.complex128 else "single",
                    device=str(device),
                )
        return self._blocks[key]


def _square_system(r: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """Sionna needs full rank, so each idle user gets an antenna of its own, with a clean symbol."""
    if (idle := (h == 0).all(1)).any():
        idle_gains = 100 * idle.to(h)
        h = torch.cat([h, idle_gains.diag_embed()], 1)
        r = torch.cat([r, (1 + 1j) * idle_gains[:, None].expand(-1, r.shape[1], -1)], 2)
    basis, triangle = torch.linalg.qr(h)
    return r @ basis.conj(), triangle


class SionnaLMMSE(SionnaBaseline):
    """Sionna's `LinearDetector`, with the LMMSE equaliser and the exact demapper."""

    def build(self, users: int, **options: Any) -> Any:
        from sionna.phy.mimo import LinearDetector

        return LinearDetector("lmmse", demapping_method="app", constellation_type="qam", **options)


class SionnaMMSEPIC(SionnaBaseline):
    """Studer, Fateh and Seethaler's soft cancellation, with an inverse for each vector.

    Args:
        qam: The QAM order.
        iterations: The number of rounds of cancellation.
    """

    takes_priors = True
    tunable_for_codes = {"iterations": (1, 2, 3)}

    def __init__(self, qam: int, iterations: int = 1) -> None:
        super().__init__(qam)
        self.iterations = iterations

    def build(self, users: int, **options: Any) -> Any:
        from sionna.phy.mimo import MMSEPICDetector

        return MMSEPICDetector(
            demapping_method="app", num_iter=self.iterations, constellation_type="qam", **options
        )


class SionnaEP(SionnaBaseline):
    """Céspedes et al.'s expectation propagation, at Sionna's defaults.

    Args:
        qam: The QAM order.
        iterations: The number of iterations, Sionna's `l`.
        beta: The damping, from 0 to 1.
    """

    def __init__(self, qam: int, iterations: int = 10, beta: float = 0.9) -> None:
        super().__init__(qam)
        self.iterations, self.beta = iterations, beta

    def build(self, users: int, **options: Any) -> Any:
        from sionna.phy.mimo import EPDetector

        return EPDetector(l=self.iterations, beta=self.beta, **options)


class SionnaKBest(SionnaBaseline):
    """Sionna's `KBestDetector`, with max-log LLRs from its list of candidates.

    Args:
        qam: The QAM order.
        k: The number of candidates that the tree search keeps.
    """

    def __init__(self, qam: int, k: int = 64) -> None:
        super().__init__(qam)
        self.k = k

    def build(self, users: int, **options: Any) -> Any:
        from sionna.phy.mimo import KBestDetector

        from unfolded.detectors.sionna_lists import MaxLog

        k = min(self.k, self.qam.order**users)
        lists = MaxLog(
            2 * self.qam.planes, precision=options["precision"], device=options["device"]
        )
        return KBestDetector(
            num_streams=users, k=k, constellation_type="qam", list2llr=lists, **options
        )
