"""What every run's LightningModule does: starts train side by side, and the best is kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.evaluation import probe
from unfolded.link.simulation import Batch
from unfolded.tables.table import Table
from unfolded.training.loop.data import LinkData
from unfolded.training.optimization import NO_GRADIENT, Optimization
from unfolded.training.preset import Preset
from unfolded.training.task import Task, common_sizes


def needed_snr(detector: Detector, validation: Sequence[Batch]) -> float:
    """The SNR for a BER of 1e-3 on a quarter of the validation data, which is quick to find."""
    rate = partial(probe.ber, detector, validation[::4])
    return probe.bisect(rate, probe.TARGET_BER, within_db=0.06)


class RunModule(lightning.LightningModule, ABC):
    """Trains so many `starts`, until successive halving drops them. A subclass takes the steps.

    It logs `loss` in every step, and `validation_ber`, `best_ber` and `snr_db` in every epoch.
    The first two are those of the leading start.

    Args:
        snr_range: The lowest and highest training SNR of each task.
    """

    racing: Tensor  # Which starts are still trained. These names are the checkpoint's keys.
    snr_range: Tensor
    best_ber: Tensor
    history: Tensor
    needed_db: Tensor

    def __init__(
        self,
        tasks: Sequence[Task],
        starts: int,
        snr_range: Sequence[tuple[float, float]],
        preset: Preset,
        optimization: Optimization,
    ) -> None:
        super().__init__()
        self.model, self.sizes = tasks[0].model, common_sizes(tasks)
        self.preset, self.optimization = preset, optimization
        self.register_buffer("racing", torch.ones(starts, dtype=torch.bool))
        self.register_buffer("snr_range", torch.tensor(snr_range))
        self.register_buffer("best_ber", torch.tensor(math.inf))
        # Per epoch and start: the training loss, the validation BER and the SNR of the latter.
        self.register_buffer("history", torch.full((preset.epochs, starts, 3), math.nan))
        # Unlike that BER, the SNR that a start needs for 1e-3 can be compared between epochs.
        self.register_buffer("needed_db", torch.full((preset.epochs, starts), math.nan))
        self._losses: list[Tensor] = []
        self._stepped: list[bool] = []
        self.watched = True  # Logging the loss costs a tenth of a step, so it needs an audience.
        self.plotted = True  # Likewise `needed_db`, which serves only the learning curve.
        self.last_step = preset.steps

    @abstractmethod
    def table(self) -> Table:
        """The best so far."""

    @abstractmethod
    def table_of(self, start: int) -> Table:
        """What a start has become."""

    @abstractmethod
    def keep(self, start: int) -> None:
        """Make that the best."""

    @abstractmethod
    def trained(self) -> Iterable[Iterable[Tensor]]:
        """The parameters, in groups whose gradients are clipped each on its own."""

    @property
    def data(self) -> LinkData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def centres_db(self) -> list[float]:
        """Where each task is validated."""
        return self.snr_range.mean(-1).tolist()

    @property
    def snr_db(self) -> float:
        return float(self.snr_range.mean())

    @property
    def survivors(self) -> list[int]:
        return self.racing.nonzero()[:, 0].tolist()

    @property
    def learning_rate(self) -> float:
        return self.preset.learning_rate

    def score(self, table: Table) -> float:
        """The geometric mean of `task_score` over the tasks."""
        cases = list(zip(self.data.tasks, self.data.validation, self.centres_db, strict=True))
        if len(cases) == 1:
            return self.task_score(table, *cases[0])
        logs = []
        for task, batches, snr_db in cases:
            one_error = 1 / sum(batch.bits for batch in batches)
            logs.append(math.log(self.task_score(table, task, batches, snr_db) + one_error))
        return math.exp(sum(logs) / len(logs))

    def task_score(
        self, table: Table, task: Task, batches: Sequence[Batch], snr_db: float
    ) -> float:
        """The validation BER."""
        return probe.ber(task.detector(table), batches, snr_db)

    def metrics(self) -> list[dict[str, float]]:
        """A row for each finished epoch and each start that ran in it."""
        return [
            {
                "step": min((epoch + 1) * self.preset.steps_per_epoch, self.last_step),
                "start": start,
                **dict(zip(("loss", "validation_ber", "snr_db"), values, strict=True)),
                "needed_snr_db": round(float(self.needed_db[epoch, start]), 2),
            }
            for epoch, starts in enumerate(self.history.tolist())
            for start, values in enumerate(starts)
            if not math.isnan(values[1])
        ]

    def progress(self, step: int) -> float:
        """The share of the run that is done at a step of the optimiser."""
        per_epoch = math.ceil(self.preset.steps_per_epoch / self.trainer.accumulate_grad_batches)
        return step / (per_epoch * self.preset.epochs)

    def record(self, losses: Tensor) -> None:
        """A step's loss of each start. It is NaN for one that has dropped out or has failed."""
        self._losses.append(losses)
        if self.watched:
            self.log("loss", losses.nan_to_num(math.inf).min(), batch_size=1)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for group in self.trained() for parameter in group]
        return self.optimization.configured(parameters, self.learning_rate, self.progress)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self._stepped.append(self.optimization.clip(self.trained()))

    def on_train_start(self) -> None:
        if self.global_step == 0:  # So that a warm start is never lost.
            self._consider(0)

    def validation_step(self, _: int) -> None:
        """Every rank validates on the same data, so all take the same decisions."""
        losses = torch.stack(self._losses).nanmean(0)
        self._losses.clear()
        if self.trainer.strategy.reduce_boolean_decision(bool(losses.isnan().all()), all=False):
            raise UnfoldedError(
                "The loss was not finite in any step of an epoch, so no table was written. "
                "Check the channels and snr_db, or lower preset.learning_rate."
            )
        if self._stepped and not any(self._stepped):
            raise UnfoldedError(NO_GRADIENT)
        self._stepped.clear()
        bers = [self._consider(start) for start in self.survivors]
        for i, ber in zip(self.survivors, bers, strict=True):
            self.history[self.current_epoch, i] = losses.new_tensor([losses[i], ber, self.snr_db])
            if self.plotted:
                self.needed_db[self.current_epoch, i] = self._needed_snr(self.table_of(i))
        metrics = {"validation_ber": min(bers), "best_ber": float(self.best_ber)}
        self.log_dict(metrics | {"snr_db": self.snr_db}, batch_size=1, prog_bar=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["tables"] = [self.table().to_dict()]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].setdefault("needed_db", self.needed_db)  # Release 0.3 lacked it.

    def _needed_snr(self, table: Table) -> float:
        pairs = zip(self.data.tasks, self.data.validation, strict=True)
        return fmean(needed_snr(task.detector(table), batches) for task, batches in pairs)

    def _consider(self, start: int) -> float:
        ber = self.score(self.table_of(start))
        if self.best_ber.new_tensor(ber) <= self.best_ber:
            self.keep(start)
            self.best_ber.fill_(ber)
        return ber
