"""Trains a network or a table the ordinary way: a batch, a loss, and backpropagation."""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.models.base import Model
from unfolded.models.network import outputs
from unfolded.models.network.model import NetworkModel
from unfolded.models.parameters import Layout
from unfolded.tables.table import Table
from unfolded.training.data import Step
from unfolded.training.losses import Loss
from unfolded.training.module import RunModule
from unfolded.training.optimization import Optimization
from unfolded.training.preset import Preset
from unfolded.training.stages import stages_of
from unfolded.training.task import Task


class RawTable(nn.Module):
    """A table's numbers as one parameter, in which `layout` places them."""

    def __init__(self, layout: Layout, raw: Tensor) -> None:
        super().__init__()
        self.layout, self.raw = layout, nn.Parameter(raw.float())

    def forward(self, observation: Observation, task: Task) -> list[Tensor]:
        return task.model.by_layer(observation, self.layout.values(self.raw), task.link.qam)

    def table(self, model: Model, sizes: Mapping[str, int | None]) -> Table:
        values = self.layout.values(self.raw.detach().cpu().double())
        return model.signed(model.table(values, sizes))


class BatchModule(RunModule):
    """`starts` are networks, or each a `RawTable`."""

    def __init__(
        self,
        tasks: Sequence[Task],
        starts: Sequence[nn.Module],
        snr_range: Sequence[tuple[float, float]],
        preset: Preset,
        loss: Loss,
        optimization: Optimization,
    ) -> None:
        super().__init__(tasks, len(starts), snr_range, preset, optimization)
        self.loss, self.candidates = loss, nn.ModuleList(starts)
        self.best = deepcopy(starts[0]).requires_grad_(False)
        self._trained = [[p for p in start.parameters() if p.requires_grad] for start in starts]
        if not self._trained[0]:
            raise UnfoldedError(f"model={self.model.name} has no weights to train. Give it some.")

    def table(self) -> Table:
        return self._table(self.best)

    def table_of(self, start: int) -> Table:
        return self._table(self.candidates[start])

    def keep(self, start: int) -> None:
        self.best.load_state_dict(self.candidates[start].state_dict())

    def trained(self) -> Iterable[Iterable[Tensor]]:
        return self._trained

    def training_step(self, step: Step) -> Tensor:
        task = self.data.tasks[step.index]
        seen, x = self._observed(step, task), step.batch.x
        racers = self.racers
        with torch.random.fork_rng(devices=[]):  # So that dropout is the same after resuming.
            torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=step.rng)))
            each = [self.loss(self._layers(i, seen, task), x, task.link.qam) for i in racers]
        own = torch.stack(each).flatten()
        if not own.requires_grad:
            raise UnfoldedError(
                f"The loss has no gradient in the numbers of model={self.model.name}. Keep its "
                "layers differentiable, or train a Model with estimator=smoothed."
            )
        losses = own.new_full(self.racing.shape, math.nan)
        losses[racers] = own.detach().nan_to_num(math.nan, math.nan, math.nan)
        self.record(losses)
        return own.sum()

    def _observed(self, step: Step, task: Task) -> Observation:
        """Without the sent symbols, which are for the loss alone."""
        low, high = self.snr_range[step.index].tolist()
        snr_db = step.screening.snr_db(step.position, low, high)
        if not task.priors:
            return replace(step.batch.observe(snr_db), sent=None)
        stages = stages_of(task.model)
        seen = replace(step.batch.observe(snr_db + stages.prior_offset_db), sent=None)
        x, qam = step.batch.x, task.link.qam
        no_first_pass = torch.zeros_like(qam.bits(x), dtype=seen.n0.dtype)
        return replace(seen, prior=stages.feedback(x, no_first_pass, qam, step.rng).prior)

    def _layers(self, start: int, seen: Observation, task: Task) -> list[Tensor]:
        candidate, qam = self.candidates[start], task.link.qam
        found = candidate(seen, task if isinstance(candidate, RawTable) else qam)
        return outputs.checked(found, seen, qam, candidate)

    def _table(self, candidate: nn.Module) -> Table:
        if isinstance(self.model, NetworkModel):
            return self.model.table_of(candidate)  # type: ignore[arg-type]
        assert isinstance(candidate, RawTable)
        return candidate.table(self.model, self.sizes)
