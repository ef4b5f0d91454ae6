"""From the key `results` to the rows that a figure draws."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError, counted, warn
from unfolded.evaluation.conditions import TABLE_DIGEST, table_digest
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import RATES
from unfolded.evaluation.result_files import read_rows
from unfolded.evaluation.results import REQUIRED, SUMMARY, grouped
from unfolded.evaluation.series import RUN, SHOWS_RUN
from unfolded.evaluation.summary import Target
from unfolded.files import user_path
from unfolded.runs import values
from unfolded.runs.evaluated_tables import kept_tables, labels_of
from unfolded.runs.folder import evaluated_paths
from unfolded.runs.outputs import EVALUATION, SWEEP_MARKER, SWEEP_RESULT, TRAINING, existing
from unfolded.runs.sweeps.tables import is_sweep
from unfolded.tables.table import Table


def read_results(results: Any, labels: Any, y: str | None) -> tuple[list[Row], Target]:
    """All rows, with their run's label if there is one, and the first target that a run names."""
    runs = values.as_list(results)
    runs = [runs] if runs and isinstance(runs[0], Mapping) else runs
    names, rows, targets = labels_of(labels, len(runs)), [], []
    for number, run in enumerate(runs):
        name = f"run {number + 1}"
        if isinstance(run, str | Path):
            name, path = str(run), user_path(run)
            if path.is_dir():
                targets += read_rows(path / SUMMARY)[:1] if (path / SUMMARY).exists() else []
            run = _rows_in(path) if path.is_dir() else read_rows(path)
        if not (isinstance(run, Sequence) and all(isinstance(row, Mapping) for row in run)):
            raise UnfoldedError(
                "results must be an evaluation's rows or folder, or a list of those."
            )
        if failed := [str(row.get("job")) for row in run if row.get("error")]:
            warn(f"{name} lacks {counted(len(failed), 'job')} that failed: {', '.join(failed)}.")
        measured = [_with_all_snrs(dict(row)) for row in run if not row.get("error")]
        if not measured:
            raise UnfoldedError(f"{name} has no results. Give the output_dir of an evaluation.")
        targets += measured[:1]
        label = names[number] if names else name if len(runs) > 1 else None
        rows += [row | {RUN: label} for row in _by_detector(measured, y)]
    if not rows:
        raise UnfoldedError("There are no results. Give the output_dir of an evaluation.")
    if len(runs) > 1 and not names and not _share_a_name(rows):
        rows = [row | {SHOWS_RUN: False} for row in rows]
    return rows, next(filter(None, map(Target.recorded, targets)), Target())


def _share_a_name(rows: Sequence[Row]) -> bool:
    """Whether a legend would not tell the detectors of two runs apart."""
    named = (row | {"label": row.get("label") or row.get("detector")} for row in rows)
    curves = [*grouped(rows, ["detector"]), *grouped(named, ["label"])]
    return any(len(grouped(curve, [RUN])) > 1 for curve in curves)


def _rows_in(folder: Path) -> list[Row]:
    """Those of the evaluation in a folder, if it has finished and its tables are unchanged."""
    path = next(
        iter(existing(folder, [EVALUATION.result, SWEEP_RESULT])), folder / EVALUATION.result
    )
    anyway = f" To draw the earlier results anyway, give results={path}." * path.exists()
    if (folder / EVALUATION.marker).exists():
        raise UnfoldedError(
            f"The evaluation in {folder} has not finished. Repeat its command.{anyway}"
        )
    if path.name == SWEEP_RESULT and (folder / SWEEP_MARKER).exists():
        warn(f"The sweep in {folder} has not finished, so {path} may be incomplete or old.")
    rows = read_rows(path)
    measured = {row.get(TABLE_DIGEST) for row in rows} - {None}
    jobs = [folder / str(job) for job in dict.fromkeys(row.get("job") for row in rows)]
    runs = [folder] if path.name == EVALUATION.result else jobs
    sources = list(dict.fromkeys(source for run in runs for source in evaluated_paths(run)))
    if measured and sources and (current := _digests(sources)) and not measured <= current:
        changed = f"A table in {', '.join(map(str, sources))} has changed since {path} was written."
        if any(source.resolve().is_relative_to(folder.resolve()) for source in sources):
            raise UnfoldedError(f"{changed} Evaluate again, with overwrite=true.{anyway}")
        warn(f"{changed} The figure shows the earlier table.")
    return rows


def _digests(sources: Sequence[Path]) -> set[str]:
    """Those of the tables that lie at these paths today, or none if one cannot be read."""
    files = []
    for source in sources:
        below = list(source.rglob(TRAINING.result)) if is_sweep(source) else kept_tables(source)
        files += below or [source]
    with suppress(UnfoldedError, OSError):
        return {table_digest(table) for file in files for table in Table.load_all(file)}
    return set()


def _with_all_snrs(row: Row) -> Row:
    """Earlier releases wrote only `snr_db`. A coded result of theirs lacks its code rate too."""
    users, qam, snr_db = (row.get(name) for name in ("users", "qam", "snr_db"))
    if not (isinstance(users, int) and users > 0 and isinstance(snr_db, int | float)):
        return row
    found = {"user_snr_db": snr_db - 10 * math.log10(users)}
    if isinstance(qam, int) and qam > 1 and "bler" not in row:
        found["ebn0_db"] = found["user_snr_db"] - 10 * math.log10(math.log2(qam))
    return row | {name: round(value, 9) for name, value in found.items() if row.get(name) is None}


def _by_detector(rows: list[Row], y: str | None) -> list[Row]:
    """A table with a column for each detector, such as zf_ber, gets a row for each."""
    rate = y if y in RATES else "ber"
    columns = [name for name in rows[0] if name.endswith(f"_{rate}")]
    if not columns or {"detector", rate, y, REQUIRED} & rows[0].keys():
        return rows
    return [
        row | {"detector": name.removesuffix(f"_{rate}"), rate: row.get(name)}
        for name in columns
        for row in rows
    ]
