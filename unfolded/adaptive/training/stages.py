"""The adaptive model's guard, which is fitted after its layers, with and without priors."""

from collections.abc import Sequence
from typing import Any

import torch

from unfolded.adaptive.training.guard import fit_guard
from unfolded.adaptive.training.guard_examples import has_paths
from unfolded.errors import UnfoldedError
from unfolded.models.base import Model
from unfolded.tables.table import Table
from unfolded.training.preset import Preset
from unfolded.training.stages import Stages
from unfolded.training.task import Task, common_sizes

# For each value of `model.guard`: whether the guards to be fitted run with a search.
SEARCHES = {True: (False, True), "plain": (False,), "paths": (True,)}


class AdaptiveStages(Stages):
    """`model.guard` chooses both guards, one of them, or none."""

    def finish(self, table: Table, tasks: Sequence[Task], preset: Preset) -> Table:
        if not (guard := _guard_of(tasks[0].model)):
            return table
        searches = SEARCHES[guard if table.layers else "paths"]
        return fit_guard(table, tasks, preset.validation_symbols, searches)

    def finish_alone(self, tasks: Sequence[Task], layers: int, init: Table | None) -> Table:
        model = tasks[0].model
        if not _guard_of(model):
            return super().finish_alone(tasks, layers, init)
        if not layers and not all(map(has_paths, tasks)):
            raise UnfoldedError("Without layers and paths there is only MMSE. Pass paths=4 or 8.")
        return init or model.table({"paths_mmse_base": torch.zeros(())}, common_sizes(tasks))

    def record(self, model: Model) -> dict[str, Any]:
        return {"guard": _guard_of(model), "soft_loss": model.soft_loss}


def _guard_of(model: Any) -> bool | str:
    return model.guard
