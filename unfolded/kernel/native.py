"""Calls the C library through ctypes, which releases the GIL."""

import ctypes
import importlib.util
import math
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice, warn
from unfolded.kernel import structures
from unfolded.link.channel import BAD_CHANNEL, BAD_PRIOR, BAD_RECEIVED, Channel, Observation
from unfolded.link.qam import QAM, MixedQAM
from unfolded.link.tracing import tracked
from unfolded.system import MAX_ANTENNAS

PS_ADMM, ADAPTIVE, SEARCH, MMSE = 1, 2, 3, 4
POOLING = {None: 0, True: 1, False: 2}
FAULTS = {1: "n0 must be finite and not negative.", 2: BAD_CHANNEL, 3: BAD_RECEIVED, 4: BAD_PRIOR}
WORK_PER_THREAD = 2**17  # Complex products. With fewer, waking a thread does not pay.
TASKS_PER_THREAD = 8
SMALL_USERS, SMALL_ENTRIES = 16, 1024  # Of an H for which PS-ADMM needs no spectrum.
LANES = {"auto": 0, "avx512": 16, "avx2": 8, "portable": 4}
REMEDIES = {"win32": "Run pip install ziglang", "darwin": "Run xcode-select --install"}
WIDEST = max(LANES.values())


class Program(NamedTuple):
    """A table in the form that the library runs: `unfolded_model` in c/unfolded.h.

    Attributes:
        values: float32 [N], or [C, T, N] if each vector has its own. The search and MMSE have none.
        user_planes: Q of each user as uint8 [U] or [C, U], if they differ.
        pool_priors: Whether a channel's vectors share a filter under priors. None is the table's.
        wide_start: For the search alone. A table has its own.
    """

    kind: int
    layers: int = 0
    planes: int = 1
    values: Tensor | None = None
    normalize_matrix: bool = True
    branches: int = 1
    user_planes: Tensor | None = None
    tolerance: float = 0.0
    paths: int = 0
    pool_priors: bool | None = None
    wide_start: bool = False

    def for_users(self, qam: QAM) -> "Program":
        """The program for another constellation."""
        planes = None
        if isinstance(qam, MixedQAM):
            planes = (qam.orders.cpu().float().log2() / 2).round().to(torch.uint8)
        return self._replace(planes=qam.planes, user_planes=planes)


class Problem(NamedTuple):
    """What the kernel detects.

    Attributes:
        r, h: [..., B, T] and [..., B, U], with any strides.
        n0: One value, or one for each channel. None if a channel's vectors differ in it.
        prior: LLRs [C, T, U, 2Q], where C counts the entries of the leading axes.
        channel: The `Channel` that h belongs to, if any. PS-ADMM may then use its spectrum.
    """

    r: Tensor
    h: Tensor
    n0: Tensor | None
    prior: Tensor | None = None
    channel: Channel | None = None

    @staticmethod
    def of(observation: Observation, uses_noise: bool = True) -> "Problem":
        n0, channel = observation.n0, observation.channel
        noise = None if uses_noise and n0.shape[1] > 1 else n0[:, :1]
        return Problem(observation.r.mT, channel.h, noise, observation.prior, channel)


@cache
def library() -> ctypes.CDLL | None:
    """The compiled kernel, or None with a warning."""
    spec = importlib.util.find_spec("unfolded.kernel._library")
    try:
        if not (spec and spec.origin):
            raise OSError("it was not built")
        loaded = ctypes.CDLL(spec.origin)
    except OSError as error:
        warn(
            f"The compiled kernel is not available ({error}), so detection runs on the slower "
            f"torch path. {REMEDIES.get(sys.platform, 'Install GCC or Clang')}, and then install "
            "unfolded again."
        )
        return None
    loaded.unfolded_batch_size.restype = ctypes.c_size_t
    loaded.unfolded_instruction_set.restype = ctypes.c_char_p
    return loaded


def _wanted() -> str:
    wanted = os.environ.get("UNFOLDED_KERNEL") or "auto"
    check_choice("UNFOLDED_KERNEL", wanted, (*LANES, "torch"))
    return wanted


def instruction_set() -> str:
    """The best of avx512, avx2, portable and torch that the CPU and UNFOLDED_KERNEL allow."""
    if (wanted := _wanted()) == "torch" or (loaded := library()) is None:
        return "torch"
    return loaded.unfolded_instruction_set(LANES[wanted]).decode()


def attempt(
    program: Callable[[], Program | None], problem: Problem, soft: bool, *sources: Tensor | None
) -> Tensor | None:
    """The kernel's result, or None where torch must do the work. This alone makes that choice.

    The kernel takes complex64 on the CPU, if nothing needs a gradient or a trace: neither the
    problem, nor the `sources` of the program's values.
    """
    r, h, n0, prior, channel = problem
    if n0 is None or tracked(*(t for t in (r, h, n0, prior, *sources) if t is not None)):
        return None
    plain = all(type(t) is Tensor and t.dtype == torch.complex64 and t.is_cpu for t in (r, h))
    if not plain or max(h.shape[-2:]) > MAX_ANTENNAS or instruction_set() == "torch":
        return None
    if (found := program()) is None:
        return None
    if channel is not None and not found.normalize_matrix:  # Such a table is for the original H.
        scale = channel.scale
        problem = Problem(r * scale, h * scale, n0 * scale.double() ** 2, prior, channel)
    return run(found, problem, soft)


