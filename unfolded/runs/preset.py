"""The effort of a run: `tuning`, and `preset` with the keys that may depend on the task."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from unfolded.errors import check_range
from unfolded.evaluation.aim import CodeRate
from unfolded.runs.config import build
from unfolded.runs.settings import RunSettings
from unfolded.training.preset import Preset
from unfolded.training.task import Task

# A key of `preset` that is null takes the default of `Preset`, unless one of these applies.
SHORT_SCHEDULE = {"steps_per_epoch": 40, "learning_rate": 0.09}  # If the model settles early.
FULL_SCHEDULE = {key: getattr(Preset, key) for key in SHORT_SCHEDULE}
PATTERN_SCHEDULE = {"steps_per_epoch": 48, "learning_rate": 0.09}
# With few users, rare weak channels cause the errors, and it takes a whole batch to meet them.
FEW_USERS, HALF_BATCH = 8, {"batch_symbols": 2048}
FOR_CODES = FULL_SCHEDULE | {"validation_symbols": 65536}  # A cross-entropy settles before a BER.
RARE = 10  # A target BER that is further below 1e-3 than this factor needs more validation data.
MOST_VALIDATION_SYMBOLS = 2**22


def tuning_of(settings: RunSettings) -> Preset:
    """The effort that goes into fixed parameters, which have no guard to fit in place of epochs."""
    tuning: Preset = build("tuning", settings.tuning, Preset)
    check_range("tuning.epochs", tuning.epochs, 1, 1e6)
    return tuning


def completed(
    node: Any,
    tasks: Sequence[Task],
    unfinished: Any = None,
    batches: bool = False,
    from_patterns: bool = False,
) -> Any:
    """A preset with its nulls filled in.

    Args:
        unfinished: The preset of the run that is resumed, which keeps its schedule.
        batches: Whether the estimator is `batch`, which never takes a short schedule.
        from_patterns: Whether PS-ADMM starts from its patterns, and all its numbers are trained.
    """
    if not isinstance(node, dict):
        return node
    schedules: list[Mapping[str, float]] = [FULL_SCHEDULE]  # The last that applies is taken.
    if node.get("steps_per_epoch") is None and not batches:
        if all(task.model.settles_early(task.link.system) for task in tasks):
            schedules.append(SHORT_SCHEDULE)
        if from_patterns:
            has_many = tasks[0].link.system.users > FEW_USERS
            schedules.append(PATTERN_SCHEDULE | (HALF_BATCH if has_many else {}))
    steps = unfinished.get("steps_per_epoch") if isinstance(unfinished, dict) else None
    begun = [schedule for schedule in schedules if schedule["steps_per_epoch"] == steps]
    defaults = asdict(Preset()) | dict((begun or schedules)[-1])
    defaults |= tasks[0].model.preset_defaults
    if isinstance(aim := tasks[0].aim, CodeRate):
        defaults |= FOR_CODES
    elif aim.rarity > RARE:
        symbols = defaults["validation_symbols"] * aim.rarity / RARE
        defaults["validation_symbols"] = min(int(symbols), MOST_VALIDATION_SYMBOLS)
    return {key: defaults.get(key) if value is None else value for key, value in node.items()}
