"""Runs that earlier releases left unfinished."""

import re
from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

VERSION_KEY = "marker_version"
# Each is (version, group, key, its former defaults, its present default), for a default that has
# changed after that version of the marker.
FORMER_DEFAULTS = [
    (1, "preset", "steps_per_epoch", (100, 40), None),
    (1, "preset", "learning_rate", (0.06, 0.09), None),
    (1, "study", "frames", (24,), 64),
    (2, "preset", "starts", (4,), None),
    (2, "preset", "batch_symbols", (4096,), None),
    (2, "preset", "validation_symbols", (524288,), None),
]
# Release 0.1, whose marker has no model, gave UMi and UMa channels as few vectors as any other.
FORMER_VECTORS = (1, "budget", "vectors_per_channel", (8,), 128)
WITHOUT_GUARD = {"release": "0.2"}  # In a marker's inputs, it notes a training without a guard.
MIXTURE_PARTS = {"general": 22, "small": 8, "square": 13}  # Later parts follow these.


def version_of(marker: Mapping[str, Any]) -> int:
    """Releases 0.1 and 0.2 wrote version 1, and 0.3 to 0.5 wrote version 2. Neither says so."""
    is_first = "inputs" in marker and "paths" not in marker
    return marker.get(VERSION_KEY, 1 if is_first else 2)


def migrated(marker: dict[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """Return a marker as this release would have written it.

    Args:
        marker: As it was read.
        now: The marker of the present command. An old marker does not say whether a value was a
            default or the user's choice, so that value is read in the way that matches `now`.
    """
    version, marker = version_of(marker), deepcopy(marker)
    changes = FORMER_DEFAULTS if "model" in marker else [*FORMER_DEFAULTS, FORMER_VECTORS]
    for last_version, group, key, former, present in changes:
        saved, asked = marker.get(group), now.get(group)
        applies = version <= last_version and isinstance(saved, dict) and isinstance(asked, dict)
        if applies and marker[group].get(key) in former and now[group].get(key) == present:
            marker[group][key] = present
    if version == 1 and WITHOUT_GUARD.items() <= now["inputs"].items():
        marker["model"]["guard"] = False
        marker["inputs"] |= WITHOUT_GUARD
    if version < now[VERSION_KEY]:
        marker[VERSION_KEY] = now[VERSION_KEY]
    return marker


def began_without_guard(marker: Mapping[str, Any], model: Any, overwrite: bool) -> bool:
    """Whether this continues an adaptive training from before the guard, which then gets none."""
    wants_guard = isinstance(model, dict) and model.get("guard") is True
    if not (wants_guard and isinstance(marker.get("model"), dict)):
        return False
    began_earlier = version_of(marker) == 1 or "release" in marker.get("inputs", {})
    restarts = overwrite and not marker.get("overwrite")
    return began_earlier and not restarts


def default_detectors(names: list[str], marker: Mapping[str, Any]) -> list[str]:
    """An earlier release's evaluation goes on without the baselines that it lacked."""
    without_admm = [name for name in names if name != "admm"]
    without_tuned = [name for name in without_admm if not name.startswith("fixed_tuned")]
    earlier = marker.get("detectors")
    return earlier if earlier in (without_admm, without_tuned) else names


def has_earlier_names(journal: Iterable[Path], names: Collection[str]) -> bool:
    """With a list of tables, what is now learned1_w14 was counted as learned_w141."""
    moved = (re.sub(r"(\d+)(_[a-z]\d+)", r"\2\1", name, count=1) for name in names)
    earlier = {name.replace("-", "") for name in moved} - set(names)
    return any(f'"{name}"' in path.read_text("utf-8") for path in journal for name in earlier)


def has_earlier_tuning(journal: Iterable[Path]) -> bool:
    """Release 0.4 tuned the fixed baseline otherwise, so its counts cannot be continued."""
    return any(re.search(r"-fixed-\d+\.json$", path.name) for path in journal)
