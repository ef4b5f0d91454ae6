"""Exact maximum likelihood, equation (2) of Zhang, Wang and Wang (arXiv:2104.08064)."""

import math

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation

MAX_CANDIDATES = 2**16
CHUNK_ENTRIES = 2**22


class ML(Detector):
    """Tries every vector of symbols, and keeps the one that minimises ‖r - H·x‖².

    Args:
        qam: The QAM order. There may be at most `MAX_CANDIDATES` vectors, which is qam^U.
    """

    def check(self, antennas: int, users: int) -> None:
        if self.qam.order**users > MAX_CANDIDATES:
            most = int(math.log2(MAX_CANDIDATES)) // (2 * self.qam.planes)
            raise UnfoldedError(
                f"ml would search {self.qam.order}^{users} vectors; the limit is {MAX_CANDIDATES}. "
                f"Use at most {most} users, or the detector vamp or sionna_kbest."
            )

    def estimate(self, observation: Observation) -> Tensor:
        matched, gram = observation.matched, observation.channel.gram
        self.check(*observation.channel.h.shape[1:])
        parts = torch.cartesian_prod(*[self.qam.levels(matched)] * (2 * matched.shape[-1]))
        candidates = torch.complex(parts[:, 0::2], parts[:, 1::2])
        x = torch.empty_like(matched)
        step = CHUNK_ENTRIES // len(candidates)
        for c in range(len(gram)):
            energy = ((candidates @ gram[c].T) * candidates.conj()).real.sum(-1)
            for t in range(0, matched.shape[1], step):
                correlation = torch.view_as_real(matched[c, t : t + step]).flatten(1) @ parts.T
                x[c, t : t + step] = candidates[(energy - 2 * correlation).argmin(-1)]
        return x
