"""Which jobs of a multirun have finished, so that the same command goes on where it stopped."""

import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from unfolded.errors import Diverged, UnfoldedError
from unfolded.files import user_path, write_atomic
from unfolded.runs import folder
from unfolded.runs.checksums import listing, unlisted
from unfolded.runs.marker import LIMITS, differences, lasting
from unfolded.runs.outputs import (
    SWEEP_MARKER,
    SWEEP_RESULT,
    TRAINING,
    Outputs,
    existing,
    figures,
    read_record,
    refuse_foreign,
    remove,
)
from unfolded.runs.values import as_list

OVERRIDES, SEARCH_STATE = "overrides.json", "optuna.json"
HYDRA_RECORD = "multirun.yaml"
MERGED = (SWEEP_RESULT, *figures("sweep"))
FAILED_TRIAL = math.inf  # The score that tells Optuna of a failed job, since it refuses NaN.

until_exit = ExitStack()  # The lock on the sweep's folder, until the command ends.
begun: list[Path] = []  # That folder, for as long.


class EndedJob(NamedTuple):
    """A finished or failed job. `overrides` are by key, and `error` is empty unless it failed."""

    folder: Path
    overrides: dict[str, str]
    error: str
    diverged: bool


def is_search(hydra: Any) -> bool:
    """Whether Hydra's config has the Optuna sweeper."""
    return "optuna" in hydra.sweeper._target_


def begin(sweep: Path, config: Mapping[str, Any], overwrite: bool, outputs: Outputs) -> None:
    """Refuse the sweep before anything is written, or set up or take over its marker.

    Args:
        config: The sweep's config, with Hydra's part and with its interpolations unresolved.
    """
    until_exit.enter_context(folder.locked(sweep))
    begun.append(sweep)
    until_exit.callback(begun.clear)
    settings, marker = _settings(config["hydra"]["overrides"]["task"]), sweep / SWEEP_MARKER
    saved = _load(marker / OVERRIDES)
    last = read_record(sweep / HYDRA_RECORD)
    hydra = last.get("hydra")
    if not (isinstance(hydra, dict) and "merge" in (hydra.get("callbacks") or ())):
        last = {}  # The file is missing, or another program's.
    if not (isinstance(saved, dict) and {"settings", "overwrite"} <= saved.keys()):
        refuse_foreign(existing(marker, [OVERRIDES]))
        saved = None
    if not (last or saved):
        refuse_foreign(existing(sweep, [HYDRA_RECORD, "optimization_results.yaml", *MERGED]))
    refuse_foreign(unlisted(existing(sweep, MERGED), sweep / HYDRA_RECORD))
    if saved and _settings(saved["settings"]) == settings and (saved["overwrite"] or not overwrite):
        changed = last and differences(outputs.command, last, {**config, "hydra": hydra})
        _migrate_stamps(sweep, is_outdated=bool(changed))
        return
    names = [outputs.record, outputs.result, outputs.progress]
    taken = [path for name in names for path in sweep.glob(f"*/{name}")]
    taken += existing(sweep, [SWEEP_RESULT])
    last_overrides = last.get("hydra", {}).get("overrides", {}).get("task", [])
    unfinished = _settings(last_overrides) == settings and not (sweep / SWEEP_RESULT).exists()
    if taken and not (overwrite or unfinished):
        raise UnfoldedError(
            f"{taken[0]} exists, from a sweep that has finished or had other settings. "
            "Choose another output_dir, or pass overwrite=true."
        )
    remove_marker(sweep)
    started = {"settings": settings, "overwrite": overwrite, "replaces_sweep": bool(last)}
    write_atomic(marker / OVERRIDES, json.dumps(started))


