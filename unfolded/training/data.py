"""Training and validation data. A batch depends on the seed, the step and the rank alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded.link.simulation import Batch, Channels, Link
from unfolded.link.streams import Stream
from unfolded.training.recipe import Recipe
from unfolded.training.screening import DRAWN, KEPT, symbols


@dataclass(frozen=True)
class Step:
    """The data of one step. `position` [C, T, 1] is uniform in [0, 1] and places each SNR."""

    batch: Batch
    position: Tensor
    rng: torch.Generator


class LinkData(lightning.LightningDataModule):
    """Fresh symbols and noise on a pool of channels that are factorised once."""

    def __init__(self, link: Link, recipe: Recipe, batch_factor: int = 1) -> None:
        super().__init__()
        self.link, self.recipe = link, recipe
        wanted = batch_factor * recipe.batch_symbols // (KEPT * link.system.users)
        self.channels_per_step = min(max(wanted, 2), 128, link.affordable_channels)

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.link = replace(self.link, device=self.trainer.strategy.root_device)

    @cached_property
    def pool(self) -> Channels:
        count = min(self.link.affordable_channels, self.channels_per_step * self.recipe.steps)
        rank = self.trainer.global_rank if self.trainer else 0
        pool = self.link.sample(Stream.TRAIN, count, self.link.rng(Stream.TRAIN, "pool", rank))
        _ = pool.known.spectrum  # Slices of the pool then share it.
        return pool

    @cached_property
    def validation(self) -> list[Batch]:
        return self.link.batches(Stream.VALIDATION, "selection", self.recipe.validation_symbols)

    def step(self, number: int, rank: int) -> Step:
        rng = self.link.rng(Stream.TRAIN, "step", number, rank)
        first = int(torch.randint(len(self.pool) - self.channels_per_step + 1, (), generator=rng))
        channels = self.pool[first : first + self.channels_per_step]
        batch = self.link.send(channels, symbols(channels.known, self.link.qam, rng), rng)
        position = torch.rand(len(channels), DRAWN, 1, generator=rng)
        return Step(batch, position.to(self.link.device), rng)

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def val_dataloader(self) -> list[Any]:
        return [_Once(self.validation)]

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # The link has put it there.


@dataclass
class _Epoch:
    data: LinkData

    def __len__(self) -> int:
        return self.data.recipe.steps_per_epoch

    def __iter__(self) -> Iterator[Step]:
        trainer = self.data.trainer
        assert trainer is not None
        first = trainer.global_step
        for number in range(first, first + len(self)):
            yield self.data.step(number, trainer.global_rank)


@dataclass
class _Once:
    batches: list[Batch]

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[list[Batch]]:
        yield self.batches
