"""Which files in a folder a run has written. No other file is ever replaced or removed.

A name alone proves nothing, since a user may have a ber.png too. So a file counts as a run's only
if that run's record or marker lies beside it, and has settings under which the file is written.
A finished run's record must also list the file's checksum, so a file that was edited is the user's.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from unfolded.compat.paths import with_present_targets
from unfolded.errors import UnfoldedError
from unfolded.evaluation.journal import saved_files
from unfolded.runs.checksums import has_listing, unlisted
from unfolded.runs.conf_files import options
from unfolded.runs.values import as_list

Settings = Mapping[str, Any]

LOGGER_RUNS = "unfinished-loggers.json"
ROUNDS_PROGRESS = "unfinished-rounds.json"  # The fit that follows the last epoch.
SYSTEMS, REPORT = "systems", "report.txt"  # A sweep's systems, and what each has printed.
SYSTEM_NAME = re.compile(r".+x.+-QAM-\d+-layers-[0-9a-f]{6}")
SWEEP_MARKER, SWEEP_RESULT = "unfinished-sweep", "sweep.csv"  # Of a multirun.
SIZES = ("antennas", "users", "qam", "layers")


class Outputs(ABC):
    """What one kind of run leaves in its folder.

    Attributes:
        command: The name of the command, and of its file in conf/.
        record: The resolved config, which is written last.
        result: The main output.
        progress: The file or folder that an unfinished run resumes from.
    """

    command: str
    record: str
    result: str
    progress: str

    @property
    def marker(self) -> str:
        return f"unfinished-{self.record}"

    @abstractmethod
    def results(self, folder: Path, settings: Settings) -> list[Path]:
        """The existing paths at which a run with these settings writes its results."""

    @abstractmethod
    def saved_work(self, folder: Path) -> list[Path]:
        """The existing files that an unfinished run would resume from."""

    def settings(self, path: Path) -> dict[str, Any]:
        """The settings in a record or a marker. Another program's file of that name gives none."""
        found = read_record(path)
        keys = {"preset"} if path.name == self.marker else {"preset", "tuning", "antennas"}
        return found if keys <= found.keys() else {}

    def written(self, folder: Path) -> list[Path]:
        """The files of the finished and the unfinished run in `folder`. Their records come last."""
        records = [folder / self.marker, folder / self.record]
        known = {path: settings for path in records if (settings := self.settings(path))}
        results = []
        for record, settings in known.items():
            named = self.results(folder, settings)
            foreign = unlisted(named, record)
            results += [path for path in named if path not in foreign]
        files = [*self.saved_work(folder), *results, *known] if known else []
        return [path for path in dict.fromkeys(files) if path.is_file()]

    def edited(self, folder: Path) -> list[Path]:
        """The files that have the name of a result of the finished run, but other contents."""
        settings, written = self.settings(folder / self.record), self.written(folder)
        named = self.results(folder, settings) if settings else []
        return [path for path in named if path not in written]

    def refuse_foreign(self, folder: Path, settings: Settings) -> None:
        """Refuse a run that would write over something that no run has written."""
        records = existing(folder, [self.marker, self.record])
        needed = [*records, *self.results(folder, settings), *self.saved_work(folder)]
        written = self.written(folder)
        refuse_foreign(path for path in needed if path not in written)


class _Training(Outputs):
    command = "train"
    record, result, progress = "config.yaml", "table.json", "last.ckpt"

    def results(self, folder: Path, settings: Settings) -> list[Path]:
        return existing(folder, [self.result, "metrics.csv", *figures("learning", "table")])

    def saved_work(self, folder: Path) -> list[Path]:
        return existing(folder, [self.progress, ROUNDS_PROGRESS, LOGGER_RUNS])


class _Evaluation(Outputs):
    command = "evaluate"
    record, result, progress = "evaluation.yaml", "results.csv", "unfinished-points"

    def results(self, folder: Path, settings: Settings) -> list[Path]:
        study = study_name(settings.get("study"))
        names = [self.result, *(["summary.csv"] if study in ("ber", "cost", None) else [])]
        if not (study == "ber" and self._is_sweep(folder, settings)):
            names += figures(study) if study else figures(*options("study"))
        tables = _depth_tables(folder, settings) if study == "depth" else []
        return existing(folder, names) + tables

    def saved_work(self, folder: Path) -> list[Path]:
        """The saved work of a sweep's evaluation is the evaluation of each system."""
        files = saved_files(folder / self.progress)
        for system in _systems(folder):
            if written := self.written(system):
                files += [*existing(system, [REPORT]), *written]
        return files

    def _is_sweep(self, folder: Path, settings: Settings) -> bool:
        """A marker says so. A record leaves a size open, or has the records of systems below it."""
        if any(settings.get(size, 0) is None for size in SIZES):
            return True
        if "inputs" in settings:
            return SYSTEMS in settings["inputs"]
        is_listed = has_listing(folder / self.record)  # Then that list decides.
        return not is_listed and any((each / self.record).exists() for each in _systems(folder))


TRAINING, EVALUATION = _Training(), _Evaluation()


def study_name(node: Any) -> str | None:
    """The name of the study's file in conf/study, or None for a user's study."""
    parts = str(node.get("_target_")).split(".") if isinstance(node, Mapping) else []
    is_shipped = len(parts) > 2 and parts[0] == "unfolded" and parts[-2] in options("study")
    return parts[-2] if is_shipped else None


def read_record(path: Path) -> dict[str, Any]:
    """Read a record or a marker, with today's names of classes. One that is unreadable is empty."""
    with suppress(OSError, ValueError, yaml.YAMLError):
        if isinstance(content := yaml.safe_load(path.read_text("utf-8")), dict):
            return with_present_targets(content)
    return {}


def refuse_foreign(paths: Iterable[Path]) -> None:
    for path in paths:
        raise UnfoldedError(
            f"{path} exists, and no run in that folder has written it as it is now, so not even "
            "overwrite=true replaces it. Move it away, or choose another output_dir."
        )


def remove(files: Iterable[Path], folder: Path) -> None:
    """Remove these files, and the folders below `folder` that this leaves empty."""
    for path in files:
        path.unlink(missing_ok=True)
        for parent in path.relative_to(folder).parents[:-1]:
            with suppress(OSError):
                (folder / parent).rmdir()


def existing(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / name for name in names if (folder / name).exists()]


def figures(*stems: str) -> list[str]:
    return [f"{stem}.{suffix}" for stem in stems for suffix in ("png", "pdf")]


def _systems(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob(f"{SYSTEMS}/*") if SYSTEM_NAME.fullmatch(path.name))


def _depth_tables(folder: Path, settings: Settings) -> list[Path]:
    """Such as tables/learned_3.json, for each detector and depth."""
    names = "|".join(
        re.escape(str(name)) for name in ["fixed", *as_list(settings.get("detectors"))]
    )
    depths = "|".join(re.escape(str(depth)) for depth in as_list(settings["study"].get("layers")))
    pattern = rf"({names})\d*(_[a-z]\d+)*_({depths})\.json"
    return [path for path in folder.glob("tables/*.json") if re.fullmatch(pattern, path.name)]
