"""Starting tables. The loss has separate basins, which differ mostly in the upper planes' α."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors import raw
from unfolded.system import System
from unfolded.table import Table

# Logits of α_1, α_2, ... at evenly spaced depths. A large logit makes a plane decide hard. All end
# soft in the upper planes: an x_q that stays hard can never undo an error, which leaves a floor.
SHAPES = (
    ([0.3], [-1.5, 0, -1], [-2, -1, -2], [-2, -1, -2]),
    ([0.4], [0, 0, -0.5], [0, 0, -1], [0, 0, -1.5]),
    ([0.5], [2, 1, -1], [4, 2, -2], [4, 2, -2]),
    ([0.4], [-1.5], [-2], [-2]),
)


def fresh(system: System, layers: int, snr_db: float, count: int, rng: torch.Generator) -> Tensor:
    """Raw starts [count, layers, 1 + Q], with ρ rising from twice the MMSE regulariser."""
    noise = system.users / 10 ** (snr_db / 10)
    last = max(system.antennas - system.users, min(40 * noise, 4 * system.antennas))
    log_rho = [math.log(2 * noise), math.log(last)]
    shapes = (SHAPES[i % len(SHAPES)][: system.planes] for i in range(count))
    starts = torch.stack([_stretch([log_rho, *shape], layers) for shape in shapes])
    repeats = starts[len(SHAPES) :]
    repeats += 0.5 * torch.randn(repeats.shape, generator=rng)
    return starts


def warm(table: Table, layers: int) -> Tensor:
    """One raw start [1, layers, 1 + Q] that follows `table`, stretched to another depth."""
    return _stretch(raw.from_table(table).T.tolist(), layers)[None]


def _stretch(columns: list, layers: int) -> Tensor:
    depth = np.linspace(0, 1, layers)
    stretched = [np.interp(depth, np.linspace(0, 1, len(column)), column) for column in columns]
    return torch.tensor(np.stack(stretched, axis=1), dtype=torch.float32)
