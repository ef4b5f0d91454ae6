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
from unfolded.runs.folder import EVALUATION, TRAINING, Outputs
from unfolded.runs.values import as_list

MARKER = "unfinished-sweep"
OVERRIDES = "overrides.json"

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
    settings, marker = _settings(overrides), sweep / MARKER
    saved = _load(marker / OVERRIDES)
    if saved and _settings(saved["settings"]) == settings and (saved["overwrite"] or not overwrite):
        return
    names = (outputs.record, outputs.result, outputs.progress)
    taken = [path for name in names for path in sweep.glob(f"*/{name}")]
    last = folder.read_record(sweep / "multirun.yaml").get("hydra", {}).get("overrides", {})
    unfinished = _settings(last.get("task", [])) == settings and not (sweep / "sweep.csv").exists()
    if taken and not (overwrite or unfinished):
        raise UnfoldedError(
            f"{taken[0]} exists, from a sweep that has finished or had other settings. "
            "Choose another output_dir, or pass overwrite=true."
        )
    folder.remove(marker)
    write_atomic(marker / OVERRIDES, json.dumps({"settings": settings, "overwrite": overwrite}))


def is_finished(sweep: Path, job: str, command: str, keys: Mapping[str, Any]) -> bool:
    outputs = TRAINING if command == "train" else EVALUATION
    if not (sweep / job / outputs.record).exists() or (sweep / job / outputs.marker).exists():
        return False
    if (stamp := _load(_stamp(sweep, job))) is not None:
        return _is_of(stamp, keys) and not stamp.get("error")
    # Without overwrite, `begin` has made sure that whatever is here comes from this sweep.
    started = _load(sweep / MARKER / OVERRIDES)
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


def end(sweep: Path, outputs: Outputs) -> list[EndedJob]:
    """This sweep's jobs. Under overwrite, the folders of an earlier sweep's are cleared."""
    jobs = []
    for stamp in map(_load, (sweep / MARKER).glob("job-*.json")):
        pairs = (text.lstrip("+").partition("=")[::2] for text in stamp.get("overrides", []))
        failure = stamp.get("error", ""), stamp.get("diverged", False)
        jobs.append(
            EndedJob(sweep / stamp["job"], {key: text.strip("'") for key, text in pairs}, *failure)
        )
    if (_load(sweep / MARKER / OVERRIDES) or {}).get("overwrite"):
        for stale in {path.parent for path in sweep.glob(f"*/{outputs.record}")}:
            kept = any(
                job.folder == stale and (not job.error or (stale / outputs.marker).exists())
                for job in jobs
            )
            if stale.name.isdigit() and not kept:
                folder.remove_evaluation_of(stale / TRAINING.result)
                outputs.remove(stale)
                with suppress(OSError):
                    stale.rmdir()
    return sorted(jobs, key=lambda job: (len(job.folder.name), job.folder.name))


def _settings(overrides: Sequence[str]) -> list[str]:
    """In order, since that numbers the jobs."""
    transient = rf"\+*((overwrite|output_dir)=.*|({'|'.join(folder.LIMITS)})=[^,(]*)"
    return [text for text in overrides if not re.fullmatch(transient, text)]


def _is_of(stamp: dict[str, Any], keys: Mapping[str, Any]) -> bool:
    """Whether the job ran with these keys and files. A sweeper may have drawn other keys."""
    digests = None, _digest(folder.without_limits(keys)), _digest(keys)  # As releases wrote them.
    return stamp.get("keys") in digests and stamp["inputs"] == _inputs(keys)


def _stamp(sweep: Path, job: str) -> Path:
    return sweep / MARKER / f"job-{_digest(job)}.json"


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
