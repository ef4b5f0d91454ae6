"""Training and validation data. A batch depends on the seed, the step and the rank alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch

from unfolded.evaluation.aim import CodeRate
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.training.estimators import Estimator, Minibatch
from unfolded.training.mining import ChannelMiner, EvenMiner, Miner, PlainBatches, VectorMiner
from unfolded.training.preset import Preset
from unfolded.training.task import Task


def placed(link: Link, trainer: lightning.Trainer) -> Link:
    """On the trainer's device, and in its precision."""
    dtype = torch.complex128 if trainer.precision == "64-true" else torch.complex64
    return replace(link, device=trainer.strategy.root_device, dtype=dtype)


def match_precision(module: torch.nn.Module, trainer: lightning.Trainer) -> None:
    """In double precision, Lightning casts only the real weights."""
    if trainer.precision == "64-true":
        for weight in (*module.parameters(), *module.buffers()):
            weight.data = weight.data.to(torch.complex128) if weight.is_complex() else weight.data


class Step:
    """The data of one step, on the task with this `index`. `position` places each SNR."""

    def __init__(self, index: int, miner: Any, rng: torch.Generator) -> None:
        self.index, self.miner, self.rng = index, miner, rng
        self.batch, self.position = miner.draw(rng)


class LinkData(lightning.LightningDataModule):
    """A new batch in every step, on the tasks in turn."""

    def __init__(
        self, tasks: Sequence[Task], preset: Preset, estimator: Estimator | Minibatch
    ) -> None:
        super().__init__()
        self.tasks, self.preset, self.estimator = tasks, preset, estimator

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        rank = self.trainer.global_rank
        self.tasks = [replace(task, link=placed(task.link, self.trainer)) for task in self.tasks]
        self.miners = [self._miner(task, rank) for task in self.tasks]
        symbols = max(1, self.preset.validation_symbols // len(self.tasks))
        self.validation = [
            task.link.batches(Stream.VALIDATION, "selection", symbols) for task in self.tasks
        ]

    def _miner(self, task: Task, rank: int) -> Miner | PlainBatches:
        symbols = self.preset.batch_symbols
        if isinstance(self.estimator, Minibatch):
            return PlainBatches(task.link, symbols, self.estimator.vectors_per_channel)
        symbols *= self.estimator.batch_factor
        if task.model.noise_per_channel:
            return ChannelMiner(task.link, symbols)
        kind = EvenMiner if isinstance(task.aim, CodeRate) else VectorMiner
        return kind(task.link, symbols, self.preset.steps, rank)

    def step(self, number: int, rank: int) -> Step:
        index = number % len(self.tasks)
        rng = self.tasks[index].link.rng(Stream.TRAIN, "step", number, rank)
        return Step(index, self.miners[index], rng)

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def val_dataloader(self) -> range:
        return range(1)  # One step, which reads all of `validation`.

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # The link has put it there.


@dataclass
class _Epoch:
    data: LinkData

    def __len__(self) -> int:
        return self.data.preset.steps_per_epoch

    def __iter__(self) -> Iterator[Step]:
        trainer = self.data.trainer
        assert trainer is not None
        done = int(trainer.lightning_module.get_buffer("steps_done"))
        for number in range(done, (done // len(self) + 1) * len(self)):
            yield self.data.step(number, trainer.global_rank)
