"""The starting points of a table's training, as vectors of unconstrained numbers."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.evaluation.aim import CodeRate
from unfolded.link.streams import Stream
from unfolded.models.base import Model
from unfolded.models.parameters import Layout
from unfolded.models.ps_admm.demapper import COEFFICIENTS
from unfolded.models.ps_admm.model import PSADMMModel, inverses_of, is_paper_model
from unfolded.models.ps_admm.starts import PATTERN_LAYERS, as_values, patterned, soft, within_a_word
from unfolded.tables.table import Table
from unfolded.training.task import Task
from unfolded.training.tuning.inverses import with_few_inverses


class RawTable(nn.Module):
    """A table's numbers as one parameter, in which `layout` places them."""

    def __init__(self, layout: Layout, raw: Tensor) -> None:
        super().__init__()
        self.layout, self.raw = layout, nn.Parameter(raw.float())


def has_patterns(task: Task, layers: int) -> bool:
    """Whether PS-ADMM's patterns suit this task. A subclass keeps its own starts."""
    model = task.model
    is_stock = type(model) is PSADMMModel and is_paper_model(model) and not inverses_of(model)
    return is_stock and layers == PATTERN_LAYERS and not isinstance(task.aim, CodeRate)


def raw_starts(
    task: Task, layers: int, count: int, init: Table | None, tied: str, snr_db: float
) -> tuple[Layout, Tensor]:
    """Where a table's values lie in a raw vector, and such a vector for each start: [S, P]."""
    model, link = task.model, task.link
    wanted = link.system, layers, snr_db, count, link.rng(Stream.TRAIN, "starts")
    derive = None
    if init:
        starts: Any = [model.values(init)]
    elif isinstance(task.aim, CodeRate):
        starts = as_values(soft(*wanted))
    elif has_patterns(task, layers) and tied == "nothing" and not task.ablation:
        starts, derive = as_values(patterned(link.system, *wanted[2:])), within_a_word
    else:
        starts = model.starts(*wanted)
    parameters = model.trained(link.system.qam)
    if isinstance(task.aim, CodeRate):  # The demapper trains with the layers.
        parameters = {**parameters, **COEFFICIENTS}
        usual = {name: parameter.initial(layers) for name, parameter in COEFFICIENTS.items()}
        starts = [usual | dict(start) for start in starts]
    equal = parameters if tied == "everything" else [tied]
    layout = Layout(parameters, layers, equal, model.frozen_values(starts[0]), derive)
    raw = torch.stack([layout.free(start) for start in starts])
    if task.ablation:
        layout, raw = task.ablation(layout, raw, task, tied, snr_db)
    return with_few_inverses(layout, raw, model)


def table_of(raw: Tensor, layout: Layout, model: Model, sizes: Mapping[str, int | None]) -> Table:
    """The table that a raw vector [P] stands for."""
    return model.with_fingerprint(model.table(layout.values(raw.detach().cpu().double()), sizes))
