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
    """A generator that depends on its address alone, so any batch can be drawn again."""
    address = (int(stream), *index, *purpose.encode())
    state = np.random.SeedSequence(seed, spawn_key=address).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def normal(shape: tuple[int, ...], rng: torch.Generator) -> torch.Tensor:
    """CN(0, 1) entries, complex64."""
    return torch.view_as_complex(torch.randn(*shape, 2, generator=rng).mul_(0.5**0.5))
