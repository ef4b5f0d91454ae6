"""Trains a network or a table the ordinary way: a batch, a loss, and backpropagation."""

import math
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.link.devices import seeded
from unfolded.models import outputs
from unfolded.tables.table import Table
from unfolded.training.loop.data import Step, match_precision
from unfolded.training.loop.module import RunModule
from unfolded.training.losses import Layers, Loss
from unfolded.training.optimization import Optimization
from unfolded.training.preset import Preset
from unfolded.training.stages import second_pass, stages_of
from unfolded.training.task import Task


class BatchModule(RunModule):
    """`starts` come from the model's `Stages`."""

    guessing = 0.45  # Its score is the BER.

    def __init__(
        self,
        tasks: Sequence[Task],
        starts: Sequence[nn.Module],
        snr_range: Sequence[tuple[float, float]],
        preset: Preset,
        loss: Loss | None,
        optimization: Optimization,
    ) -> None:
        super().__init__(tasks, len(starts), snr_range, preset, optimization)
        self.loss, self.candidates = loss or Layers(), nn.ModuleList(starts)
        self.stages = stages_of(self.model)
        self.best = deepcopy(starts[0]).requires_grad_(False)
        self._trained = [[p for p in start.parameters() if p.requires_grad] for start in starts]
        if not self._trained[0]:
            raise UnfoldedError(f"model={self.model.name} has no weights to train. Give it some.")

    def setup(self, stage: str) -> None:
        match_precision(self, self.trainer)

    def table(self) -> Table:
        return self.stages.table_of(self.best, self.model, self.sizes)

    def table_of(self, start: int) -> Table:
        return self.stages.table_of(self.candidates[start], self.model, self.sizes)

    def keep(self, start: int) -> None:
        self.best.load_state_dict(self.candidates[start].state_dict())

    def trained(self) -> Iterable[Iterable[Tensor]]:
        return self._trained

    def resume_fingerprint(self) -> dict[str, Any]:
        loss = self._losses_of([deepcopy(self.best).eval()], self.data.step(0, rank=0))
        return super().resume_fingerprint() | {"loss or the model": float(loss.detach())}

    def training_step(self, step: Step) -> Tensor:
        survivors = self.survivors
        live_losses = self._losses_of([self.candidates[i] for i in survivors], step)
        if not live_losses.requires_grad:
            raise UnfoldedError(
                f"The loss has no gradient in the numbers of model={self.model.name}. Keep its "
                "layers differentiable, or train a Model with estimator=smoothed."
            )
        losses = live_losses.new_full(self.racing.shape, math.nan)
        losses[survivors] = live_losses.detach().nan_to_num(math.nan, math.nan, math.nan)
        self.record(losses)
        return live_losses.sum()

    def _losses_of(self, starts: Sequence[nn.Module], step: Step) -> Tensor:
        task = self.data.tasks[step.index]
        seen, x = self._observed(step, task), step.batch.x
        with seeded(step.rng, x.device):  # So that dropout is the same after resuming.
            each = [self.loss(self._layers(own, seen, task), x, task.link.qam) for own in starts]
        return torch.stack(each).flatten()

    def _observed(self, step: Step, task: Task) -> Observation:
        """Without the sent symbols, which are for the loss alone."""
        low, high = self.snr_range[step.index].tolist()
        snr_db = step.miner.snr_db(step.position, low, high)
        if not task.priors:
            return replace(step.batch.observe(snr_db), sent=None)
        seen = replace(step.batch.observe(snr_db + self.stages.prior_offset_db), sent=None)
        return second_pass(task, seen, step.batch.x, None, step.rng)[0]

    def _layers(self, start: nn.Module, seen: Observation, task: Task) -> list[Tensor]:
        found = self.stages.outputs(start, seen, task)
        return outputs.checked(found, seen, task.link.qam, start)
