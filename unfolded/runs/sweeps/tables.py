"""The tables below a sweep's folder, and the jobs that have left none or a doubtful one."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from unfolded.errors import UnfoldedError, shortened
from unfolded.evaluation.result_files import read_rows
from unfolded.files import natural_order, user_path
from unfolded.runs import conf_files
from unfolded.runs.outputs import SWEEP_MARKER, SWEEP_RESULT, TRAINING, read_record
from unfolded.runs.settings import EvaluateSettings
from unfolded.tables.seeds import OUTCOMES
from unfolded.tables.table import SIZES, Table


class SweepTable(NamedTuple):
    """A table, where it lies in the sweep, and the settings of its training under dotted keys."""

    name: str
    path: Path
    table: Table
    settings: dict[str, Any]


def is_sweep(source: Any) -> bool:
    """Whether this is a folder that has tables below it, and none of its own."""
    if not isinstance(source, str | Path) or not (folder := user_path(source)).is_dir():
        return False
    return not (folder / TRAINING.result).exists() and any(folder.rglob(TRAINING.result))


def jobs_of(sweep: Path, settings: EvaluateSettings) -> list[SweepTable]:
    """Without `mismatch`, the sizes that the user gives pick among the tables."""
    paths = sorted(sweep.rglob(TRAINING.result), key=lambda path: (len(str(path)), path))
    picking = ("qam", "layers") if settings.mismatch else (*SIZES, "layers")
    wanted = settings.single_sizes(picking)
    tables, jobs = {path: Table.load(path) for path in paths}, []
    picked = [path for path in paths if tables[path].fits(**wanted)] or _serving(tables, wanted)
    for path, table in tables.items():
        if path in picked:
            record = read_record(path.with_name(TRAINING.record)) or {
                key: value for key, value in table.training.items() if key not in OUTCOMES
            }
            name = path.parent.relative_to(sweep).as_posix()
            jobs.append(SweepTable(name, path, table, conf_files.flattened(record)))
    if not jobs:
        fixed = {name: wanted.get(name) for name in ("qam", "layers")}
        may_resize = any(table.fits(**fixed) for table in tables.values())
        raise UnfoldedError(
            f"No table below {sweep} has {' '.join(f'{k}={v}' for k, v in wanted.items())}. Leave "
            f"those keys out, or {'pass mismatch=true' if may_resize else 'train such a table'}."
        )
    return jobs


def _serving(tables: dict[Path, Table], wanted: dict[str, int]) -> list[Path]:
    """PS-ADMM's tables for the next higher number of users, as `unfolded_select` picks them."""
    larger = {
        path: table
        for path, table in tables.items()
        if table.version == 1 and table.fits(**wanted | {"users": None})
        if table.users >= wanted["users"]
    }
    fewest: dict[tuple[int, int, int], int] = {}
    for table in sorted(larger.values(), key=lambda table: table.users):
        fewest.setdefault((table.antennas, table.qam, table.layers), table.users)
    return [path for path, t in larger.items() if t.users == fewest[t.antennas, t.qam, t.layers]]


def doubts(sweep: Path, jobs: list[SweepTable]) -> Iterator[str]:
    """Warnings of the jobs that are missing from an evaluation, or whose training went wrong."""
    markers = sorted(sweep.rglob(TRAINING.marker), key=natural_order)
    unfinished = [marker.parent for marker in markers]
    if missing := [str(job) for job in unfinished if not (job / TRAINING.result).exists()]:
        yield f"The training in {shortened(missing)} has not finished, so it is left out."
    if early := [str(job.path.parent) for job in jobs if job.path.parent in unfinished]:
        yield (
            f"The training in {shortened(early)} has not finished. The table there is from an "
            "earlier run, or the best so far."
        )
    for marker in sorted(sweep.rglob(SWEEP_MARKER)):
        yield (
            f"The sweep in {marker.parent} has not finished, so tables may be missing or be those "
            "of an earlier sweep. Repeat its command to finish it."
        )
    for merged in sorted(sweep.rglob(SWEEP_RESULT)):
        with suppress(UnfoldedError):
            for row in read_rows(merged):
                if row.get("error") and "job" in row:
                    yield f"The job in {merged.parent / str(row['job'])} failed: {row['error']}"
    for job in jobs:
        stop = job.table.training.get("stopped")
        if isinstance(stop, dict) and stop.get("cause") == "diverged":
            yield f"The training in {job.path.parent} diverged. Its table is its best before that."
