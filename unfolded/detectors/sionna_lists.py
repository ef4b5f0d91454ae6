"""LLRs from K-best's list of candidates. Importing this module imports Sionna."""

from typing import Any

import torch
from sionna.phy.mimo import List2LLR
from torch import Tensor

LLR_LIMIT = 20.0  # Sionna's default.


class MaxLog(List2LLR):
    """The same LLRs as Sionna's default, which is many times slower and needs a C++ compiler."""

    def __init__(self, bits: int, **place: Any) -> None:
        super().__init__(**place)
        self.bits = bits

    def call(self, y: Tensor, r: Tensor, misfits: Tensor, labels: Tensor, _: Tensor) -> Tensor:
        """[N, U, bits] from the candidates' `misfits` [N, K] and `labels` [N, K, U]."""
        shifts = torch.arange(self.bits - 1, -1, -1, dtype=labels.dtype, device=labels.device)
        ones, misfits = (labels[..., None] >> shifts) & 1 == 1, misfits[..., None, None]
        best = [misfits.where(ones == bit, torch.inf).amin(1) for bit in (False, True)]
        return (best[0] - best[1]).clamp(-LLR_LIMIT, LLR_LIMIT)
