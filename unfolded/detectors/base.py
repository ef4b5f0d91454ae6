"""The interface that all detectors share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from unfolded.detectors.inputs import Array, apply
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM


class Detector(nn.Module, ABC):
    """Estimates x from r = H·x + n. A subclass implements `estimate`.

    Attributes:
        qam: The constellation.
        tunable: Candidate values of attributes, which evaluation tunes on validation data.
    """

    tunable: Mapping[str, Sequence[Any]] = {}

    def __init__(self, qam: int) -> None:
        super().__init__()
        self.qam = QAM(qam)

    @abstractmethod
    def estimate(self, observation: Observation) -> Tensor:
        """Symbol estimates before slicing: complex [C, T, U]."""

    def soft(self, observation: Observation) -> Tensor | None:
        """LLRs [C, T, U, 2Q], or None from a detector without soft output."""
        return None

    def check(self, antennas: int, users: int) -> None:
        """Raise `UnfoldedError` if the detector cannot serve a channel of this size."""

    def forward(self, r: Array, h: Array | Channel, n0: Array | float = 0.0) -> Array:
        """Estimate the sent symbols. `self.qam.slice` and `self.qam.bits` give decisions.

        Args:
            r: [..., B], or [..., B, T] for T vectors per channel.
            h: [..., B, U], or a `Channel` whose factorisation is to be reused.
            n0: The noise variance: a number, or one per channel as [...].

        Returns:
            [..., U] or [..., U, T], in the inputs' precision (complex64 or complex128) and on
            their device. A NumPy `r` gives a NumPy result.
        """
        return apply(self.estimate, self.check, r, h, n0)
