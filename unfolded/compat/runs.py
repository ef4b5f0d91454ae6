"""Runs that earlier releases left unfinished. Their settings are given under dotted keys."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from unfolded.compat.paths import as_in_release_4

RENAMED = {
    "unfolded.training.recipe.Recipe": "unfolded.training.preset.Preset",
    "unfolded.models.ps_admm.model.PenaltySharing": "unfolded.models.ps_admm.model.PSADMMModel",
}
# Keys that they lacked, with the values that give their behaviour.
LATER_KEYS = {
    "model._target_": "unfolded.models.ps_admm.model.PSADMMModel",
    "channel.skip_zeros": False,
    "channel.skip_nan": False,
    "mixture": None,
    "ebn0_db": None,
    "paths": 0,
    "priors": False,
    "study.passes": [1],
    "study.speed": 0,
    "study.share": [],
}
# The values that they gave to keys, beside the default that has since taken their place.
OLD_DEFAULTS = {
    "preset.steps_per_epoch": ((100, 40), None),
    "preset.learning_rate": ((0.06, 0.09), None),
    "study.frames": ((24,), 64),
}
# Keys that release 0.3 lacked, with their defaults, and those that it could not leave null.
ADDED_KEYS = [
    ("loss", None),
    ("optimizer", None),
    ("model.pool_priors", None),
    ("study.impaired", 60),
    ("study.rounds", [0]),
    ("study.interpolator", True),
    ("rounds", 0),
    *((key, None) for key in ("learn", "labels", "target_ber", "target_ser")),
    *((key, None) for key in ("code_rate", "by_snr")),
    ("mismatch", False),
    ("channel.max_matrices", None),
    ("model.stages", "unfolded.training.adaptive_stages.AdaptiveStages"),
]
ADDED_NODES = ("detector.kbest_p4", "detector.kbest_p8")
OPENED_KEYS = {
    "preset.starts": 4,
    "preset.batch_symbols": 4096,
    "preset.validation_symbols": 524288,
}
OLD_VECTORS, URBAN_VECTORS = 8, 128  # Release 0.1 gave UMi and UMa channels as few as any other.
MIXTURE_PARTS = {"general": 22, "small": 8, "square": 13}  # Later parts follow these.


def as_in_release_3(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings as release 0.3 had them, so that a key added since sets no run apart."""
    found: dict[str, Any] = {}
    for name, value in config.items():
        key = prefix + name
        value = as_in_release_4(value) if isinstance(value, str) else value
        if key in ADDED_NODES or (key == "impairments" and _is_off(value)):
            continue
        if isinstance(value, Mapping):
            found[name] = as_in_release_3(value, f"{key}.")
        elif value is None and key in OPENED_KEYS:
            found[name] = OPENED_KEYS[key]
        elif (key, value) not in ADDED_KEYS:
            found[name] = value
    return found


def _is_off(impairments: Any) -> bool:
    """An interferer of 0 dB is one."""
    if not isinstance(impairments, Mapping) or impairments.get("interferer_db") is not None:
        return False
    return not any(value for name, value in impairments.items() if name != "_target_")


def is_earlier(marker: Mapping[str, Any]) -> bool:
    return "inputs" in marker and "paths" not in marker


def same_run(before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Whether today's settings `now` go on with an earlier release's run."""
    expected = LATER_KEYS | {key: RENAMED.get(str(value), value) for key, value in before.items()}
    for key, (olds, default) in OLD_DEFAULTS.items():
        if expected.get(key) in olds and now.get(key) == default:
            del expected[key]
    key = "budget.vectors_per_channel"
    if "model._target_" not in before and (before.get(key), now.get(key)) == (
        OLD_VECTORS,
        URBAN_VECTORS,
    ):
        del expected[key]
    return all(
        RENAMED.get(str(now.get(key)), now.get(key, value)) == value
        for key, value in expected.items()
    )


def go_on_without_guard(
    config: Mapping[str, Any], marker: Mapping[str, Any]
) -> tuple[Any, int | None]:
    """An adaptive table whose training began before the guard is finished without one.

    Returns the model's node, and how many parts a shipped mixture then had, or None for all.
    """
    node, saved = config["model"], marker.get("model")
    if not (isinstance(node, dict) and node.get("guard") is True and isinstance(saved, dict)):
        return node, None
    began_earlier = is_earlier(marker) or marker.get("inputs", {}).get("release") == "0.2"
    if not began_earlier or (config["overwrite"] and not marker.get("overwrite")):
        return node, None
    return node | {"guard": False}, MIXTURE_PARTS.get(str(config["mixture"]), 0)


def default_detectors(names: list[str], marker: Mapping[str, Any]) -> list[str]:
    """An earlier release's evaluation goes on without a tuned baseline that it lacked."""
    earlier = [name for name in names if not name.startswith("fixed_tuned")]
    return earlier if marker.get("detectors") == earlier else names


def has_earlier_tuning(journal: Iterable[Path]) -> bool:
    """Release 0.4 tuned the fixed baseline otherwise, so its counts cannot be continued."""
    return any(re.search(r"-fixed-\d+\.json$", path.name) for path in journal)
