"""Detection and channel estimation in turn, unrolled into a few rounds.

The idea is that of Song, You, Zhang and Studer, "Soft-output joint channel estimation and data
detection using deep unfolding", 2021.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.estimation.estimator import Estimate, Estimator
from unfolded.estimation.tuning import Tuning
from unfolded.link.qam import QAM

PIECE = 48  # Subcarriers that are estimated together.
DOUBTFUL = 0.8  # Below this trust, the decisions that feed the next round are softened too.

# From an estimate and a prior or None to LLRs less that prior. Both are [P, F, T, U, 2Q].
Detect = Callable[[Estimate, Tensor | None], Tensor]


class Pilots(NamedTuple):
    """What is known of a resource grid before anything is received."""

    known: Tensor  # Where a user sends a pilot, or nothing: bool [F, T, U]
    values: Tensor  # What it sends there: [F, T, U]
    subcarriers: Sequence[int]  # Their positions in the FFT.


class Received(NamedTuple):
    """P grids with the same pilots. Views will do, since only a piece is copied at a time."""

    r: Tensor  # [P, F, T, B]
    h: Tensor  # The estimate to start from: [P, F, T or 1, U, B]
    errors: Tensor  # The variance of its error: [P, F or 1, U]
    n0: Tensor  # [P]
    prior: Tensor | None = None  # A decoder's LLRs: [P, F, T, U, 2Q]
    weights: Tensor | None = None  # What makes the antennas' noise equal, if it is not: [P, B]


def detect_in_rounds(
    detect: Detect, received: Received, pilots: Pilots, qam: QAM, tunings: Sequence[Tuning]
) -> Tensor:
    """The LLRs [P, F, T, U, 2Q] after one round less than there are `tunings`."""
    found = []
    for piece, new in _pieces(len(pilots.subcarriers)):
        *_, llr = each_round(
            detect, _cut(received, piece), _cut_pilots(pilots, piece), qam, tunings
        )
        found.append(llr[:, new])
    return torch.cat(found, 1)


def each_round(
    detect: Detect, received: Received, pilots: Pilots, qam: QAM, tunings: Sequence[Tuning]
) -> Iterator[Tensor]:
    """The LLRs of one piece: first from the pilots and the prior alone, and then after each round.

    Gradients reach the detector through each round's own LLRs, but not through the estimates.
    """
    r, h, errors, n0 = (x.detach() for x in received[:4])
    first, prior = pilots.subcarriers[0], received.prior
    positions = tuple(position - first for position in pilots.subcarriers)
    estimator = Estimator(r, h, errors.mean(1), n0, positions)
    energy = torch.as_tensor(qam.energy).to(n0)

    known, pilot_values = pilots.known.contiguous(), pilots.values.to(r).contiguous()

    def moments(llr: Tensor) -> tuple[Tensor, Tensor]:
        posterior = llr if prior is None else llr + prior
        mean, variance = qam.moments(posterior.detach().contiguous())
        mean = torch.where(known, pilot_values, mean * energy.rsqrt())
        return mean, (variance[..., 0] + variance[..., 1]) * (~known / energy)

    if prior is None:
        mean = pilot_values.expand(len(r), -1, -1, -1)
        variance = (~known).to(n0).expand_as(mean)
    else:
        mean, variance = moments(torch.zeros_like(prior))
    for tuning in tunings:
        llr = detect(estimator.update(mean, variance, tuning), prior)
        mean, variance = moments(tuning.temper * llr)
        undetected = (mean.real * ~known).abs().sum((1, 2)) == 0
        trust = estimator.trust(mean, undetected, tuning)
        yield llr * trust[..., None, None]
        if (doubtful := trust < DOUBTFUL).any():
            softening = tuning.temper * torch.where(doubtful, trust, 1)
            mean, variance = moments(llr * softening[..., None, None])


def _pieces(width: int) -> Iterator[tuple[slice, slice]]:
    """Each piece's subcarriers, and which of them are new. The last reaches back to be full."""
    for start in range(0, width, PIECE):
        first = max(min(start, width - PIECE), 0)
        yield slice(first, first + PIECE), slice(start - first, None)


def _cut(received: Received, piece: slice) -> Received:
    r, h, errors, n0, prior, weights = received
    r, h = r[:, piece], h[:, piece]
    if weights is not None:
        r, h = r * weights[:, None, None], h * weights[:, None, None, None]
    errors = errors[:, piece] if errors.shape[1] > 1 else errors
    return Received(r, h, errors, n0, None if prior is None else prior[:, piece])


def _cut_pilots(pilots: Pilots, piece: slice) -> Pilots:
    return Pilots(pilots.known[piece], pilots.values[piece], pilots.subcarriers[piece])
