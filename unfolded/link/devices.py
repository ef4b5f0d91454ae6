"""Constants and random draws that are made on a device, since each upload from the host is slow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded.link.tracing import tracing


def indexed(device: torch.device | str) -> str:
    """Return a device's name with its index, such as "cuda:0". Sionna does not accept "cuda"."""
    return str(torch.empty(0, device=device).device)


def constant(value: Any, like: Tensor) -> Tensor:
    """A number, a tuple of numbers or a tensor, in the precision and on the device of `like`."""
    if isinstance(value, Tensor):
        return value.to(like)
    if not isinstance(value, tuple):
        return like.new_full((), value)
    return like.new_tensor(value) if tracing() else _kept(value, like.dtype, like.device)


@lru_cache(maxsize=256)
def _kept(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


@contextmanager
def seeded(rng: torch.Generator, device: torch.device) -> Iterator[None]:
    """Seeds torch's own generators from `rng`, and restores them afterwards."""
    seed, is_cpu = int(torch.randint(2**62, (), generator=rng)), device.type == "cpu"
    with torch.random.fork_rng([] if is_cpu else [device], device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if not is_cpu:
            backend = torch.get_device_module(device)
            (getattr(backend, "manual_seed", None) or backend.manual_seed_all)(seed)
        yield


def drawn(
    sampler: Callable[..., Tensor], shape: Sequence[int], rng: torch.Generator, like: Tensor
) -> Tensor:
    """Draw random numbers on a device. Each kind of device draws other numbers.

    Args:
        sampler: `torch.rand` or `torch.randn`.
        shape: The shape of the result.
        rng: A generator on the CPU, which determines the draw.
        like: A tensor whose precision and device the result gets.

    Returns:
        The random tensor.
    """
    if like.is_cpu:
        return sampler(shape, generator=rng).to(like)
    with seeded(rng, like.device):
        return sampler(shape, dtype=like.dtype, device=like.device)
