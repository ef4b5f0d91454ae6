"""From a caller's arrays to observations and back, with checks and in cache-sized chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import BAD_PRIOR, BAD_RECEIVED, Channel, Observation
from unfolded.link.tracing import tracing

Array = Tensor | np.ndarray

CHUNK_SYMBOLS = 2**16
CHUNK_MATRIX_ENTRIES = 2**20
DEVICE_FACTOR = 16  # Off the CPU, chunks are larger: there only the memory limits them.


def as_complex(name: str, array: Array) -> Tensor:
    """Convert a caller's array to a complex tensor of the same shape.

    Args:
        name: What an error message calls the array.
        array: A tensor or a NumPy array, real or complex.

    Returns:
        A complex128 tensor for input in double precision, and otherwise a complex64 one.
    """
    tensor = _as_tensor(name, array)
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64)).resolve_conj()


def _as_tensor(name: str, array: Array) -> Tensor:
    try:
        return array if isinstance(array, Tensor) else _from_numpy(np.asarray(array))
    except (TypeError, ValueError):
        raise UnfoldedError(f"{name} must be a numeric torch tensor or NumPy array.") from None


def _from_numpy(array: np.ndarray) -> Tensor:
    """Without a copy, where torch can share the array."""
    steps = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    shared = steps and array.flags.writeable and array.flags.aligned and array.dtype.isnative
    return torch.from_numpy(array if shared else array.astype(array.dtype.newbyteorder("=")))


@dataclass(frozen=True)
class Call:
    """The checked arguments of `Detector.forward`.

    Attributes:
        r, h: [..., B, T] and [..., B, U] in one precision. `h` is at unit power if it comes from a
            `channel`.
        n0: float64, [] or [...].
        channel: The caller's factorised channel, if any.
        single: Whether the caller's r has no T axis.
        numpy: Whether the caller's r is a NumPy array.
        prior: LLRs [C, T, U, 2Q], if any.
    """

    r: Tensor
    h: Tensor
    n0: Tensor
    channel: Channel | None
    single: bool
    numpy: bool
    prior: Tensor | None = None

    @staticmethod
    def of(r: Array, h: Array | Channel, n0: Array | float) -> "Call":
        """Check and convert `r`, `h` and `n0`, which are as `Detector.forward` describes them."""
        received = as_complex("r", r)
        channel = h if isinstance(h, Channel) else None
        if isinstance(h, Channel):
            matrices = h.h.reshape(*h.batch_shape, *h.h.shape[1:])
        else:
            matrices = as_complex("h", h)
            matrices = matrices.to(torch.promote_types(matrices.dtype, received.dtype))
        single = _check_shapes(received.shape, matrices.shape)
        if received.device != matrices.device:
            raise UnfoldedError(
                f"r is on {received.device}, h on {matrices.device}. Use one device."
            )
        received = (received[..., None] if single else received).to(matrices.dtype)
        noise = _noise(n0, matrices.shape[:-2])
        return Call(received, matrices, noise, channel, single, not isinstance(r, Tensor))

    def with_prior(self, prior: Array, width: int) -> "Call":
        """Add a-priori LLRs to the call.

        Args:
            prior: Real [..., U, width], or [..., U, T, width] if r has a T axis.
            width: The number of bits in a symbol, 2Q.

        Returns:
            A copy with the `prior` as [C, T, U, width].
        """
        llr = _as_tensor("prior", prior)
        (*batch, _, users), vectors = self.h.shape, self.r.shape[-1]
        shape = [*batch, users, width] if self.single else [*batch, users, vectors, width]
        if list(llr.shape) != shape or llr.is_complex():
            raise UnfoldedError(
                f"prior is {llr.dtype} of shape {list(llr.shape)}. "
                f"Give real LLRs of shape {shape}, "
                "as llr returns them."
            )
        if not tracing() and llr.sum().isnan() and llr.isnan().any():
            raise UnfoldedError(BAD_PRIOR)
        rows = llr.to(self.r.real).reshape(math.prod(batch), users, vectors, width)
        return replace(self, prior=rows.transpose(1, 2))

    def chunked(self, function: Callable[[Observation, slice], Tensor], cost: int = 1) -> Tensor:
        """Apply a function to the call's vectors, in chunks that fit the cache.

        Args:
            function: From a chunk's observation, and the slice of the channels that it covers, to a
                result for each of its vectors.
            cost: The memory that one vector takes, as a multiple of the usual.

        Returns:
            The joined results, [C, T, U, ...].
        """
        (antennas, users), vectors = self.h.shape[-2:], self.r.shape[-1]
        count = math.prod(self.h.shape[:-2])
        rows = self.r.reshape(count, antennas, vectors).mT
        matrices = self.h.reshape(count, antennas, users)
        noise = self.n0.to(rows.device).expand(self.h.shape[:-2]).reshape(count, 1, 1)

        def run(chunk: slice, span: int | None) -> Tensor:
            channel = Channel(matrices[chunk]) if self.channel is None else self.channel[chunk]
            if not (tracing() or torch.view_as_real(rows[chunk]).sum().isfinite()):
                raise UnfoldedError(BAD_RECEIVED)
            pieces = rows[chunk].split(span, dim=1) if span else [rows[chunk]]
            prior = None if self.prior is None else self.prior[chunk]
            seen = (Observation.of(channel, p, noise[chunk], prior=prior) for p in pieces)
            return _join([function(observation, chunk) for observation in seen], 1)

        if tracing():
            return run(slice(None), None)
        factor = 1 if rows.is_cpu else DEVICE_FACTOR
        symbols, entries = factor * CHUNK_SYMBOLS // cost, factor * CHUNK_MATRIX_ENTRIES
        # With a prior, a channel's vectors are detected together.
        span = max(1, min(vectors, symbols // users) if self.prior is None else vectors)
        step = max(1, min(symbols // (span * users), entries // (antennas * users)))
        return _join([run(slice(i, i + step), span) for i in range(0, max(count, 1), step)], 0)

    def shaped(self, result: Tensor) -> Array:
        """Return a `result` [C, T, U, ...] in the layout and the array type of the caller's r."""
        result = result[:, 0] if self.single else result.transpose(1, 2)
        result = result.reshape(*self.h.shape[:-2], *result.shape[1:])
        return result.numpy(force=True) if self.numpy else result


def _join(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _check_shapes(r: torch.Size, h: torch.Size) -> bool:
    """Whether r holds one vector per channel, without a T axis."""
    single = len(r) == len(h) - 1
    if len(h) >= 2 and h[-2] > 0 and h[-1] > 0 and h[:-1] == (r if single else r[:-1]):
        return single
    swapped = len(r) >= 2 and r[:-1] == h
    raise UnfoldedError(
        f"r has shape {list(r)} and h has shape {list(h)}. "
        + ("They look swapped: call detector(r, h). " if swapped else "")
        + "Give h as [..., B, U], and r as [..., B] or [..., B, T] with the same leading axes."
    )


def _noise(n0: Array | float, batch: torch.Size) -> Tensor:
    if isinstance(n0, float) and 0 <= n0 < math.inf:
        return torch.tensor(n0, dtype=torch.float64, device="cpu")
    try:
        device = n0.device if isinstance(n0, Tensor) else "cpu"
        noise = torch.as_tensor(n0, dtype=torch.float64, device=device)
        fits = noise.ndim == 0 or noise.shape == batch
    except (TypeError, ValueError):
        fits = False
    if not (fits and (tracing() or ((noise >= 0) & (noise < math.inf)).all())):
        raise UnfoldedError(
            f"n0 must be finite and not negative: one number, or an array of shape {list(batch)}."
        )
    return noise
