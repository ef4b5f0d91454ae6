"""The marker of an unfinished run. It holds the settings, so that only the same run resumes."""

from collections.abc import Mapping
from typing import Any

from unfolded.compat import runs as compat
from unfolded.compat.paths import with_present_targets
from unfolded.runs import conf_files

# Raise it, and add a step to `compat.migrated`, when a key changes its name, meaning or default.
# A new key needs neither, if its default gives the earlier behaviour.
VERSION = 3
TRANSIENT_KEYS = ("overwrite", "output_dir", "logger", "callbacks")  # They change no result.
LIMITS = ("trainer.max_steps", "trainer.max_time")  # They only decide how far one command gets.


def lasting(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings without the `TRANSIENT_KEYS`."""
    return {key: value for key, value in settings.items() if key not in TRANSIENT_KEYS}


def new_marker(record: Mapping[str, Any], inputs: Mapping[str, str]) -> dict[str, Any]:
    """Return the marker of a run, from its settings and the digests of the files that it reads."""
    marker = {compat.VERSION_KEY: VERSION, **lasting(record)}
    return marker | {"inputs": dict(inputs), "overwrite": record["overwrite"]}


def differences(command: str, saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Name the dotted keys in which two runs differ. A missing key counts as its default."""
    before, after = _comparable(command, saved), _comparable(command, now)
    return [key for key in before | after if before.get(key) != after.get(key)]


def _comparable(command: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    complete = conf_files.with_defaults(command, with_present_targets(dict(settings)))
    leaves = conf_files.flattened(lasting(complete))
    return {key: value for key, value in leaves.items() if not key.startswith(LIMITS)}
