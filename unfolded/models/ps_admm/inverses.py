"""The solver of a table whose layers share a few values of ρ."""

import torch
from torch import Tensor

from unfolded.link.channel import Channel


class Inverses:
    """A `Solver` that inverts HᴴH + ρI once for each distinct ρ, and keeps the result."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._kept: list[tuple[Tensor, Tensor, Tensor]] = []

    def __call__(self, b: Tensor, rho: Tensor) -> Tensor:
        return b @ self._entry(rho)[2]

    def of(self, rho: Tensor) -> Tensor:
        """The inverse for ρ [C, 1, 1], as complex128 [C, U, U]."""
        return self._entry(rho)[1]

    def _entry(self, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ρ, its inverse, and the transpose of that in the channel's precision."""
        for entry in self._kept:
            if torch.equal(entry[0], rho):
                return entry
        inverse = self.channel.inverse(rho)
        self._kept.append((rho, inverse, inverse.mT.to(self.channel.h.dtype)))
        return self._kept[-1]
