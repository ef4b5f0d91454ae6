"""Calls the C library through ctypes, which releases the GIL."""

import ctypes
import importlib.util
import math
import os
import threading
from ctypes import c_float, c_int, c_int64, c_size_t, c_ssize_t, c_void_p
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice, warn
from unfolded.link.channel import BAD_CHANNEL, BAD_RECEIVED, Channel
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.tracing import tracked
from unfolded.system import MAX_ANTENNAS

PS_ADMM, ADAPTIVE = 1, 2
FAULTS = {1: "n0 must be finite and not negative.", 2: BAD_CHANNEL, 3: BAD_RECEIVED}
WORK_PER_THREAD = 2**17  # Complex products. With fewer, waking a thread does not pay.
CLAIMS_PER_THREAD = 16
LANES = {"auto": 0, "avx512": 16, "avx2": 8, "portable": 4}


@dataclass(frozen=True)
class Program:
    """A table in the form that the library runs: `unfolded_model` in c/unfolded.h.

    Attributes:
        values: float32 [N], or [C, T, N] if each vector has its own.
        user_planes: Q of each user as uint8 [U] or [C, U], if they differ.
    """

    kind: int
    layers: int
    planes: int
    values: Tensor
    normalize_matrix: bool = True
    branches: int = 1
    user_planes: Tensor | None = None
    tolerance: float = 0.0

    def for_users(self, qam: QAM) -> "Program":
        """The program for another constellation."""
        planes = None
        if isinstance(qam, MixedQAM):
            planes = (qam.orders.cpu().float().log2() / 2).round().to(torch.uint8)
        return replace(self, planes=qam.planes, user_planes=planes)


class _Model(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("kind", "layers", "planes", "normalize_matrix", "branches")),
        ("values", c_void_p),
        ("tolerance", c_float),
        ("lanes", c_int),
    )


class _Matrix(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("row", c_ssize_t), ("column", c_ssize_t))


class _Batch(ctypes.Structure):
    """`batch` in batch.c."""

    _fields_ = (
        ("model", _Model),
        *((name, c_int) for name in ("antennas", "users", "axes", "threads")),
        *((name, ctypes.POINTER(c_int64)) for name in ("shape", "h_strides", "r_strides")),
        *((name, _Matrix) for name in ("h", "r")),
        *((name, c_int64) for name in ("channels", "vectors", "span")),
        *((name, c_void_p) for name in ("n0", "planes")),
        *((name, c_int64) for name in ("n0_stride", "planes_stride", "values_stride")),
        *((name, c_void_p) for name in ("eigenvalues", "eigenvectors", "estimates", "llrs")),
        ("workspaces", c_void_p),
        *((name, c_int64) for name in ("workspace_size", "tasks_per_claim")),
        *((name, c_int64) for name in ("next_task", "next_workspace", "status")),
    )


@cache
def _library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("unfolded.kernel._library")
    try:
        if not (spec and spec.origin):
            raise OSError("it was not built")
        library = ctypes.CDLL(spec.origin)
    except OSError as error:
        warn(
            f"The compiled kernel is not available ({error}), so detection runs on the slower "
            "torch path. Install GCC or Clang, and then install unfolded again."
        )
        return None
    library.unfolded_workspace_size.restype = c_size_t
    library.unfolded_instruction_set.restype = ctypes.c_char_p
    return library


def _wanted() -> str:
    wanted = os.environ.get("UNFOLDED_KERNEL") or "auto"
    check_choice("UNFOLDED_KERNEL", wanted, (*LANES, "torch"))
    return wanted


def instruction_set() -> str:
    """The best of avx512, avx2, portable and torch that the CPU and UNFOLDED_KERNEL allow."""
    if (wanted := _wanted()) == "torch" or (library := _library()) is None:
        return "torch"
    return library.unfolded_instruction_set(LANES[wanted]).decode()


