"""The LMMSE channel estimate of a slot, for covariances that are measured on other drops."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Covariances(NamedTuple):
    """The covariances of a user's channel in time, frequency and space, each at unit power."""

    time: Tensor
    frequency: Tensor
    space: Tensor

    @staticmethod
    def measured(channels: Iterable[Tensor]) -> "Covariances":
        """Measure the covariances over `channels`, each a drop [symbols or 1, F, B, U]."""
        sums = [torch.zeros((), dtype=torch.complex128)] * 3
        for h in channels:
            rows = [h.movedim(axis, 0).flatten(1) for axis in range(3)]
            sums = [total + part @ part.mH for total, part in zip(sums, rows, strict=True)]
        return Covariances(*(total / total.diagonal().real.mean() for total in sums))


class Interpolator:
    """From the pilots of one symbol to all elements and antennas.

    Sionna's `LMMSEChannelEstimator` filters along one axis after another. This is the joint filter
    for the same covariances, which is at least as good and far faster.

    Args:
        covariances: Those of the channels to be estimated.
    """

    def __init__(self, covariances: Covariances) -> None:
        self.covariances = covariances
        self._beam_powers, self._beams = torch.linalg.eigh(covariances.space)

    def __call__(self, seen: Tensor, symbol: int, pilots: slice, variance: float) -> Tensor:
        """[symbols or 1, F, B], from `seen` [pilots, B], which is h with noise of that variance."""
        time, frequency, _ = self.covariances
        symbol %= len(time)
        powers, vectors = torch.linalg.eigh(frequency[pilots, pilots])
        beam_powers = self._beam_powers.clamp(min=0)
        expected = time[symbol, symbol].real * powers.clamp(min=0)[:, None] * beam_powers
        parts = vectors.mH @ seen.to(vectors) @ self._beams.conj()
        weighted = parts * beam_powers / (expected + variance)
        h = frequency[:, pilots] @ vectors @ weighted @ self._beams.T
        return (time[:, symbol, None, None] * h).to(seen)
