"""Trains only some of a model's parameters, and leaves the others at their fixed values."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice
from unfolded.evaluation.aim import CodeRate
from unfolded.models.hooks import Follow
from unfolded.models.parameters import Layout, Parameter, Values
from unfolded.training.fixed import FixedTuner
from unfolded.training.preset import Preset
from unfolded.training.task import Task


class Ablation:
    """Of the parameters that the user wants to `learn`. `tuning` is the baseline's effort."""

    def __init__(self, tasks: Sequence[Task], learn: Sequence[str], tuning: Preset) -> None:
        self.learned, self.tuning = _parameters_named(tasks, learn), tuning

    def __call__(
        self, whole: Layout, starts: Tensor, task: Task, tied: str, snr_db: float
    ) -> tuple[Layout, Tensor]:
        """The layout and the raw starts [S, P] of those parameters alone."""
        learned = list(self.learned)
        if isinstance(task.aim, CodeRate):  # The demapper always trains.
            learned += [name for name, known in whole.parameters.items() if not known.per_layer]
        if len(learned) == len(whole.parameters):
            return whole, starts
        fixed = FixedTuner(self.tuning)(task.model, task.link, whole.layers, snr_db, task.aim)
        return _narrowed(whole, starts, task, learned, task.model.values(fixed), tied)


def _parameters_named(tasks: Sequence[Task], learn: Sequence[str]) -> list[str]:
    """Translate the names in `learn` to those of the model's parameters."""
    model, link = tasks[0].model, tasks[0].link
    known = {model.learn_names.get(name, name): name for name in model.trained(link.system.qam)}
    if not known or any(task.link is not link for task in tasks):
        raise UnfoldedError(
            "learn needs a table of numbers for one system. Leave it out. To freeze a network's "
            "weights, call requires_grad_(False) on them."
        )
    for name in learn or ["[]"]:
        check_choice("learn", name, known)
    return [internal for name, internal in known.items() if name in learn]


def _narrowed(
    whole: Layout, starts: Tensor, task: Task, learned: Sequence[str], fixed: Values, tied: str
) -> tuple[Layout, Tensor]:
    """The first of several starts is the `fixed` baseline itself. So training cannot end worse."""
    chosen = {name: whole.parameters[name] for name in learned}
    rest = {name: known for name, known in whole.parameters.items() if name not in learned}
    parameters, follow = task.model.freeze(chosen, fixed)
    derive = partial(_derived, rest, fixed, follow)
    layout = Layout(parameters, whole.layers, [tied], whole.frozen, derive)
    values = [whole.values(start) for start in starts]
    rows = [layout.free(start).nan_to_num(0.0) for start in (fixed, *values)]
    return layout, torch.stack(rows[1:] if len(starts) == 1 else rows[:-1])


def _derived(
    rest: Mapping[str, Parameter], fixed: Values, follow: Follow | None, learned: Values
) -> Values:
    """The values of the parameters that are not learned."""
    values = {name: _like(fixed[name], learned, rest[name].per_layer) for name in rest}
    return {**values, **follow(learned)} if follow else values


def _like(value: Tensor, learned: Values, per_layer: bool) -> Tensor:
    """In training, learned values end in the axes [C, T, 1], as all of a layer's then must."""
    sample = next(iter(learned.values()))
    if not per_layer or sample.ndim < 4:
        return value.to(sample)
    return value.to(sample)[..., None, None, None].expand(*value.shape, *sample.shape[-3:])
