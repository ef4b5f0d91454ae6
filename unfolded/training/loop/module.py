"""What every run's LightningModule does: starts train side by side, and the best is kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.errors import Diverged, UnfoldedError
from unfolded.evaluation import probe
from unfolded.evaluation.aim import Aim
from unfolded.link.simulation import Batch
from unfolded.tables.table import Table
from unfolded.training.loop.data import LinkData
from unfolded.training.loop.stopping import Stop, stop_at_once
from unfolded.training.optimization import NO_GRADIENT, Optimization
from unfolded.training.preset import Preset
from unfolded.training.task import Task, common_sizes

HUGE_LOSS = 1e4  # Far above the MSE of any estimate within the constellation.


def needed_snr(detector: Detector, validation: Sequence[Batch], aim: Aim, near_db: float) -> float:
    """The SNR that the aim takes on a quarter of the validation data, which is quick to find."""
    return probe.snr_near(partial(aim.loss, detector, validation[::4]), aim.target, near_db)


class RunModule(lightning.LightningModule, ABC):
    """Trains so many `starts`, until successive halving drops them. A subclass takes the steps.

    It logs `loss` in every step, and `validation_ber`, `best_ber` and `snr_db` in every epoch.
    The first two are those of the leading start.

    Args:
        snr_range: The lowest and highest training SNR of each task.
    """

    guessing = math.inf  # A score this high is no better than chance, and so no improvement.
    racing: Tensor  # Which starts are still trained. These names are the checkpoint's keys.
    snr_range: Tensor
    best_ber: Tensor
    history: Tensor
    needed_db: Tensor
    steps_done: Tensor
    has_improved: Tensor  # Whether any epoch has done better than the first start.
    stopped_by: Tensor  # A `Stop`, which counts only if steps are left.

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
        # Unlike that BER, the SNR that a start needs for its aim can be compared between epochs.
        self.register_buffer("needed_db", torch.full((preset.epochs, starts), math.nan))
        self.register_buffer("steps_done", torch.tensor(0))
        self.register_buffer("stopped_by", torch.tensor(int(Stop.CALLBACK)))
        self.register_buffer("has_improved", torch.tensor(False))
        self._saved_outputs: dict[str, Any] = {}
        self._losses: list[Tensor] = []
        self._stepped: list[bool] = []
        self.watched = True  # Logging the loss costs a tenth of a step, so it needs an audience.
        self.plotted = True  # Likewise `needed_db`, which serves only the learning curve.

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

    @property
    def stop(self) -> dict[str, Any] | None:
        """What a table records of a run that has not done all its steps, or has diverged."""
        cause, steps = Stop(int(self.stopped_by)), int(self.steps_done)
        if steps == self.preset.steps and cause is not Stop.DIVERGED:
            return None
        epochs = round(steps / self.preset.steps_per_epoch, 3)
        return {"cause": cause.name.lower(), "steps": steps, "epochs": epochs}

    @property
    def rate_advice(self) -> str:
        key, rate = "optimizer.lr", self.optimization.lr
        if rate is None:
            key, rate = "preset.learning_rate", self.preset.learning_rate
        return f"Lower {key}, which is {rate:g}."

    def resume_fingerprint(self) -> dict[str, Any]:
        """A few numbers from each part of the run that may be a user's code.

        The settings cannot show that such code has changed. So a checkpoint holds these numbers,
        and a resumed run must find the same.
        """
        channels = [float(own[0].channel.h[0].abs().sum()) for own in self.data.validation]
        schedule = [self.optimization.decay(share) for share in (0.1, 0.5, 0.9)]
        return {"channel model": channels, "schedule": schedule}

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
        """The validation BER, or for a code the cross-entropy."""
        return task.aim.loss(task.detector(table), batches, snr_db)

    def metrics(self) -> list[dict[str, float]]:
        """A row for each finished epoch and each start that ran in it."""
        return [
            {
                "step": min((epoch + 1) * self.preset.steps_per_epoch, int(self.steps_done)),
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
        self.steps_done += 1
        if self.watched:
            self.log("loss", losses.nan_to_num(math.inf).min(), batch_size=1)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for group in self.trained() for parameter in group]
        return self.optimization.configured(parameters, self.learning_rate, self.progress)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self._stepped.append(self.optimization.clip(self.trained()))

    def on_train_start(self) -> None:
        if self.global_step == 0:  # So that a warm start is never lost.
            self.best_ber.fill_(self.score(self.table()))
        found = self.resume_fingerprint() if self._saved_outputs else {}
        for part, saved in self._saved_outputs.items():
            if not np.allclose(found.get(part, saved), saved, rtol=1e-3, atol=0, equal_nan=True):
                raise _not_resumable(f"the {part} no longer gives the outputs that it gave")

    def validation_step(self, _: int) -> None:
        """Every rank validates on the same data, so all take the same decisions."""
        losses, stepped = torch.stack(self._losses).nanmean(0), self._stepped
        self._losses, self._stepped = [], []
        no_loss = self.trainer.strategy.reduce_boolean_decision(bool(losses.isnan().all()), False)
        no_gradient = bool(stepped) and not any(stepped)
        bers = [] if no_loss or no_gradient else [self._validate(i, losses) for i in self.survivors]
        if not any(map(math.isfinite, bers)) or self._has_exploded(losses):
            self._stop_for_divergence(no_gradient and not no_loss)
        lowest = min(bers, default=math.inf)
        metrics = {"validation_ber": lowest, "best_ber": float(self.best_ber)}
        self.log_dict(metrics | {"snr_db": self.snr_db}, batch_size=1, prog_bar=True)

    def _validate(self, start: int, losses: Tensor) -> float:
        """The start's BER. One whose numbers make no table any more drops out."""
        try:
            ber = self.score(table := self.table_of(start))
        except (UnfoldedError, torch.linalg.LinAlgError):
            self.racing[start] = False
            return math.inf
        if self.best_ber.new_tensor(ber) <= self.best_ber:
            self.has_improved |= self.best_ber.new_tensor(ber) < self.best_ber.clamp(
                max=self.guessing
            )
            self.keep(start)
            self.best_ber.fill_(ber)
        row = [float(losses[start]), ber, self.snr_db]
        self.history[self.current_epoch, start] = losses.new_tensor(row)
        if self.plotted:
            self.needed_db[self.current_epoch, start] = self._needed_snr(table)
        return ber

    def _has_exploded(self, losses: Tensor) -> bool:
        """Whether the run ends no better than guessing, with a loss that is huge but finite."""
        if self.current_epoch + 1 < self.preset.epochs or self.best_ber < self.guessing:
            return False
        is_huge = bool(losses.nan_to_num(math.inf).min() > HUGE_LOSS)
        return self.trainer.strategy.reduce_boolean_decision(is_huge, False)

    def _stop_for_divergence(self, of_gradient_alone: bool) -> None:
        """The run ends with its best table, or with an error if that is the untrained start."""
        if self.has_improved:
            self.stopped_by.fill_(Stop.DIVERGED)
            stop_at_once(self.trainer)
        elif of_gradient_alone and self.current_epoch == 0:
            raise Diverged(NO_GRADIENT)
        else:
            raise Diverged(
                f"Training diverged in epoch {self.current_epoch + 1}: its loss, its gradient or "
                "its parameters are not finite or out of range. No epoch did better than the "
                f"start, so no table was written. {self.rate_advice} If that does not help, check "
                "the loss, the channels and snr_db."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["tables"] = [self.table().to_dict()]
        checkpoint["outputs"] = self.resume_fingerprint()
        checkpoint["epoch_so_far"] = [self._losses, self._stepped]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, built = checkpoint.get("state_dict", {}), self.state_dict()
        # Earlier releases lacked these, and saved only at the end of an epoch.
        steps = (checkpoint.get("epoch", 0) + 1) * self.preset.steps_per_epoch
        saved.setdefault("steps_done", torch.tensor(steps))
        saved.setdefault("has_improved", torch.tensor(True))
        saved |= {name: saved.get(name, built[name]) for name in ("needed_db", "stopped_by")}
        for name in built | saved:
            was, now = (list(x[name].shape) if name in x else "missing" for x in (saved, built))
            if was != now:
                raise _not_resumable(f"{name} is {was} in the checkpoint, and {now} in the model")
        groups = (g for state in checkpoint["optimizer_states"] for g in state["param_groups"])
        if sum(len(g["params"]) for g in groups) != sum(len(list(g)) for g in self.trained()):
            raise _not_resumable("other parameters are frozen than before")
        self._saved_outputs = checkpoint.get("outputs", {})
        losses, self._stepped = checkpoint.get("epoch_so_far", [[], []])
        self._losses = [loss.to(self.trainer.strategy.root_device) for loss in losses]

    def _needed_snr(self, table: Table) -> float:
        cases = zip(self.data.tasks, self.data.validation, self.centres_db, strict=True)
        return fmean(
            needed_snr(task.detector(table), batches, task.aim, centre_db)
            for task, batches, centre_db in cases
        )


def _not_resumable(cause: str) -> UnfoldedError:
    return UnfoldedError(
        f"The unfinished run in output_dir cannot be resumed: {cause}. Use the code and the "
        "objects that it began with, choose another output_dir, or pass overwrite=true."
    )
