"""Cuts a resource grid into blocks of resource elements that share a factorisation."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from unfolded.link.tracing import tracked

# For each length of a run along an axis, where those runs start. None stands for every position.
Runs = Mapping[int, list[int] | None]


def runs(tensors: Sequence[Tensor], axis: int, length: int | None) -> Runs:
    """Runs of a given `length`, or else those over which all `tensors` repeat."""
    size = tensors[0].shape[axis]
    if length is not None:
        edges = [*range(0, size, length), size]
    elif tracked(*tensors) or not tensors[0].numel():
        return {1: None}  # Each element has a gradient of its own.
    else:
        repeats = torch.ones(size - 1, dtype=torch.bool, device=tensors[0].device)
        corner = tensors[0][(slice(1),) * (tensors[0].ndim - 2)]  # It rules most repeats out.
        for tensor in (corner, *tensors):
            if repeats.any():
                repeats &= _repeats(tensor, axis)
        edges = [0, *(1 + (~repeats).nonzero()[:, 0]).tolist(), size]
    found: dict[int, list[int]] = {}
    for start, stop in pairwise(edges):
        found.setdefault(stop - start, []).append(start)
    return {1: None} if set(found) == {1} else found


def centres(tensor: Tensor, axis: int, length: int, starts: list[int] | None) -> Tensor:
    """The middle element of each run."""
    if starts is None or tensor.shape[axis] == 1:
        return tensor
    return tensor.index_select(axis, torch.tensor(starts, device=tensor.device) + length // 2)


def members(length: int, starts: list[int] | None, size: int, device: torch.device) -> Tensor:
    """The positions in each run: [runs, length]."""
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
    if torch.equal(
        before := tensor.narrow(axis, 0, size - 1), after := tensor.narrow(axis, 1, size - 1)
    ):
        return True
    return (before == after).flatten(0, -3).all(0).all(-3 - axis)
