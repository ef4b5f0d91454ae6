"""Independent, addressable random streams."""

from enum import IntEnum

import numpy as np
import torch


class Stream(IntEnum):
    """What a draw is for. No two streams share a random number or a matrix of a file."""

    TRAIN = 0
    VALIDATION = 1
    TEST = 2


def generator(seed: int, stream: Stream, purpose: str, *index: int) -> torch.Generator:
    """Make a generator that depends on its arguments alone, so any batch can be drawn again.

    Args:
        seed: The run's seed.
        stream: Training, validation or test.
        purpose: A name that sets this draw apart from others in the stream.
        *index: Further numbers, such as that of a step.

    Returns:
        A generator on the CPU.
    """
    address = (int(stream), *index, *purpose.encode())
    state = np.random.SeedSequence(seed, spawn_key=address).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def normal(shape: tuple[int, ...], rng: torch.Generator) -> torch.Tensor:
    """Draw a complex64 tensor of this `shape`, with independent CN(0, 1) entries."""
    return torch.view_as_complex(torch.randn(*shape, 2, generator=rng).mul_(0.5**0.5))
