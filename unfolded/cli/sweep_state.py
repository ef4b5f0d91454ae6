"""Which jobs of a multirun have finished, so that the same command goes on where it stopped."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from unfolded.compat import runs as compat
from unfolded.errors import Diverged, UnfoldedError
from unfolded.files import user_path, write_atomic
from unfolded.runs import folder
from unfolded.runs.outputs import (
    EVALUATION,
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

until_exit = ExitStack()  # The lock on the sweep's folder, until the command ends.
begun: list[Path] = []  # That folder, for as long.


class EndedJob(NamedTuple):
    """One that has ended. `overrides` are by key, and `error` is empty unless it has failed."""

    folder: Path
    overrides: dict[str, str]
    error: str
    diverged: bool


def begin(sweep: Path, overrides: Sequence[str], overwrite: bool, outputs: Outputs) -> None:
    """Refuse the sweep before anything is written, or set up or take over its marker."""
    until_exit.enter_context(folder.locked(sweep))
    begun.append(sweep)
    until_exit.callback(begun.clear)
    settings, marker = _settings(overrides), sweep / SWEEP_MARKER
    saved = _load(marker / OVERRIDES)
    last = read_record(sweep / HYDRA_RECORD).get("hydra")
    last = last if isinstance(last, dict) and "merge" in (last.get("callbacks") or ()) else {}
    if not (isinstance(saved, dict) and {"settings", "overwrite"} <= saved.keys()):
        refuse_foreign(existing(marker, [OVERRIDES]))
        saved = None
    if not (last or saved):
        names = [HYDRA_RECORD, "optimization_results.yaml", SWEEP_RESULT, *figures("sweep")]
        refuse_foreign(existing(sweep, names))
    if saved and _settings(saved["settings"]) == settings and (saved["overwrite"] or not overwrite):
        return
    names = [outputs.record, outputs.result, outputs.progress]
    taken = [path for name in names for path in sweep.glob(f"*/{name}")] + existing(
        sweep, [SWEEP_RESULT]
    )
    is_repeated = _settings(last.get("overrides", {}).get("task", [])) == settings
    unfinished = is_repeated and not (sweep / SWEEP_RESULT).exists()
    if taken and not (overwrite or unfinished):
        raise UnfoldedError(
            f"{taken[0]} exists, from a sweep that has finished or had other settings. "
            "Choose another output_dir, or pass overwrite=true."
        )
    remove_marker(sweep)
    started = {"settings": settings, "overwrite": overwrite, "replaces_sweep": bool(last)}
    write_atomic(marker / OVERRIDES, json.dumps(started))


def is_finished(sweep: Path, job: str, command: str, keys: Mapping[str, Any]) -> bool:
    outputs = TRAINING if command == "train" else EVALUATION
    if not (sweep / job / outputs.record).exists() or (sweep / job / outputs.marker).exists():
        return False
    if (stamp := _load(_stamp(sweep, job))) is not None:
        return _is_of(stamp, keys) and not stamp.get("error")
    # Without overwrite, `begin` has made sure that whatever is here comes from this sweep.
    started = _load(sweep / SWEEP_MARKER / OVERRIDES)
    return started is not None and not started["overwrite"] and len(Path(job).parts) == 1


def divergence(sweep: Path, job: str, keys: Mapping[str, Any]) -> UnfoldedError | None:
    """The error of a job that has diverged before, and so need not run again."""
    stamp = _load(_stamp(sweep, job)) or {}
    return Diverged(stamp["error"]) if stamp.get("diverged") and _is_of(stamp, keys) else None


def mark_ended(
    sweep: Path, job: str, keys: Mapping[str, Any], overrides: list[str], error: Exception | None
) -> None:
    stamp = {"job": job, "inputs": _inputs(keys), "keys": _digest(folder.without_limits(keys))}
    stamp |= {"overrides": overrides, "error": str(error or "")}
    write_atomic(_stamp(sweep, job), json.dumps(stamp | {"diverged": isinstance(error, Diverged)}))


def ended_jobs(sweep: Path) -> list[EndedJob]:
    jobs = []
    for stamp in map(_load, _stamps(sweep)):
        pairs = (text.lstrip("+").partition("=")[::2] for text in stamp.get("overrides", []))
        failure = stamp.get("error", ""), stamp.get("diverged", False)
        jobs.append(
            EndedJob(sweep / stamp["job"], {key: text.strip("'") for key, text in pairs}, *failure)
        )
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


def remove_marker(sweep: Path) -> None:
    remove([*_stamps(sweep), *existing(sweep / SWEEP_MARKER, [SEARCH_STATE, OVERRIDES])], sweep)


def _settings(overrides: Sequence[str]) -> list[str]:
    """In order, since that numbers the jobs."""
    transient = rf"\+*((overwrite|output_dir)=.*|({'|'.join(folder.LIMITS)})=[^,(]*)"
    return [text for text in overrides if not re.fullmatch(transient, text)]


def _is_of(stamp: dict[str, Any], keys: Mapping[str, Any]) -> bool:
    """Whether the job ran with these keys and files. A sweeper may have drawn other keys."""
    digests = None, _digest(folder.without_limits(keys)), _digest(keys)  # As releases wrote them.
    return stamp.get("keys") in digests and stamp["inputs"] == _inputs(keys)


def _stamp(sweep: Path, job: str) -> Path:
    return sweep / SWEEP_MARKER / f"job-{_digest(job)}.json"


def _stamps(sweep: Path) -> list[Path]:
    return list((sweep / SWEEP_MARKER).glob(f"job-{'[0-9a-f]' * 32}.json"))


def _digest(value: Any) -> str:
    if isinstance(value, Mapping):
        value = {key: own for key, own in value.items() if key not in folder.TRANSIENT_KEYS}
        value = compat.as_in_release_3(value)
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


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
