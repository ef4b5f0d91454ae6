"""The data of a search. Weak channels are drawn more often than they occur, and count for less."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded.link.channel import Observation
from unfolded.link.simulation import Batch, Channels, Link
from unfolded.models.parameters import Values
from unfolded.models.ps_admm.trials import Score, scores

VECTORS = 16  # On each channel, at least. So many fill the kernel's lanes.
POOL_ENTRIES, MOST_CHANNELS = 2**21, 2**14  # Of all Gram matrices, and of the pool.
WEAKEST = 8  # About so many of the weakest channels are drawn equally often.


@dataclass(frozen=True)
class Losses:
    """The weighted scores [C, K] of K tables on each of C channels."""

    by_channel: np.ndarray

    def __add__(self, other: "Losses") -> "Losses":
        return Losses(np.concatenate([self.by_channel, other.by_channel]))

    def __getitem__(self, tables: np.ndarray) -> "Losses":
        return Losses(self.by_channel[:, tables])

    @property
    def totals(self) -> np.ndarray:
        """Each table's sum: [K]."""
        return self.by_channel.sum(0)

    @property
    def events(self) -> np.ndarray:
        """How many independent errors would make each total as exact. Errors come in bursts."""
        return self.totals**2 / np.maximum(np.square(self.by_channel).sum(0), 1e-30)

    def lead_over(self, table: int) -> tuple[np.ndarray, np.ndarray]:
        """By how much each total is below that table's, and the standard error of that."""
        lead = self.by_channel[:, table, None] - self.by_channel
        return lead.sum(0), np.sqrt(len(lead) * lead.var(0))


@dataclass(frozen=True)
class Draw:
    """A batch, and the weight [C, 1] of each channel, whose mean is one."""

    batch: Batch
    weights: Tensor

    @torch.no_grad()
    def losses(
        self, seen: Observation, values: Values, score: Score, tolerance: float = 0.0
    ) -> Losses:
        """Of K tables on an observation of the batch. `values` have the tables on the last axis."""
        shaped = {name: x.to(seen.n0)[..., None, None, :] for name, x in values.items()}
        found = scores(seen, shaped, self.batch.link.qam, score, tolerance=tolerance)
        return Losses((found.sum(1) * self.weights).double().numpy(force=True).clip(0, 1e30))


class Sampler:
    """Draws new symbols and noise on a pool of channels that is factorised once.

    At a high SNR, all errors of a small system happen on the few channels that are nearly singular.
    So half of the draws take a channel with a chance that falls as 1 / its rank by weakness.
    """

    def __init__(self, link: Link, symbols: int) -> None:
        self.link, self.symbols = link, symbols

    @cached_property
    def _pool(self) -> tuple[Channels, Tensor]:
        """The channels, and the chance of each."""
        link, stream = self.link, self.link.fitting_stream
        size = min(POOL_ENTRIES // link.system.users**2, MOST_CHANNELS, self.symbols // 4)
        size = max(min(size, link.affordable_channels // 2), 4)
        size = min(size, link.channel.size(stream) or size)
        channels = link.sample(stream, size, link.rng(stream, "search channels"))
        idle = (~channels.active).sum(-1, keepdim=True).clamp(max=link.system.users - 1)
        least_eigenvalue = channels.known.spectrum.values.gather(-1, idle).flatten().cpu()
        by_rank = 1 / (least_eigenvalue.argsort().argsort() + WEAKEST)
        return channels, (by_rank / by_rank.sum() + 1 / size) / 2

    def draw(self, purpose: str, number: int, share: float = 1.0) -> Draw:
        """So large a `share` of the sampler's symbols. The purpose and the number address it."""
        link, (channels, chances) = self.link, self._pool
        rng = link.rng(link.fitting_stream, f"search {purpose}", number)
        vectors = max(share * self.symbols / link.system.users, 1)
        count = max(min(math.ceil(vectors / VECTORS), len(channels) // 4), 2)
        # Evenly spaced points of the chances' sum vary less than independent draws would.
        order = chances.argsort(stable=True)
        points = (torch.arange(count) + torch.rand(count, generator=rng)) / count
        index = order[torch.searchsorted(chances[order].cumsum(0)[:-1], points)]
        weights = 1 / (len(channels) * chances[index, None])
        batch = link.send(channels[index.to(link.device)], math.ceil(vectors / count), rng)
        return Draw(batch, weights.to(link.device))
