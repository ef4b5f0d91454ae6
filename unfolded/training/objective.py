"""The loss of each vector in a batch, as a function of that vector's own parameters."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.detectors import fast, iteration, raw
from unfolded.link.channel import Channel
from unfolded.link.qam import QAM
from unfolded.training import screening

LOSS_OFFSET = 0.05
SCREENING_SHARPNESS = 4.0  # Blunt enough to rank vectors that have no error.


def soft_symbol_errors(x0: Tensor, x: Tensor, qam: QAM, sharpness: float) -> Tensor:
    """A smooth rate of wrong real and imaginary parts, over the last axis."""
    error, level = torch.view_as_real(x0 - x).flatten(-2), torch.view_as_real(x).flatten(-2)
    towards_a_neighbour = level * error.sign() < qam.peak - 0.5
    return torch.sigmoid(sharpness * (error.abs() * towards_a_neighbour - 1)).mean(-1)


@dataclass(frozen=True)
class Objective:
    """One training batch.

    Attributes:
        matched: Hᴴr, [C, T, U].
        x: The sent symbols, [C, T, U].
        layout: [layers, 1 + Q], the place of each raw value among the P free parameters.
    """

    channel: Channel
    matched: Tensor
    x: Tensor
    qam: QAM
    layout: Tensor

    def __call__(self, parameters: Tensor, sharpness: float) -> Tensor:
        """Losses [C, T, K] for parameters [P, C, T, K]: each vector is run with K tables.

        The logarithm keeps the few vectors that fail altogether from ruling the gradient.
        """
        penalties = raw.penalties(parameters[self.layout].flatten(-2)[..., None])
        matched = self.matched.repeat_interleave(parameters.shape[-1], dim=1)
        unroll = iteration.unroll if parameters.requires_grad else fast.unroll
        x0 = unroll(matched, self.channel.solve, penalties).x0.unflatten(1, parameters.shape[2:])
        errors = soft_symbol_errors(x0, self.x[:, :, None], self.qam, sharpness)
        return (errors + LOSS_OFFSET).log()

    def screened(self, parameters: Tensor) -> "Objective":
        """The vectors that the table with `parameters` [P] finds hardest."""
        penalties = raw.penalties(parameters[self.layout])
        x0 = fast.unroll(self.matched, self.channel.solve, penalties).x0
        errors = soft_symbol_errors(x0, self.x, self.qam, SCREENING_SHARPNESS)
        places = screening.hardest(errors)[..., None]
        matched, x = (rows.take_along_dim(places, 1) for rows in (self.matched, self.x))
        return replace(self, matched=matched, x=x)
