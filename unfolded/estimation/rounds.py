"""Detection and channel estimation in turn, as in Song, You, Zhang and Studer (2021)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded.estimation.estimator import ChannelEstimator, Estimate, Received
from unfolded.estimation.tuning import Tuning
from unfolded.link.devices import constant
from unfolded.link.qam import QAM

PIECE = 48  # The most subcarriers that are estimated together.
ENTRIES = 2**22  # Of H, in the pieces that are at work together.

# From an estimate and a prior or None to LLRs less that prior. Both are [P, F, T, U, 2Q].
Detect = Callable[[Estimate, Tensor | None], Tensor]


class Pilots(NamedTuple):
    """What is known of a resource grid before anything is received."""

    known: Tensor  # Where a user sends a pilot, or nothing: bool [F, T, U]
    values: Tensor  # What it sends there: [F, T, U]
    subcarriers: Sequence[int]  # Their positions in the FFT.
    bundle: int | None = None  # So many of them share a precoder, if not all.


def detect_in_rounds(
    detect: Detect, received: Received, pilots: Pilots, qam: QAM, tunings: Sequence[Tuning]
) -> Tensor:
    """Estimate the channel and detect, in turn.

    Args:
        detect: The detector.
        received: G whole grids, of F subcarriers and T OFDM symbols.
        pilots: The pilots of a grid.
        qam: The constellation.
        tunings: The factors for the estimate from the pilots, and then for each round.

    Returns:
        The extrinsic LLRs of the last detection, [G, F, T, U, 2Q].
    """
    grids, width, length, antennas = received.r.shape
    users = received.h.shape[3]
    found = received.n0.new_empty(grids, width, length, users, 2 * qam.planes)
    whole = *received, pilots.known[None], pilots.values[None].to(received.r)
    for pieces, new, positions in _batches(pilots, ENTRIES // (length * users * antennas)):
        r, h, errors, n0, prior, known, values = (_cut(x, pieces, grids, width) for x in whole)
        detached = Received(r.detach(), h.detach(), errors.detach(), n0.detach()[:, 0])
        estimator = ChannelEstimator(detached, values, positions, grids)
        llr = found.new_zeros(*known.shape, 2 * qam.planes)
        for tuning, last in zip(tunings, [tunings[0], *tunings], strict=False):
            posterior = last.temper * llr + (0 if prior is None else prior)
            mean, variance = qam.moments(posterior.detach().contiguous())
            energy = constant(qam.energy, variance)
            mean = torch.where(known, values, mean * energy.rsqrt())
            variance = (variance[..., 0] + variance[..., 1]) * (~known / energy)
            llr = detect(estimator.update(mean, variance, tuning), prior)
        found[:, pieces[new]] = llr.unflatten(0, (-1, grids)).transpose(0, 1)[:, new]
    return found


def _batches(pilots: Pilots, most: int) -> Iterator[tuple[Tensor, Tensor, tuple[int, ...]]]:
    """The subcarriers [N, F] of pieces that are alike, which of them are new, and their positions.

    No piece reaches across a bundle's edge. A bundle's last piece reaches back to be full.
    """
    width = len(pilots.subcarriers)
    alike: dict[tuple[int, ...], list[list[int]]] = {}
    for edge in range(0, width, pilots.bundle or width):
        end = min(edge + (pilots.bundle or width), width)
        for start in range(edge, end, PIECE):
            piece = range(max(min(start, end - PIECE), edge), min(start + PIECE, end))
            positions = tuple(pilots.subcarriers[i] - pilots.subcarriers[piece[0]] for i in piece)
            alike.setdefault(positions, []).append([start, *piece])
    for positions, rows in alike.items():
        for batch in torch.tensor(rows).to(pilots.known.device).split(most // PIECE or 1):
            yield batch[:, 1:], batch[:, 1:] >= batch[:, :1], positions


def _cut(x: Any, pieces: Tensor, grids: int, width: int) -> Any:
    """From [G or 1, F or 1, ...] to [P, F, ...], where P counts the grids of each piece in turn."""
    if x is None:
        return None
    x = x if x.ndim > 1 else x[:, None]
    return x.expand(grids, width, *x.shape[2:])[:, pieces].transpose(0, 1).flatten(0, 1)
