"""Cuts a resource grid into blocks of resource elements that share a factorisation."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from unfolded.link.qam import power
from unfolded.link.tracing import tracing, tracked

# Along each axis, the ends of a block may differ from its middle by this share of the noise.
FLATNESS = 0.03
NOISE_FLATNESS = 0.1

# The length of some runs, where they start, and their channel and noise. None is every position.
Runs = tuple[int, list[int] | None, Tensor, Tensor]


def runs(h: Tensor, noise: Tensor, axis: int, length: int | None) -> Iterator[Runs]:
    """Cut one axis of the grid into runs of elements that can share a factorisation.

    Args:
        h: [batch, receivers, B, streams, symbols, subcarriers].
        noise: The noise variance, with the axes of h except the streams.
        axis: -2 for the symbols, or -1 for the subcarriers.
        length: The length of a run wherever the channel is flat. With None, a run lasts as long as
            the channel repeats exactly.

    Returns:
        For each length of run, one `Runs`.
    """
    size, excess = h.shape[axis], None
    if tracing() or not h.numel() or (length is None and tracked(h, noise)):
        edges = list(range(size + 1))  # Each element has a gradient of its own.
    elif length is None:
        edges = _edges_of_repeats(h, noise, axis)
    else:
        edges, excess = _edges_of_flats(h, noise, axis, length)
    found: dict[int, list[int]] = {}
    for start, stop in pairwise(edges):
        found.setdefault(stop - start, []).append(start)
    if set(found) == {1}:
        yield 1, None, h, noise
        return
    for run, starts in found.items():
        middles = [start + run // 2 for start in starts]
        run_noise = _select(noise, axis, middles)
        if excess is not None and length and run > 1:
            run_noise = run_noise + _select(excess, axis, [start // length for start in starts])
        yield run, starts, _select(h, axis, middles), run_noise


def _edges_of_repeats(h: Tensor, noise: Tensor, axis: int) -> list[int]:
    repeats = torch.ones(h.shape[axis] - 1, dtype=torch.bool, device=h.device)
    corner = h[(slice(1),) * (h.ndim - 2)]  # It rules most repeats out.
    for tensor in (corner, h, noise):
        if repeats.any():
            repeats &= _repeats(tensor, axis)
    return [0, *(1 + (~repeats).nonzero()[:, 0]).tolist(), h.shape[axis]]


def _edges_of_flats(h: Tensor, noise: Tensor, axis: int, length: int) -> tuple[list[int], Tensor]:
    """The edges, and the noise that each block gains. One that is not flat falls into elements."""
    blocks = list(pairwise([*range(0, h.shape[axis], length), h.shape[axis]]))
    middles, *ends = zip(*[((a + b) // 2, a, b - 1) for a, b in blocks], strict=True)
    channel, level = (_select(x, axis, list(middles)) for x in (h, noise))
    gaps, steady = [], torch.ones_like(level, dtype=torch.bool)
    for end in map(list, ends):
        # What differs lies along the users' own channels, so it fills U dimensions and not B.
        weighed = power(_select(h, axis, end) - channel).mean(3) / level.clamp(min=1e-30)
        gaps.append(weighed.sum(2, keepdim=True))
        steady &= (_select(noise, axis, end) - level).abs() <= NOISE_FLATNESS * level
    gap = torch.maximum(*gaps)
    flat = ((gap <= FLATNESS) & steady).movedim(axis, 0).flatten(1).all(1).tolist()
    edges = [0]
    for (start, stop), whole in zip(blocks, flat, strict=True):
        edges += [stop] if whole else range(start + 1, stop + 1)
    return edges, level * gap / 3  # The mean square of a difference that grows evenly.


def _select(tensor: Tensor, axis: int, places: list[int]) -> Tensor:
    if tensor.shape[axis] == 1 or len(places) == 1:
        return tensor.narrow(axis, places[0] % tensor.shape[axis], 1)
    return tensor.index_select(axis, torch.tensor(places, device=tensor.device))


def members(length: int, starts: list[int] | None, size: int, device: torch.device) -> Tensor:
    """List the positions in some runs.

    Args:
        length: The length of each run.
        starts: Their first positions, or None for every position.
        size: The length of the axis.
        device: Where the result is put.

    Returns:
        [runs, length].
    """
    first = (
        torch.arange(size, device=device) if starts is None else torch.tensor(starts, device=device)
    )
    return first[:, None] + torch.arange(length, device=device)


def _repeats(tensor: Tensor, axis: int) -> Tensor | bool:
    """Whether each position along one of the last two axes equals the next, everywhere."""
    size = tensor.shape[axis]
    if size == 1 or tensor.stride(axis) == 0:
        return True
    if tensor.dtype == torch.complex64:
        tensor = tensor.resolve_conj().view(torch.int64)  # Integers compare several times faster.
    before, after = tensor.narrow(axis, 0, size - 1), tensor.narrow(axis, 1, size - 1)
    if torch.equal(before, after):
        return True
    return (before == after).flatten(0, -3).all(0).all(-3 - axis)
