"""The parts of training that an extension replaces. A model's `stages_class` names its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from hydra.utils import get_class
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models.base import Model
from unfolded.tables.table import Table
from unfolded.training import priors
from unfolded.training.preset import Preset
from unfolded.training.starts import RawTable, raw_starts, table_of
from unfolded.training.task import Task, common_sizes


class Stages:
    """For a table of numbers, with nothing to fit after its layers and its demapper."""

    prior_offset_db = priors.SNR_OFFSET_DB  # Of a task with priors, from its usual SNRs.

    def check(self, tasks: Sequence[Task], layers: int, init: Table | None) -> None:
        """Refuse, before any work, a run that cannot end in a valid table."""
        model = tasks[0].model
        if layers:
            parameters = model.parameters_for(tasks[0].link.system.qam)
            start = {name: p.initial(layers) for name, p in parameters.items()}
            model.values(model.table(start, common_sizes(tasks)))

    def starts(
        self, task: Task, layers: int, count: int, init: Table | None, tied: str, snr_db: float
    ) -> Sequence[nn.Module]:
        """The modules that `estimator=batch` trains side by side."""
        layout, rows = raw_starts(task, layers, count, init, tied, snr_db)
        return [RawTable(layout, row) for row in rows]

    def outputs(self, start: Any, observation: Observation, task: Task) -> Any:
        """The outputs of each layer, from one of the `starts`."""
        return task.model.by_layer(observation, start.layout.values(start.raw), task.link.qam)

    def table_of(self, start: Any, model: Model, sizes: Mapping[str, int | None]) -> Table:
        """What one of the `starts` has become."""
        return table_of(start.raw, start.layout, model, sizes)

    def feedback(
        self, x: Tensor, first_pass: Tensor, qam: QAM, rng: torch.Generator
    ) -> priors.Feedback:
        """What a task with priors gets from an imagined decoder."""
        return priors.draw_feedback(x, first_pass, qam, rng)

    def finish(self, table: Table, tasks: Sequence[Task], preset: Preset) -> Table:
        """The table with all that is fitted once its layers are trained."""
        return table

    def finish_alone(self, tasks: Sequence[Task], layers: int, init: Table | None) -> Table:
        """The table to finish in a run without layers or epochs. It refuses if there is none."""
        key = "preset.epochs" if layers else "layers"
        raise UnfoldedError(
            f"{key}=0 leaves this model nothing to train. Use model=adaptive, or {key} above 0."
        )

    def record(self, model: Model) -> dict[str, Any]:
        """What the table's record says of the model's settings."""
        return {}


def stages_of(model: Model) -> Stages:
    name = model.stages_class
    try:
        stages = get_class(name)() if name else Stages()
    except (ImportError, ValueError, TypeError):
        stages = None
    if not isinstance(stages, Stages):
        raise UnfoldedError(f"model.stages={name} names no subclass of Stages. Leave it out.")
    return stages


def second_pass(
    task: Task, seen: Observation, x: Tensor, first_pass: Tensor | None, rng: torch.Generator
) -> tuple[Observation, Tensor]:
    """The observation with a decoder's prior, and what that decoder adds to the next LLRs.

    x holds the sent symbols. `first_pass` has the LLRs without a prior, if the model gives any.
    """
    qam = task.link.qam
    if first_pass is None:
        first_pass = torch.zeros_like(qam.bits(x), dtype=seen.n0.dtype)
    prior, extrinsic = stages_of(task.model).feedback(x, first_pass, qam, rng)
    return replace(seen, prior=prior), extrinsic
