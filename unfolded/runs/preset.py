"""The effort of a run: `tuning`, and `preset` with the keys that may depend on the task."""

from collections.abc import Sequence
from typing import Any

from unfolded.errors import check_range
from unfolded.evaluation.aim import CodeRate
from unfolded.runs.config import Config, build
from unfolded.training.preset import Preset
from unfolded.training.task import Task

FULL = {"steps_per_epoch": 100, "learning_rate": 0.06}
BRISK = {"steps_per_epoch": 40, "learning_rate": 0.09}
OF_TABLES = {"starts": 4, "batch_symbols": 4096, "validation_symbols": 524288}
FOR_CODES = FULL | {"validation_symbols": 65536}  # A cross-entropy settles long before a BER does.
RARE = 10  # A target BER that is further below 1e-3 than this factor needs more validation data.
MOST_VALIDATION_SYMBOLS = 2**22


def tuning_of(config: Config) -> Preset:
    """The effort that goes into fixed parameters, which have no guard to fit in place of epochs."""
    tuning: Preset = build("tuning", config["tuning"], Preset)
    check_range("tuning.epochs", tuning.epochs, 1, 1e6)
    return tuning


def completed(
    node: Any, tasks: Sequence[Task], unfinished: Any = None, batches: bool = False
) -> Any:
    """A preset with its nulls filled in.

    Args:
        unfinished: The preset of the run that is resumed. That of a full run keeps it full.
        batches: Whether the estimator is `batch`, which is never brisk.
    """
    if not isinstance(node, dict):
        return node
    brisk = (
        node.get("steps_per_epoch") is None
        and not batches
        and all(task.model.settles_early(task.link.system) for task in tasks)
        and not (isinstance(unfinished, dict) and FULL.items() <= unfinished.items())
    )
    defaults: dict[str, Any] = OF_TABLES | (BRISK if brisk else FULL)
    defaults |= tasks[0].model.preset_defaults
    if isinstance(aim := tasks[0].aim, CodeRate):
        defaults |= FOR_CODES
    elif aim.rarity > RARE:
        symbols = defaults["validation_symbols"] * aim.rarity / RARE
        defaults["validation_symbols"] = min(int(symbols), MOST_VALIDATION_SYMBOLS)
    return {key: defaults.get(key) if value is None else value for key, value in node.items()}
