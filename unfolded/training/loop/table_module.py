"""Trains a table on its hardest vectors, with a gradient that an estimator gives."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.evaluation import probe
from unfolded.evaluation.aim import CodeRate
from unfolded.link.simulation import Batch
from unfolded.link.streams import Stream
from unfolded.models import fingerprint
from unfolded.models.parameters import Layout
from unfolded.tables.table import Table
from unfolded.training.estimators import Estimator
from unfolded.training.loop.data import Step
from unfolded.training.loop.module import RunModule
from unfolded.training.objective import Objective
from unfolded.training.optimization import Optimization
from unfolded.training.preset import Preset
from unfolded.training.stages import second_pass, stages_of
from unfolded.training.starts import table_of
from unfolded.training.task import Task

FULL_RATE_PARAMETERS = 40  # With more, the gradient is noisier, and the learning rate is cut.
FLOOR_DISTANCE_DB = 12.0
FLOOR_WEIGHT = 10.0


@torch.no_grad()
def ber_with_feedback(table: Table, task: Task, batches: Sequence[Batch], snr_db: float) -> float:
    """The BER of a second pass, with what the decoder adds. Every table meets the same decoder."""
    detector, qam, stages = task.detector(table), task.link.qam, stages_of(task.model)
    rng = task.link.rng(Stream.VALIDATION, "feedback")
    errors = 0
    for batch in batches:
        seen, bits = batch.observe(snr_db + stages.prior_offset_db), qam.bits(batch.x)
        seen, extrinsic = second_pass(task, seen, batch.x, detector.soft(seen), rng)
        second = detector.soft(seen)
        decided = qam.bits(detector.estimate(seen)) if second is None else second + extrinsic > 0
        errors += int(((decided != bits) & qam.carried(batch.x)).sum())
    return errors / sum(batch.bits for batch in batches)


class TableModule(RunModule):
    """`starts` [S, P] are raw vectors, in which `layout` places a table's values."""

    best: Tensor

    def __init__(
        self,
        tasks: Sequence[Task],
        layout: Layout,
        starts: Tensor,
        snr_range: Sequence[tuple[float, float]],
        preset: Preset,
        estimator: Estimator,
        optimization: Optimization | None = None,
    ) -> None:
        super().__init__(tasks, len(starts), snr_range, preset, optimization or Optimization())
        self.layout, self.estimator = layout, estimator
        self.candidates = nn.Parameter(starts.float())
        self.register_buffer("best", self.candidates[0].detach().clone())

    def table(self) -> Table:
        return table_of(self.best, self.layout, self.model, self.sizes)

    def table_of(self, start: int) -> Table:
        return table_of(self.candidates[start], self.layout, self.model, self.sizes)

    def keep(self, start: int) -> None:
        self.best.copy_(self.candidates[start].detach())

    def trained(self) -> list[list[Tensor]]:
        return [[self.candidates]]

    @property
    def learning_rate(self) -> float:
        caution = min(1, math.sqrt(FULL_RATE_PARAMETERS / self.layout.size))
        return self.preset.learning_rate * caution

    def resume_fingerprint(self) -> dict[str, Any]:
        outputs = fingerprint.of(self.table()).get("outputs", [])  # Our own models have none.
        return super().resume_fingerprint() | {"model": sum(map(abs, outputs))}

    def task_score(
        self, table: Table, task: Task, batches: Sequence[Batch], snr_db: float
    ) -> float:
        """The validation BER plus a multiple of any floor. With priors, the BER with feedback."""
        if task.priors:
            return ber_with_feedback(table, task, batches, snr_db)
        if isinstance(task.aim, CodeRate):
            return super().task_score(table, task, batches, snr_db)
        detector = task.detector(table)
        floor = probe.ber(detector, batches[::2], snr_db + FLOOR_DISTANCE_DB)
        if task.model.noise_per_channel:  # Its layers change with N0, and so may its floor.
            floor += probe.ber(detector, batches[1::2], snr_db + 2 * FLOOR_DISTANCE_DB)
        return probe.ber(detector, batches, snr_db) + FLOOR_WEIGHT * floor

    def training_step(self, step: Step) -> Tensor:
        """A surrogate loss whose gradient is the estimator's, so that Lightning does the rest."""
        snr_db = step.miner.snr_db(step.position, *self.snr_range[step.index].tolist())
        task = self.data.tasks[step.index]
        if task.priors:
            snr_db = snr_db + stages_of(task.model).prior_offset_db
        objective = Objective(task, self.layout, step.batch.observe(snr_db))
        gradients = torch.zeros_like(self.candidates)
        losses = torch.full_like(gradients[:, 0], math.nan)
        for i in self.survivors:
            parameters = self.candidates[i].detach()
            hard = objective.hardest(parameters, step.miner)
            if task.priors:
                hard = hard.with_feedback(parameters, step.rng)
            progress = self.progress(self.global_step)
            loss, gradient = self.estimator(hard, parameters, progress, step.rng)
            if (loss + gradient.sum()).isfinite():
                losses[i], gradients[i] = loss, gradient
        places = self.layout.on(gradients).places
        for name in places.keys() & task.model.unused_parameters():  # Pure noise.
            gradients.index_fill_(1, places[name].flatten(), 0)
        self.record(losses)
        return (gradients * self.candidates).sum()
