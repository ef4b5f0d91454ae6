"""The keys of `preset` that may be left to depend on the task."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The commands import this before they load torch.
    from unfolded.training.task import Task

FULL = {"steps_per_epoch": 100, "learning_rate": 0.06}
BRISK = {"steps_per_epoch": 40, "learning_rate": 0.09}


def completed(node: Any, tasks: Sequence["Task"], unfinished: Any = None) -> Any:
    """A preset with its nulls filled in. The `unfinished` preset of a full run keeps it full."""
    if not isinstance(node, dict):
        return node
    brisk = (
        node.get("steps_per_epoch") is None
        and all(task.model.settles_early(task.link.system) for task in tasks)
        and not (isinstance(unfinished, dict) and FULL.items() <= unfinished.items())
    )
    defaults = BRISK if brisk else FULL
    return {key: defaults.get(key) if value is None else value for key, value in node.items()}