def run(program: Program, problem: Problem, soft: bool) -> Tensor:
    """Estimates [C, T, U] or LLRs [C, T, U, 2Q]."""
    loaded = library()
    assert loaded is not None and problem.n0 is not None
    r, h = (t.resolve_conj().resolve_neg() for t in (problem.r, problem.h))
    (*batch, antennas, users), vectors = h.shape, r.shape[-1]
    channels = math.prod(batch)
    if soft:
        result = r.new_empty(channels, vectors, users, 2 * program.planes, dtype=torch.float32)
    else:
        result = r.new_empty(channels, vectors, users)
    if not result.numel():
        return result

    # These names keep their tensors alive while the library runs.
    values, prior = _dense(program.values, torch.float32), _dense(problem.prior, torch.float32)
    noise, planes = _dense(problem.n0, torch.float64), _dense(program.user_planes, torch.uint8)
    eigenvalues = eigenvectors = None
    if problem.channel is not None and _wants_spectrum(program, antennas, users):
        eigenvalues = _dense(problem.channel.spectrum.values, torch.float32)
        eigenvectors = _dense(problem.channel.spectrum.analysis, torch.complex64)
    *outer, (length, h_stride, r_stride) = _merged_axes(batch, h.stride(), r.stride())
    job = structures.Job(
        model=structures.CModel(
            *(program.kind, program.layers, program.planes, program.normalize_matrix),
            *(program.branches, _address(values), program.tolerance, LANES[_wanted()]),
        ),
        batch=structures.CBatch(
            *(length, vectors, antennas, users),
            h=structures.Samples(_address(h), h_stride, *h.stride()[-2:]),
            r=structures.Samples(_address(r), r_stride, *r.stride()[-2:]),
            n0=_address(noise),
            n0_stride=int(problem.n0.numel() > 1),
            planes=_address(planes),
            planes_stride=users if planes is not None and planes.numel() > users else 0,
            paths=program.paths,
            pool_priors=POOLING[program.pool_priors],
            wide_start=program.wide_start,
            priors=_address(prior),
            **{"llrs" if soft else "estimates": _address(result)},
        ),
        axes=len(outer),
        rows=channels // length,
        values_stride=values.shape[-1] if values is not None and values.ndim > 1 else 0,
        eigenvalues=_address(eigenvalues),
        eigenvectors=_address(eigenvectors),
    )
    if outer:
        arrays = [(ctypes.c_int64 * len(outer))(*column) for column in zip(*outer, strict=True)]
        job.shape, job.h_strides, job.r_strides = arrays
    _divide(job, program)
    job.workspace_size = loaded.unfolded_batch_size(
        ctypes.byref(job.model), ctypes.byref(job.batch)
    )
    workspaces = r.new_empty(job.threads * job.workspace_size, dtype=torch.uint8)
    job.workspaces = _address(workspaces)
    _work(loaded, job)
    if job.status:
        raise UnfoldedError(FAULTS[job.status])
    return result


def _wants_spectrum(program: Program, antennas: int, users: int) -> bool:
    """Whether a `Channel`'s spectrum, which is kept for later calls, saves PS-ADMM any time.

    With one table, a small system is as fast from H alone, with a channel in each lane.
    """
    one_table = program.values is not None and program.values.ndim == 1
    small = users <= SMALL_USERS and antennas * users <= SMALL_ENTRIES
    return program.kind == PS_ADMM and not (one_table and small)


def _merged_axes(
    sizes: list[int], h_strides: tuple[int, ...], r_strides: tuple[int, ...]
) -> list[tuple[int, int, int]]:
    """The size and both strides of each leading axis. Axes that run on into each other are one."""
    axes: list[tuple[int, int, int]] = []
    for size, h, r in zip(sizes, h_strides, r_strides, strict=False):
        if axes and axes[-1][1:] == (size * h, size * r):
            axes[-1] = axes[-1][0] * size, h, r
        elif size > 1:
            axes.append((size, h, r))
    return axes or [(1, 0, 0)]


def _divide(job: structures.Job, program: Program) -> None:
    """Choose the threads, and cut the work into tasks that keep the lanes full."""
    batch = job.batch
    channels, users = job.rows * batch.channels, batch.users
    products = (program.layers * program.branches + program.paths) * max(users, WIDEST)
    work = channels * users * (users * batch.antennas + batch.vectors * (batch.antennas + products))
    job.threads = max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))
    job.run, job.span = batch.channels, batch.vectors
    if job.threads > 1 and channels < job.threads and not batch.priors:
        job.run, job.span = 1, WIDEST * math.ceil(batch.vectors / (WIDEST * job.threads))
    elif job.threads > 1:
        per_thread = math.ceil(channels / job.threads)
        job.run = min(per_thread, WIDEST * math.ceil(per_thread / (WIDEST * TASKS_PER_THREAD)))


def _has_openmp(library: ctypes.CDLL) -> bool:
    return hasattr(library, "unfolded_work_in_parallel")


def _work(library: ctypes.CDLL, job: structures.Job) -> None:
    pointer = ctypes.byref(job)
    if job.threads == 1:
        library.unfolded_work(pointer)
        return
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


def _dense(tensor: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    return None if tensor is None else tensor.to("cpu", dtype).contiguous()


def _address(tensor: Tensor | None) -> int | None:
    if tensor is not None and not tensor.is_cpu:
        raise UnfoldedError(f"The kernel was given data on {tensor.device}. Move it to the CPU.")
    return None if tensor is None else tensor.data_ptr()