def accepts(r: Tensor, h: Tensor, *others: Tensor) -> bool:
    """Whether these are complex64 on the CPU, and need neither a gradient nor a trace."""
    return (
        not tracked(r, h, *others)
        and all(type(t) is Tensor and t.dtype == torch.complex64 and t.is_cpu for t in (r, h))
        and max(h.shape[-2:]) <= MAX_ANTENNAS
        and instruction_set() != "torch"
    )


def run(
    program: Program, r: Tensor, h: Tensor, n0: Tensor, soft: bool, channel: Channel | None = None
) -> Tensor:
    """Estimates [C, T, U] or LLRs [C, T, U, 2Q], where C counts the leading axes' entries.

    Args:
        r, h: [..., B, T] and [..., B, U], with any strides.
        n0: One value, or C.
        channel: The `Channel` that h belongs to, if any. PS-ADMM then uses its spectrum.
    """
    library = _library()
    assert library is not None
    r, h = (t.resolve_conj().resolve_neg() for t in (r, h))
    (*batch, antennas, users), vectors = h.shape, r.shape[-1]
    channels = math.prod(batch)
    if soft:
        result = r.new_empty(channels, vectors, users, 2 * program.planes, dtype=torch.float32)
    else:
        result = r.new_empty(channels, vectors, users)
    if not result.numel():
        return result

    values, noise = program.values.contiguous(), n0.to("cpu", torch.float64).contiguous()
    planes = None if program.user_planes is None else program.user_planes.contiguous()
    known: list[Tensor | None] = [None, None]
    if program.kind == PS_ADMM and channel is not None:  # It is there to be used again.
        known = [tensor.contiguous() for tensor in channel.spectrum[:2]]
    model = _Model(
        *(program.kind, program.layers, program.planes, program.normalize_matrix),
        *(program.branches, values.data_ptr(), program.tolerance, LANES[_wanted()]),
    )
    layers = program.layers * program.branches * users
    work = channels * users * (users * antennas + vectors * (antennas + layers))
    threads = max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))
    parts = min(math.ceil(threads / channels), math.ceil(vectors / 24))
    size = library.unfolded_workspace_size(ctypes.byref(model), antennas, users)
    workspaces = r.new_empty(threads * size, dtype=torch.uint8)
    axes = c_int64 * len(batch)
    job = _Batch(
        *(model, antennas, users, len(batch), threads),
        *(axes(*batch), axes(*h.stride()[:-2]), axes(*r.stride()[:-2])),
        *(_Matrix(t.data_ptr(), *t.stride()[-2:]) for t in (h, r)),
        *(channels, vectors, math.ceil(vectors / parts), noise.data_ptr(), _address(planes)),
        n0_stride=int(noise.numel() > 1),
        planes_stride=users if planes is not None and planes.numel() > users else 0,
        values_stride=values.shape[-1] if values.ndim > 1 else 0,
        eigenvalues=_address(known[0]),
        eigenvectors=_address(known[1]),
        workspaces=workspaces.data_ptr(),
        workspace_size=size,
        tasks_per_claim=max(1, channels * parts // (threads * CLAIMS_PER_THREAD)),
        **{"llrs" if soft else "estimates": result.data_ptr()},
    )
    _work(library, job)
    if job.status:
        raise UnfoldedError(FAULTS[job.status])
    return result


def _has_openmp(library: ctypes.CDLL) -> bool:
    return hasattr(library, "unfolded_work_in_parallel")


def _work(library: ctypes.CDLL, job: _Batch) -> None:
    pointer = ctypes.byref(job)
    if _has_openmp(library):
        library.unfolded_work_in_parallel(pointer)
        return
    helpers = [
        threading.Thread(target=library.unfolded_work, args=(pointer,))
        for _ in range(job.threads - 1)
    ]
    for helper in helpers:
        helper.start()
    try:
        library.unfolded_work(pointer)
    finally:
        for helper in helpers:
            helper.join()


def _address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()
