"""From the keys `model`, `estimator`, `loss` and `optimizer` to what training runs."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.runs import conf_files
from unfolded.runs.conf_files import OPTIONAL_GROUPS
from unfolded.runs.config import Config, arguments_of, build, described, target_of
from unfolded.runs.settings import TrainSettings
from unfolded.training.estimators import Estimator, Minibatch
from unfolded.training.losses import as_loss
from unfolded.training.objective import takes_values_by_vector
from unfolded.training.optimization import Optimization
from unfolded.training.task import Task

OPTIMIZATION_KEYS = [field.name for field in fields(Optimization)][2:]  # The others are torch's.


class Method(NamedTuple):
    """How a table is trained. `keys` are the three nodes that say so, with none left open."""

    estimator: Estimator | Minibatch
    loss: Callable[..., Tensor] | None
    optimization: Optimization | None
    keys: Config

    @property
    def record(self) -> dict[str, Any]:
        """What a table says of the loss and the optimiser."""
        return {key: described(self.keys[key]) for key in ("loss", "optimizer") if self.keys[key]}


def build_loss(node: Any) -> Callable[..., Tensor]:
    """From a node, a class or a function."""
    function = target_of("loss", node)
    if inspect.isroutine(function):
        return as_loss(partial(function, **arguments_of(node)))
    return as_loss(build("loss", node))


def build_optimization(node: Any) -> Optimization:
    """From a node whose `_target_` is the optimiser's class."""
    if isinstance(node, Optimization):
        return node
    arguments = arguments_of(node)
    schedule = {key: arguments.pop(key) for key in OPTIMIZATION_KEYS if key in arguments}
    return Optimization(target_of("optimizer", node), arguments, **schedule)


def method_of(settings: TrainSettings, task: Task, layers: int) -> Method:
    node, loss, optimizer = settings.estimator, settings.loss, settings.optimizer
    need = _need_of_batches(task, layers, has_loss=loss is not None)
    if need and node == conf_files.option("estimator", "smoothed"):  # The default.
        node = conf_files.option("estimator", "batch")
    estimator = build("estimator", node)
    if isinstance(estimator, Minibatch):
        loss = loss or conf_files.option("loss", OPTIONAL_GROUPS["loss"])
        optimizer = optimizer or conf_files.option("optimizer", OPTIONAL_GROUPS["optimizer"])
    elif not isinstance(estimator, Estimator):
        raise UnfoldedError("estimator needs a _target_ that subclasses Estimator, or its name.")
    elif need:
        raise UnfoldedError(f"{need} Use estimator=batch, or leave estimator out.")
    elif task.model.soft_loss and not task.model.has_soft_output:
        raise UnfoldedError(
            f"{type(task.model).__name__} has no read_out that goes with its run, so its LLRs "
            "cannot be trained. Give it one, or set its soft_loss to 0."
        )
    keys = {"estimator": node, "loss": loss, "optimizer": optimizer}
    return Method(
        estimator, loss and build_loss(loss), optimizer and build_optimization(optimizer), keys
    )


def default_estimator(task: Task, layers: int) -> Estimator | Minibatch:
    name = "batch" if _need_of_batches(task, layers, has_loss=False) else "smoothed"
    return build("estimator", conf_files.option("estimator", name))


def _need_of_batches(task: Task, layers: int, has_loss: bool) -> str | None:
    """Why no estimator will do that gives each vector values of its own."""
    if task.model.needs_batches:
        return f"model={task.model.name} is a network, which trains by backpropagation."
    if has_loss:
        return "This estimator has its own loss."
    if not takes_values_by_vector(task, layers):
        return (
            f"{type(task.model).__name__}.run uses a parameter with a width as a whole, but this "
            "estimator gives each entry the shape [C, T, 1]."
        )
    return None
