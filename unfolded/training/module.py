"""The LightningModule: several starting tables that race, and the best one found so far."""

import math
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from unfolded.detectors import probe, raw
from unfolded.detectors.ps_admm import PSADMM
from unfolded.errors import UnfoldedError
from unfolded.link.simulation import Batch
from unfolded.system import System
from unfolded.table import Table
from unfolded.training import screening
from unfolded.training.data import Step
from unfolded.training.estimators import Estimator
from unfolded.training.objective import Objective
from unfolded.training.recipe import Recipe

Sharing = Literal["nothing", "rho", "everything"]

WARMUP_STEPS = 10
FULL_RATE_PARAMETERS = 40  # With more, the gradient is noisier, and the learning rate is cut.
FLOOR_DISTANCE_DB = 12.0
FLOOR_WEIGHT = 10.0


def parameter_layout(layers: int, planes: int, share: Sharing) -> Tensor:
    """The place of each raw value [layers, 1 + Q] among the free parameters."""
    places = torch.arange(layers * (1 + planes)).view(layers, 1 + planes)
    shared = {"nothing": 0, "rho": 1, "everything": 1 + planes}[share]
    places[:, :shared] = places[0, :shared].clone()
    return places.unique(return_inverse=True)[1]


def validation_ber(table: Table, batches: list[Batch], snr_db: float) -> float:
    """The BER at `snr_db`, plus a multiple of any floor well above it."""
    detector = PSADMM(table)
    floor = probe.ber(detector, batches[::2], snr_db + FLOOR_DISTANCE_DB)
    return probe.ber(detector, batches, snr_db) + FLOOR_WEIGHT * floor


class TableModule(lightning.LightningModule):
    """Trains `starts` [S, layers, 1 + Q] side by side, halving their number after each round.

    With `follow`, the SNR range moves to where the leader works: after the first epoch, after each
    round of the race, and one round later.
    """

    layout: Tensor
    racing: Tensor
    snr_range: Tensor
    best: Tensor
    best_ber: Tensor
    history: Tensor

    def __init__(
        self,
        system: System,
        starts: Tensor,
        share: Sharing,
        snr_range: tuple[float, float],
        follow: bool,
        recipe: Recipe,
        estimator: Estimator,
    ) -> None:
        super().__init__()
        self.system, self.recipe, self.estimator = system, recipe, estimator
        self.lowest_snr = sum(snr_range) / 2 - 1 if follow else None
        layout = parameter_layout(starts.shape[1], system.planes, share)
        free = [starts[:, layout == place].mean(1) for place in layout.unique()]
        self.candidates = nn.Parameter(torch.stack(free, dim=1))
        self.register_buffer("layout", layout)
        self.register_buffer("racing", torch.ones(len(starts), dtype=torch.bool))
        self.register_buffer("snr_range", torch.tensor(snr_range))
        self.register_buffer("best", self.candidates[0].detach().clone())
        self.register_buffer("best_ber", torch.tensor(math.inf))
        # Per epoch and start: the training loss, the validation BER and the SNR of the latter.
        self.register_buffer("history", torch.full((recipe.epochs, len(starts), 3), math.nan))
        self._losses: list[Tensor] = []

    @property
    def snr_db(self) -> float:
        return float(self.snr_range.mean())

    def table(self, parameters: Tensor | None = None) -> Table:
        """The table with these free parameters; by default, the best so far."""
        values = self.best if parameters is None else parameters.detach()
        return raw.to_table(values[self.layout], self.system)

    def metrics(self) -> list[dict[str, float]]:
        """A row for each finished epoch and each start that ran in it."""
        return [
            {
                "step": (epoch + 1) * self.recipe.steps_per_epoch,
                "start": start,
                **dict(zip(("loss", "validation_ber", "snr_db"), values, strict=True)),
            }
            for epoch, starts in enumerate(self.history.tolist())
            for start, values in enumerate(starts)
            if not math.isnan(values[1])
        ]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return torch.optim.Adam([self.candidates])

    def on_train_batch_start(self, batch: Step, batch_idx: int) -> None:
        # A function of the step alone, so a resumed run needs no scheduler state.
        warmup = min(1, (self.global_step + 1) / WARMUP_STEPS)
        decay = (1 + math.cos(math.pi * self.global_step / self.recipe.steps)) / 2
        caution = min(1, math.sqrt(FULL_RATE_PARAMETERS / self.candidates.shape[1]))
        rate = self.recipe.learning_rate * caution * warmup * decay
        self.trainer.optimizers[0].param_groups[0]["lr"] = rate

    def training_step(self, step: Step) -> Tensor:
        """A surrogate loss whose gradient is the estimator's, so that Lightning does the rest."""
        batch = step.batch
        matched = batch.observe(screening.snr_db(step.position, *self.snr_range.tolist())).matched
        objective = Objective(batch.channel, matched, batch.x, batch.link.qam, self.layout)
        progress = self.global_step / self.recipe.steps
        gradients = torch.zeros_like(self.candidates)
        losses = torch.full_like(gradients[:, 0], math.nan)
        for i in self._racers():
            parameters = self.candidates[i].detach()
            screened = objective.screened(parameters)
            loss, gradient = self.estimator(screened, parameters, progress, step.rng)
            if loss.isfinite() and gradient.isfinite().all():
                losses[i], gradients[i] = loss, gradient
        self._losses.append(losses)
        return (gradients * self.candidates).sum()

    def validation_step(self, batches: list[Batch]) -> None:
        """Every rank validates on the same data, so all take the same decisions."""
        losses = torch.stack(self._losses).nanmean(0)
        self._losses.clear()
        if self.trainer.strategy.reduce_boolean_decision(bool(losses.isnan().all()), all=False):
            raise UnfoldedError(
                "The loss was not finite in any step of an epoch, so no table was written. "
                "Check the channels and snr_db, or lower preset.learning_rate."
            )
        for i in self._racers():
            ber = self._consider(self.candidates[i], batches)
            self.history[self.current_epoch, i] = losses.new_tensor([losses[i], ber, self.snr_db])
        rounds, into_round = divmod(self.current_epoch + 1, self.recipe.round_epochs)
        if into_round == 0:
            self._halve()
        settling = into_round == 0 and rounds <= math.log2(self.recipe.starts) + 1
        if self.current_epoch == 0 or settling:
            self._follow(batches)

    def on_train_start(self) -> None:
        if self.global_step == 0:  # So that a warm start is never lost.
            self._consider(self.best, self.trainer.datamodule.validation)  # type: ignore[attr-defined]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["tables"] = [self.table().to_dict()]

    def _racers(self) -> list[int]:
        return self.racing.nonzero()[:, 0].tolist()

    def _consider(self, parameters: Tensor, batches: list[Batch]) -> float:
        ber = validation_ber(self.table(parameters), batches, self.snr_db)
        if self.best_ber.new_tensor(ber) <= self.best_ber:
            self.best.copy_(parameters.detach())
            self.best_ber.fill_(ber)
        return ber

    def _halve(self) -> None:
        scores = self.history[self.current_epoch, :, 1].tolist()
        ranking = sorted(self._racers(), key=scores.__getitem__)
        self.racing[ranking[(len(ranking) + 1) // 2 :]] = False

    def _follow(self, batches: list[Batch]) -> None:
        if self.lowest_snr is not None:
            reached = probe.operating_snr(PSADMM(self.table()), batches[::4])
            self.snr_range += max(reached, self.lowest_snr) - self.snr_db
            self.best_ber.fill_(validation_ber(self.table(), batches, self.snr_db))