@dataclass(frozen=True)
class SweepJob:
    """One job of a sweep. When it ends, a stamp in the sweep's marker says what it ran with.

    Attributes:
        name: The path of its folder, from the folder `sweep`.
        keys: Its resolved config.
        overrides: Those of the command line, with this job's values for the swept keys.
    """

    sweep: Path
    name: str
    outputs: Outputs
    keys: Mapping[str, Any]
    overrides: list[str]

    def is_finished(self) -> bool:
        place = self.sweep / self.name
        if not (place / self.outputs.record).exists() or (place / self.outputs.marker).exists():
            return False
        if (stamp := _load(self._stamp)) is not None:
            return self._matches(stamp) and not stamp.get("error")
        # Without overwrite, `begin` has made sure that whatever is here comes from this sweep.
        started = _load(self.sweep / SWEEP_MARKER / OVERRIDES)
        return started is not None and not started["overwrite"] and len(Path(self.name).parts) == 1

    def divergence(self) -> UnfoldedError | None:
        """The error of a job that has diverged before, and so need not run again."""
        stamp = _load(self._stamp) or {}
        return Diverged(stamp["error"]) if stamp.get("diverged") and self._matches(stamp) else None

    def mark_ended(self, error: Exception | None) -> None:
        stamp = {
            "job": self.name,
            "inputs": _inputs(self.keys),
            "settings": lasting(self.keys),
            "overrides": self.overrides,
            "error": str(error or ""),
            "diverged": isinstance(error, Diverged),
        }
        write_atomic(self._stamp, json.dumps(stamp))

    @property
    def _stamp(self) -> Path:
        digest = hashlib.sha256(json.dumps(self.name).encode()).hexdigest()[:32]
        return self.sweep / SWEEP_MARKER / f"job-{digest}.json"

    def _matches(self, stamp: dict[str, Any]) -> bool:
        """Whether the job ran with these keys and files. A sweeper may have drawn other keys."""
        if stamp.get("outdated") or stamp["inputs"] != _inputs(self.keys):
            return False
        if "settings" in stamp:
            return not differences(self.outputs.command, stamp["settings"], self.keys)
        return _settings(stamp.get("overrides", self.overrides)) == _settings(self.overrides)


def ended_jobs(sweep: Path) -> list[EndedJob]:
    jobs = []
    for stamp in map(_load, _stamps(sweep)):
        overrides = {}
        for text in stamp.get("overrides", []):
            key, _, value = text.lstrip("+").partition("=")
            overrides[key] = value.strip("'")
        error, diverged = stamp.get("error", ""), stamp.get("diverged", False)
        jobs.append(EndedJob(sweep / stamp["job"], overrides, error, diverged))
    return sorted(jobs, key=lambda job: (len(job.folder.name), job.folder.name))


def remove_earlier_jobs(sweep: Path, jobs: Sequence[EndedJob], outputs: Outputs) -> None:
    """Under overwrite, clear what an earlier sweep has left beside these jobs."""
    started = _load(sweep / SWEEP_MARKER / OVERRIDES) or {}
    if not (started.get("overwrite") and started.get("replaces_sweep", True)):
        return  # Without an earlier sweep, a folder with a number as its name is some other run's.
    kept = {job.folder for job in jobs if not job.error or (job.folder / outputs.marker).exists()}
    for stale in {path.parent for path in sweep.glob(f"*/{outputs.record}")} - kept:
        if stale.name.isdigit() and (files := outputs.written(stale)):
            if outputs is TRAINING:
                folder.remove_evaluation_of(stale / TRAINING.result)
            remove(files, sweep)


def list_merged(sweep: Path) -> None:
    """Add the checksums of the merged results to Hydra's record of the sweep."""
    for record in existing(sweep, [HYDRA_RECORD]):
        write_atomic(record, record.read_bytes() + listing(existing(sweep, MERGED), sweep).encode())


def remove_marker(sweep: Path) -> None:
    remove([*_stamps(sweep), *existing(sweep / SWEEP_MARKER, [SEARCH_STATE, OVERRIDES])], sweep)


def _settings(overrides: Sequence[str]) -> list[str]:
    """The overrides that change results. They keep their order, since that numbers the jobs."""
    transient = rf"\+*((overwrite|output_dir)=.*|({'|'.join(LIMITS)})=[^,(]*)"
    return [text for text in overrides if not re.fullmatch(transient, text)]


def _migrate_stamps(sweep: Path, is_outdated: bool) -> None:
    """Up to release 0.5, a stamp had a digest in place of its settings.

    Its overrides now identify the job, unless the sweep's config files have changed since.
    """
    for path in _stamps(sweep):
        stamp = _load(path)
        if stamp and stamp.pop("keys", None):
            write_atomic(path, json.dumps(stamp | {"outdated": is_outdated}))


def _stamps(sweep: Path) -> list[Path]:
    return list((sweep / SWEEP_MARKER).glob(f"job-{'[0-9a-f]' * 32}.json"))


def _inputs(keys: Mapping[str, Any]) -> list[int]:
    """When the tables and channel files that a job reads were last changed."""
    named = (keys.get("table"), keys.get("init"), keys["channel"].get("path"))
    paths = [user_path(str(path)) for paths in named for path in as_list(paths)]
    files = [p / TRAINING.result if (p / TRAINING.result).exists() else p for p in paths]
    return [file.stat().st_mtime_ns for file in files if file.exists()]


def _load(path: Path) -> Any:
    with suppress(OSError, ValueError):
        return json.loads(path.read_text("utf-8"))
    return None
