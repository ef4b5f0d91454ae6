"""From a caller's arrays to observations and back, with checks and in cache-sized chunks."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation

Array = Tensor | np.ndarray
SizeCheck = Callable[[int, int], None]

CHUNK_SYMBOLS = 2**16
CHUNK_MATRIX_ENTRIES = 2**20


def as_complex(name: str, array: Array) -> Tensor:
    """A complex128 tensor for double-precision input, else a complex64 one."""
    try:
        tensor = array if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
    except (TypeError, ValueError):
        raise UnfoldedError(f"{name} must be a numeric torch tensor or NumPy array.") from None
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64)).resolve_conj()


def apply(
    function: Callable[[Observation], Tensor],
    check: SizeCheck,
    r: Array,
    h: Array | Channel,
    n0: Array | float,
) -> Array:
    """Run `function`, which gives [C, T, U, ...], on arrays laid out as in `Detector.forward`."""
    received = as_complex("r", r)
    matrices = h.h if isinstance(h, Channel) else as_complex("h", h)
    batch = h.batch_shape if isinstance(h, Channel) else matrices.shape[:-2]
    single = _check_shapes(received.shape, batch + matrices.shape[-2:])
    antennas, users = matrices.shape[-2:]
    check(antennas, users)
    if received.device != matrices.device:
        raise UnfoldedError(f"r is on {received.device}, h on {matrices.device}. Use one device.")
    if not isinstance(h, Channel):
        matrices = matrices.to(torch.promote_types(matrices.dtype, received.dtype))
    count, vectors = math.prod(batch), 1 if single else received.shape[-1]
    rows = received.to(matrices.dtype).reshape(count, antennas, vectors).mT
    if not torch.view_as_real(rows).sum().isfinite():
        raise UnfoldedError("r holds NaN or infinity. Remove or repair those vectors.")
    noise = _noise(n0, batch, rows)
    matrices = matrices.reshape(count, antennas, users)

    span = max(1, min(vectors, CHUNK_SYMBOLS // users))
    step = max(1, min(CHUNK_SYMBOLS // (span * users), CHUNK_MATRIX_ENTRIES // (antennas * users)))
    if rows.device.type != "cpu":
        step, span = max(count, 1), max(vectors, 1)
    parts = []
    for start in range(0, max(count, 1), step):
        chunk = slice(start, start + step)
        channel = h[chunk] if isinstance(h, Channel) else Channel(matrices[chunk])
        pieces = rows[chunk].split(span, dim=1)
        parts.append(_join([function(Observation.of(channel, p, noise[chunk])) for p in pieces], 1))
    result = _join(parts, 0).transpose(1, 2)
    result = result.reshape(*batch, users, *(() if single else (vectors,)), *result.shape[3:])
    return result if isinstance(r, Tensor) else result.numpy(force=True)


def _join(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _check_shapes(r: torch.Size, h: torch.Size) -> bool:
    """Whether r holds one vector per channel, without a T axis."""
    if len(h) >= 2 and 0 not in h[-2:] and h[:-1] in (r, r[:-1]):
        return r == h[:-1]
    swapped = len(r) >= 2 and r[:-1] == h
    raise UnfoldedError(
        f"r has shape {list(r)} and h has shape {list(h)}. "
        + ("They look swapped: call detector(r, h). " if swapped else "")
        + "Give h as [..., B, U], and r as [..., B] or [..., B, T] with the same leading axes."
    )


def _noise(n0: Array | float, batch: torch.Size, like: Tensor) -> Tensor:
    noise = torch.as_tensor(n0, dtype=like.real.dtype, device=like.device)
    if noise.shape not in ((), batch) or not ((noise >= 0) & noise.isfinite()).all():
        raise UnfoldedError(
            f"n0 must be finite and not negative: one number, or an array of shape {list(batch)}."
        )
    return noise.expand(batch).reshape(-1, 1, 1)
