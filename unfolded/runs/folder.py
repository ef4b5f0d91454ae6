"""A run's output folder: never shared, never overwritten silently, and resumed if unfinished."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from unfolded.compat import runs as compat
from unfolded.errors import UnfoldedError
from unfolded.files import user_path, write_atomic
from unfolded.runs.conf_files import flattened, options

# Keys that change no result.
TRANSIENT_KEYS = ("overwrite", "output_dir", "logger", "callbacks")
LIMITS = ("trainer.max_steps", "trainer.max_time")  # They only decide how far one command gets.
LOGGER_RUNS = "unfinished-loggers.json"
ROUNDS_PROGRESS = "unfinished-rounds.json"  # The fit that follows the last epoch.


@dataclass(frozen=True)
class Outputs:
    """The names of what one kind of run leaves in its folder.

    Attributes:
        record: The resolved config, which is written last.
        result: The main output.
        progress: The file or folder that an unfinished run resumes from.
    """

    record: str
    result: str
    progress: str
    tables: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()

    @property
    def marker(self) -> str:
        return f"unfinished-{self.record}"

    def remove(self, folder: Path) -> None:
        figures = (f"{stem}.{suffix}" for stem in self.figures for suffix in ("png", "pdf"))
        for name in (self.record, self.result, self.progress, self.marker, *self.tables, *figures):
            remove(folder / name)


TRAINING = Outputs(
    "config.yaml", "table.json", "last.ckpt", ("metrics.csv",), ("learning", "table")
)
EVALUATION = Outputs(
    "evaluation.yaml", "results.csv", "unfinished-points", ("summary.csv",), (*options("study"),)
)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system frees the lock when its process ends, however it ends."""
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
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
            Path(lock.lock_file).unlink()
        lock.release()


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
    marker, progress = folder / outputs.marker, [folder / outputs.progress]
    progress += [folder / ROUNDS_PROGRESS] if outputs is TRAINING else []
    settings = {key: value for key, value in config.items() if key not in TRANSIENT_KEYS}
    identity = {**settings, "inputs": dict(inputs), "overwrite": config["overwrite"]}
    with locked(folder):
        saved = read_record(marker)
        # Adding overwrite=true to a command starts it again. Repeating it does not.
        restarts = config["overwrite"] and not saved.get("overwrite")
        if resumes := _same_run(saved, identity) and not restarts:
            print(f"Resuming the unfinished run in {folder}.")
            identity["overwrite"] = bool(saved.get("overwrite"))
        elif config["overwrite"]:
            for path in progress:
                remove(path)
        else:
            for path in (folder / outputs.result, *progress, folder / outputs.record):
                if path.exists():
                    raise UnfoldedError(
                        f"{path} exists, from a run that has finished or had other "
                        f"settings{_differences(saved, identity)}. Choose another output_dir, or "
                        "pass overwrite=true."
                    )
        write_atomic(marker, _yaml(identity))
        try:
            yield (run := Claim(resumes))
        except BaseException:
            if not any(map(Path.exists, progress)):  # There is nothing to resume.
                marker.unlink(missing_ok=True)
            raise
        write_atomic(folder / outputs.record, _yaml(dict(config)))
        if run.is_finished:
            marker.unlink()


def remove_evaluation_of(table: Path) -> None:
    """Clear the evaluation beside a table that is being replaced, unless it is of other tables."""
    folder = table.parent
    record = read_record(folder / EVALUATION.record) or read_record(folder / EVALUATION.marker)
    named = record.get("table") or []
    paths = [user_path(path) for path in (named if isinstance(named, list) else [named])]
    ours = {(folder / name).resolve() for name in ("", table.name, TRAINING.progress)}
    if any(path.resolve() in ours or not path.exists() for path in paths):
        EVALUATION.remove(folder)
        print(f"Removed the evaluation of the earlier table from {folder}.")


def read_record(path: Path) -> dict[str, Any]:
    """A record or a marker, or nothing if there is none that can be read."""
    with suppress(OSError, ValueError, yaml.YAMLError):
        if isinstance(content := yaml.safe_load(path.read_text("utf-8")), dict):
            return content
    return {}


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def without_limits(settings: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(trainer := settings.get("trainer"), dict):
        return dict(settings)
    kept = {name: value for name, value in trainer.items() if f"trainer.{name}" not in LIMITS}
    return {**settings, "trainer": kept}


def _same_run(saved: dict[str, Any], identity: dict[str, Any]) -> bool:
    before, now = _comparable(saved), _comparable(identity)
    return compat.same_run(before, now) if compat.is_earlier(saved) else before == now


def _differences(saved: dict[str, Any], identity: dict[str, Any]) -> str:
    before, now = _comparable(saved), _comparable(identity)
    names = {"inputs.channel": "the channel files or their split", "inputs.table": "the table"}
    keys = [names.get(key, key) for key in before | now if before.get(key) != now.get(key)]
    return f" (it differs in {', '.join(keys[:5])})" if saved and keys else ""


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    return flattened(compat.as_in_release_3(without_limits(settings) | {"overwrite": None}))


def _yaml(content: dict[str, Any]) -> str:
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
