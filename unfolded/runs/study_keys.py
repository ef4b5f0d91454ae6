"""The keys of an evaluation that a study has no use for. Giving one must not pass unnoticed."""

from typing import Any

from unfolded.errors import UnfoldedError, warn
from unfolded.runs import conf_files
from unfolded.runs.config import Config
from unfolded.runs.outputs import study_name
from unfolded.runs.settings import EvaluateSettings

TARGETS = ("target_ber", "target_ser")
TABLES = ("table", "labels", "mismatch")
SYSTEM = ("antennas", "users", "qam")
# A result would not be what these ask for, so they are refused.
UNUSED = {
    "coded": TARGETS,
    "convergence": (*TARGETS, *TABLES, "model", "layers", "detectors"),
    "depth": (*TARGETS, "labels", "layers"),
    "layers": TARGETS,
    "paper_ber": (*TABLES, "users", "qam"),
    "penalties": (*TARGETS, *TABLES, "model", "layers", "detectors"),
    "quantization": ("labels", "detectors"),
    "slot": TARGETS,
    "slot_stress": (*TARGETS, *SYSTEM, "channel", "ebn0_db", "labels", "mismatch"),
    "stress": (*TARGETS, "channel"),
}
REMEDIES = {
    ("depth", "layers"): "Give the depths as study.layers.",
    ("paper_ber", "users"): "Give them as study.users.",
    ("paper_ber", "qam"): "Give the orders as study.qams.",
}

TRAINING = ("preset", "tuning", "detector")
COUNTING = ("budget.target_errors", "budget.min_channels", "budget.vectors_per_channel")
# These only set the effort of a step that the study lacks. One set of them often serves a sweep
# over studies, so they draw a warning.
UNUSED_EFFORT = {
    "coded": COUNTING,
    "convergence": (*TRAINING, "budget.target_errors"),
    "penalties": TRAINING,
    "quantization": TRAINING,
    "slot": COUNTING,
    "slot_stress": (*TRAINING, "budget"),
    "stress": COUNTING,
}


def check_keys(settings: EvaluateSettings) -> None:
    """Refuse the keys that the study would ignore, unless they are at their defaults."""
    if settings.mismatch and settings.table is None:
        raise UnfoldedError("mismatch=true is for your own table. Give table, or leave it out.")
    study = study_name(settings.study) or ""
    refuse_keys(settings, UNUSED.get(study, ()))
    if unused := _changed(settings, UNUSED_EFFORT.get(study, ())):
        warn(f"study={study} does not use {' or '.join(unused)}.")


def refuse_keys(settings: EvaluateSettings, keys: tuple[str, ...]) -> None:
    study = study_name(settings.study) or ""
    for key in _changed(settings, keys):
        remedy = REMEDIES.get((study, key), f"Leave {key} out, or use study=ber.")
        raise UnfoldedError(f"study={study} does not use {key}. {remedy}")


def _changed(settings: EvaluateSettings, keys: tuple[str, ...]) -> list[str]:
    """List the `keys` that are not at the study's defaults."""
    if not keys:
        return []
    record = settings.record()
    defaults = EvaluateSettings.of({"study": study_name(settings.study)}).record()
    return [key for key in keys if _values(record, key) != _values(defaults, key)]


def _values(record: Config, key: str) -> dict[str, Any]:
    """The values of a dotted key, and of all keys below it."""
    leaves = conf_files.flattened(record)
    return {name: value for name, value in leaves.items() if f"{name}.".startswith(f"{key}.")}
