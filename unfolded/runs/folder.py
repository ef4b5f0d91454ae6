"""A run's output folder: never shared, never overwritten silently, and resumed if unfinished."""

import errno
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, SoftFileLease, Timeout

from unfolded.compat import runs as compat
from unfolded.errors import UnfoldedError, warn
from unfolded.files import user_path, write_atomic
from unfolded.runs.checksums import listing
from unfolded.runs.marker import differences, new_marker
from unfolded.runs.outputs import (
    EVALUATION,
    LOGGER_RUNS,
    TRAINING,
    Outputs,
    existing,
    read_record,
    refuse_foreign,
    remove,
)
from unfolded.runs.values import as_list

NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
LEASE_SECONDS = 30.0
WAITING_SECONDS = 45.0  # Long enough to see a lease expire.
# Without flock, earlier releases left a process number and a host's name in the lock file.
OUR_LOCK = re.compile(rb"(\d+\n\S+\n(\d+\n)?)?")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The lock is freed when its process ends, however it ends."""
    with ExitStack() as stack:
        try:
            locks = existing(folder, [".lock"])
            refuse_foreign(path for path in locks if not OUR_LOCK.fullmatch(path.read_bytes()))
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_lock(folder))
        except Timeout:
            raise UnfoldedError(
                f"Another run is using {folder}. Wait for it, or choose another output_dir."
            ) from None
        except OSError as error:
            raise UnfoldedError(
                f"Cannot write {folder}: {error.strerror}. Choose a folder that you can write to."
            ) from error
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / ".lock").unlink()


def _lock(folder: Path) -> AbstractContextManager[Any]:
    """The system's lock, or else a lease, which expires once its holder stops renewing it."""
    try:
        return FileLock(folder / ".lock", fallback_to_soft=False).acquire(blocking=False)
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
    lease = SoftFileLease(folder / ".unfolded-lease", lease_duration=LEASE_SECONDS)
    with suppress(Timeout):
        return lease.acquire(blocking=False)
    print(f"Waiting up to {WAITING_SECONDS:.0f} s to see whether the run in {folder} has ended.")
    return lease.acquire(timeout=WAITING_SECONDS)


@dataclass
class Claim:
    """A run's hold on its folder. A run that is to be continued later clears `is_finished`."""

    is_resumed: bool
    is_finished: bool = True


@contextmanager
def claim(
    folder: Path, outputs: Outputs, config: Mapping[str, Any], inputs: Mapping[str, str]
) -> Iterator[Claim]:
    """Guard the folder while a run fills it. The command of an unfinished run resumes it.

    Args:
        config: In plain values.
        inputs: Digests of the files that the run reads, which must not change under a resume.
    """
    marker, identity = folder / outputs.marker, new_marker(config, inputs)
    with locked(folder):
        outputs.refuse_foreign(folder, identity)
        saved, earlier = read_record(marker), outputs.written(folder)
        edited, changed = outputs.edited(folder), []
        if saved:
            changed = differences(outputs.command, compat.migrated(saved, identity), identity)
        # Adding overwrite=true to a command starts it again. Repeating it does not.
        restarts = config["overwrite"] and not saved.get("overwrite")
        if resumes := bool(saved) and not (changed or restarts):
            print(f"Resuming the unfinished run in {folder}.")
            identity["overwrite"] = bool(saved.get("overwrite"))
        elif config["overwrite"]:
            # Before the marker, which would let a repeated command take that work for its own.
            remove(outputs.saved_work(folder), folder)
        elif taken := [
            *existing(folder, [outputs.result, outputs.record]),
            *_work(folder, outputs),
        ]:
            raise UnfoldedError(
                f"{taken[0]} exists, from a run that has finished or had other "
                f"settings{_in_words(changed)}. Choose another output_dir, or "
                "pass overwrite=true."
            )
        write_atomic(marker, _yaml(identity))
        try:
            yield (run := Claim(resumes))
        except BaseException:
            begun = [path for path in outputs.results(folder, identity) if path not in earlier]
            if not (_work(folder, outputs) or begun or saved):  # The folder is as it was.
                remove(outputs.saved_work(folder), folder)
                marker.unlink(missing_ok=True)
            raise
        results = outputs.results(folder, identity)
        kept = [*results, *outputs.saved_work(folder), marker]
        replaced = [path for path in earlier if path not in (*kept, folder / outputs.record)]
        remove([path for path in replaced if not _is_input(path, config)], folder)
        write_atomic(folder / outputs.record, _yaml(dict(config)) + listing(results, folder))
        _warn_of_kept(edited)
        if run.is_finished:
            marker.unlink()


def evaluated_paths(folder: Path) -> list[Path]:
    """The `table` of the evaluation in `folder`. A path inside that folder has moved with it."""
    record = read_record(folder / EVALUATION.record) or read_record(folder / EVALUATION.marker)
    home = user_path(str(record.get("output_dir") or folder))
    paths = [user_path(str(path)) for path in as_list(record.get("table"))]
    return [
        folder / path.relative_to(home) if path.is_relative_to(home) else path for path in paths
    ]


def remove_evaluation_of(table: Path) -> None:
    """Clear the evaluation beside a table that is being replaced, unless it is of other tables."""
    folder = table.parent
    ours = {(folder / name).resolve() for name in ("", table.name, TRAINING.progress)}
    if any(path.resolve() in ours for path in evaluated_paths(folder)):
        _warn_of_kept(EVALUATION.edited(folder))
        remove(EVALUATION.written(folder), folder)
        print(f"Removed the evaluation of the earlier table from {folder}.")


def _warn_of_kept(edited: list[Path]) -> None:
    for path in edited:
        warn(f"{path} is kept, since no run has written it as it is. It shows no new result.")


def _is_input(path: Path, config: Mapping[str, Any]) -> bool:
    """Whether it is a table that the run has read, such as one that study=depth has kept."""
    named = {user_path(str(source)).resolve() for source in as_list(config.get("table"))}
    return path.suffix == ".json" and bool(named & {path.resolve(), path.resolve().parent})


def _work(folder: Path, outputs: Outputs) -> list[Path]:
    """What a run has saved that is worth resuming."""
    return [path for path in outputs.saved_work(folder) if path.name != LOGGER_RUNS]


def _in_words(changed: list[str]) -> str:
    names = {"inputs.channel": "the channel files or their split", "inputs.table": "the table"}
    shown = [names.get(key, key) for key in changed[:5]]
    return f" (it differs in {', '.join(shown)})" if shown else ""


def _yaml(content: dict[str, Any]) -> str:
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
