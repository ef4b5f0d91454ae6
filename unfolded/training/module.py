"""The LightningModule: several tables that train side by side, and the best one found so far."""

import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.evaluation import probe
from unfolded.models.parameters import Layout
from unfolded.tables.table import Table
from unfolded.training.data import LinkData, Step
from unfolded.training.estimators import Estimator
from unfolded.training.objective import Objective
from unfolded.training.preset import Preset
from unfolded.training.priors import SNR_OFFSET_DB
from unfolded.training.task import Task, common_sizes

WARMUP_STEPS = 10
FULL_RATE_PARAMETERS = 40  # With more, the gradient is noisier, and the learning rate is cut.
FLOOR_DISTANCE_DB = 12.0
FLOOR_WEIGHT = 10.0


class TableModule(lightning.LightningModule):
    """Trains the raw vectors `starts` [S, P] for as long as each is `racing`.

    It logs `loss` in every step, and `validation_ber`, `best_ber` and `snr_db` in every epoch.
    The first two are those of the leading start.

    Args:
        snr_range: The lowest and highest training SNR of each task.
    """

    racing: Tensor
    snr_range: Tensor
    best: Tensor
    best_ber: Tensor
    history: Tensor

    def __init__(
        self,
        tasks: Sequence[Task],
        layout: Layout,
        starts: Tensor,
        snr_range: Sequence[tuple[float, float]],
        preset: Preset,
        estimator: Estimator,
    ) -> None:
        super().__init__()
        self.model, self.sizes = tasks[0].model, common_sizes(tasks)
        self.layout, self.preset, self.estimator = layout, preset, estimator
        self.candidates = nn.Parameter(starts.float())
        self.register_buffer("racing", torch.ones(len(starts), dtype=torch.bool))
        self.register_buffer("snr_range", torch.tensor(snr_range))
        self.register_buffer("best", self.candidates[0].detach().clone())
        self.register_buffer("best_ber", torch.tensor(math.inf))
        # Per epoch and start: the training loss, the validation BER and the SNR of the latter.
        self.register_buffer("history", torch.full((preset.epochs, len(starts), 3), math.nan))
        self._losses: list[Tensor] = []
        self.watched = True  # Logging the loss costs a tenth of a step, so it needs an audience.
        self.last_step = preset.steps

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
    def racers(self) -> list[int]:
        return self.racing.nonzero()[:, 0].tolist()

    def table(self, parameters: Tensor | None = None) -> Table:
        """The table with these free parameters; by default, the best so far."""
        free = self.best if parameters is None else parameters.detach()
        return self.model.table(self.layout.values(free.cpu().double()), self.sizes)

    def score(self, table: Table) -> float:
        """The validation BER plus a multiple of any floor: the geometric mean over the tasks."""
        data, logs = self.data, []
        for task, batches, snr_db in zip(data.tasks, data.validation, self.centres_db, strict=True):
            detector = task.detector(table)
            floor = probe.ber(detector, batches[::2], snr_db + FLOOR_DISTANCE_DB)
            if task.model.noise_per_channel:  # Its layers change with N0, and so may its floor.
                floor += probe.ber(detector, batches[1::2], snr_db + 2 * FLOOR_DISTANCE_DB)
            ber = probe.ber(detector, batches, snr_db) + FLOOR_WEIGHT * floor
            if len(data.tasks) == 1:
                return ber
            logs.append(math.log(ber + 1 / sum(batch.bits for batch in batches)))
        return math.exp(sum(logs) / len(logs))

    def metrics(self) -> list[dict[str, float]]:
        """A row for each finished epoch and each start that ran in it."""
        return [
            {
                "step": min((epoch + 1) * self.preset.steps_per_epoch, self.last_step),
                "start": start,
                **dict(zip(("loss", "validation_ber", "snr_db"), values, strict=True)),
            }
            for epoch, starts in enumerate(self.history.tolist())
            for start, values in enumerate(starts)
            if not math.isnan(values[1])
        ]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        caution = min(1, math.sqrt(FULL_RATE_PARAMETERS / self.layout.size))
        optimizer = torch.optim.Adam([self.candidates], self.preset.learning_rate * caution)

        def share(step: int) -> float:
            decay = (1 + math.cos(math.pi * self._progress(step))) / 2
            return min(1, (step + 1) / WARMUP_STEPS) * decay

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, step: Step) -> Tensor:
        """A surrogate loss whose gradient is the estimator's, so that Lightning does the rest."""
        snr_db = step.screening.snr_db(step.position, *self.snr_range[step.index].tolist())
        task = self.data.tasks[step.index]
        snr_db = snr_db + SNR_OFFSET_DB if task.priors else snr_db
        objective = Objective(task, self.layout, step.batch.observe(snr_db))
        gradients = torch.zeros_like(self.candidates)
        losses = torch.full_like(gradients[:, 0], math.nan)
        for i in self.racers:
            parameters = self.candidates[i].detach()
            screened = objective.screened(parameters, step.screening)
            screened = screened.with_feedback(parameters, step.rng) if task.priors else screened
            loss, gradient = self.estimator(
                screened, parameters, self._progress(self.global_step), step.rng
            )
            if (loss + gradient.sum()).isfinite():
                losses[i], gradients[i] = loss, gradient
        for name in self.layout.places.keys() & task.model.inert():  # Pure noise.
            gradients[:, self.layout.places[name].flatten()] = 0
        self._losses.append(losses)
        if self.watched:
            self.log("loss", losses.nan_to_num(math.inf).min(), batch_size=1)
        return (gradients * self.candidates).sum()

    def validation_step(self, _: int) -> None:
        """Every rank validates on the same data, so all take the same decisions."""
        losses = torch.stack(self._losses).nanmean(0)
        self._losses.clear()
        if self.trainer.strategy.reduce_boolean_decision(bool(losses.isnan().all()), all=False):
            raise UnfoldedError(
                "The loss was not finite in any step of an epoch, so no table was written. "
                "Check the channels and snr_db, or lower preset.learning_rate."
            )
        bers = [self._consider(self.candidates[i]) for i in self.racers]
        for i, ber in zip(self.racers, bers, strict=True):
            self.history[self.current_epoch, i] = losses.new_tensor([losses[i], ber, self.snr_db])
        metrics = {"validation_ber": min(bers), "best_ber": float(self.best_ber)}
        self.log_dict(metrics | {"snr_db": self.snr_db}, batch_size=1, prog_bar=True)

    def on_train_start(self) -> None:
        if self.global_step == 0:  # So that a warm start is never lost.
            self._consider(self.best)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["tables"] = [self.table().to_dict()]

    def _progress(self, step: int) -> float:
        per_epoch = math.ceil(self.preset.steps_per_epoch / self.trainer.accumulate_grad_batches)
        return step / (per_epoch * self.preset.epochs)

    def _consider(self, parameters: Tensor) -> float:
        ber = self.score(self.table(parameters))
        if self.best_ber.new_tensor(ber) <= self.best_ber:
            self.best.copy_(parameters.detach())
            self.best_ber.fill_(ber)
        return ber
