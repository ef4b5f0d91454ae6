"""Calls trials/trials.h, which scores many PS-ADMM tables on the same vectors."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum

import torch
from torch import Tensor

from unfolded.kernel import native, structures
from unfolded.link.channel import Observation
from unfolded.link.tracing import tracked

SIGNALS = 8  # As in trials.h.
WORK_PER_THREAD = 2**23  # Complex products. With fewer, starting a thread does not pay.


class Score(IntEnum):
    """What is measured of one table on one vector."""

    BIT_ERRORS = 0
    SOFT_ERRORS = 1  # A smooth symbol error rate.
    NATS = 2  # The cross-entropy of the bits under their LLRs, summed.


def applies(observation: Observation, *sources: Tensor) -> bool:
    """Whether the kernel takes this observation, with values that are made from the `sources`."""
    r = observation.r
    plain = type(r) is Tensor and r.dtype == torch.complex64 and r.is_cpu
    followed = tracked(r, observation.channel.h, observation.n0, *sources)
    return plain and not followed and native.instruction_set() != "torch"


def scores(
    observation: Observation,
    values: Tensor,
    shape: tuple[int, int],
    score: Score,
    sharpness: float,
    tolerance: float,
) -> Tensor:
    """The scores [C, T, K] of K tables on each vector.

    Args:
        observation: T vectors on each of C channels, with their sent symbols.
        values: [numbers, C, T, K], where C and T may be 1: each layer's ρ and gains, and for
            `Score.NATS` then the demapper's coefficients.
        shape: The layers and Q.
        score: What to measure.
        sharpness: The slope of the sigmoid in `Score.SOFT_ERRORS`.
        tolerance: If above zero, an estimate stays once its residual is below it.
    """
    assert observation.sent is not None
    (channels, vectors, users), spectrum = observation.sent.shape, observation.channel.spectrum
    (layers, planes), numbers, tables = shape, len(values), values.shape[-1]
    result = torch.empty(channels, vectors, tables, dtype=torch.float32, device="cpu")
    values = values.float().expand(numbers, *result.shape)
    arrays = {  # They stay alive while the library runs.
        "eigenvalues": spectrum.values.contiguous(),
        "eigenvectors": spectrum.synthesis.contiguous(),
        "matched": observation.matched.contiguous(),
        "sent": observation.sent.contiguous(),
        "n0": observation.n0.expand(channels, vectors, 1).contiguous(),
        "scores": result,
    }
    job = structures.Trials(
        *(vectors, tables, users, layers, planes, score, sharpness, tolerance),
        *(values.data_ptr(), numbers, *values.stride()),
        **{name: array.data_ptr() for name, array in arrays.items()},
    )
    function = getattr(native.library(), f"unfolded_trials_{native.instruction_set()}")
    work = result.numel() * layers * users**2
    threads = max(1, min(torch.get_num_threads(), channels, work // WORK_PER_THREAD))

    def run_share(thread: int) -> None:
        floats = native.WIDEST * (numbers + 2 * users * (SIGNALS + planes))
        workspace = result.new_empty(floats)  # torch aligns it to 64 bytes.
        first, last = (ctypes.c_int64(channels * i // threads) for i in (thread, thread + 1))
        function(ctypes.byref(job), ctypes.c_void_p(workspace.data_ptr()), first, last)

    if threads == 1:
        run_share(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run_share, range(threads)))
    return result
