"""Merges the jobs of a multirun into one table and one figure."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.artist import Artist

from unfolded.evaluation.conditions import DEFAULT_CHANNEL
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import distinct, draw_curves, legend_entries, plot_curves, style_of
from unfolded.evaluation.result_files import read_rows
from unfolded.evaluation.results import REQUIRED, SEED, grouped
from unfolded.evaluation.series import series_of
from unfolded.evaluation.summary import Target, by
from unfolded.figures import add_legend, new_panels, save_figure, set_title
from unfolded.files import csv_text, write_atomic
from unfolded.runs.conf_files import flattened
from unfolded.runs.outputs import TRAINING, figures, read_record, remove
from unfolded.runs.sweeps.score import score, training_record
from unfolded.runs.sweeps.state import EndedJob

SETTLED = ("preset.steps_per_epoch", "preset.learning_rate")  # They may follow the system.


def merge(folder: Path, ended: Sequence[EndedJob], record: str, results: str) -> None:
    """Stack each job's `results` file, with a column for each setting in `record` that varies.

    A job that failed has one row, with the values that the sweep gave it and its `error`.
    """
    jobs = [job.folder for job in ended if not job.error]
    settings = [_columns(job / record) for job in jobs]
    keys = dict.fromkeys(key for one in settings for key in one if key != "output_dir")
    varying = [key for key in keys if len({str(one.get(key)) for one in settings}) > 1]

    runs = [read_rows(job / results) for job in jobs]
    named = [{key: one.get(key) for key in varying} for one in settings]
    outcomes = [_outcome(job) if record == TRAINING.record else {} for job in jobs]
    merged = [
        {"job": job.name, **varied, **row, **outcome}
        for job, varied, rows, outcome in zip(jobs, named, runs, outcomes, strict=True)
        for row in rows
    ]
    if len(jobs) < len(ended):
        given = ended[0].overrides
        swept = [key for key in given if len({job.overrides.get(key) for job in ended}) > 1]
        rows_of = by(merged, "job")
        merged = [
            {"job": job.folder.name, **{key: job.overrides.get(key) for key in swept}, **row}
            for job in ended
            for row in ([{"error": job.error}] if job.error else rows_of[job.folder.name])
        ]
    write_atomic(folder / "sweep.csv", csv_text(merged))
    remove([folder / name for name in figures("sweep")], folder)
    if record == TRAINING.record:
        _plot_trainings(jobs, named, folder / "sweep")
    elif all({"snr_db", "ber_high"} <= rows[0].keys() or "bler" in rows[0] for rows in runs):
        _plot_evaluations(runs, named, folder / "sweep")
    print(f"Merged {len(jobs)} jobs into {folder / 'sweep.csv'}")


def _outcome(job: Path) -> Row:
    """What is true of a job's table, and not of one of its epochs."""
    record = training_record(job)
    stopped = record.get("stopped", {}).get("cause")
    return {"validation_snr_db": record.get("validation_snr_db"), "stopped": stopped}


def _plot_trainings(jobs: Sequence[Path], named: Sequence[Row], stem: Path) -> None:
    """The SNR that each table needs on validation data, against the first number that is swept."""
    chosen = sorted((key for key in named[0] if key != "seed"), key=SETTLED.__contains__)
    chosen = chosen or list(named[0])
    numbers = (k for k in chosen if all(type(varied[k]) in (int, float) for varied in named))
    x = next(numbers, chosen[0] if chosen else "job")
    rows = []
    for job, varied in zip(jobs, named, strict=True):
        others = [
            key
            for key in chosen
            if key != x and len(grouped(named, [x, key])) > len(grouped(named, [x]))
        ]
        place = varied.get(x, job.name)
        row: Row = {"detector": _title({key: varied[key] for key in others}) or "learned"}
        row |= {x: place if type(place) in (int, float) else str(place), SEED: varied.get("seed")}
        rows.append(row | {REQUIRED: score("train", job, at_given_snrs=False)})
    found = series_of(rows, x, REQUIRED, Target())
    labels, title = {s.label: s.label for s in found}, f"At {Target()}, on validation data"
    plot_curves([row for series in found for row in series.rows], labels, title, stem, REQUIRED, x)


def _plot_evaluations(runs: Sequence[list[Row]], named: Sequence[Row], stem: Path) -> None:
    """A panel for each job, all on the same axes."""
    figure, panels = new_panels(len(runs))
    names = dict.fromkeys(row["detector"] for rows in runs for row in rows)
    styles = distinct({name: style_of(name, names) for name in names})
    entries: dict[str, Artist] = {}
    for rows, varied, panel in zip(runs, named, panels, strict=True):
        labels = {row["detector"]: row["detector"] for row in rows}
        lines = draw_curves(
            panel, rows, labels, "bler" if "bler" in rows[0] else "ber", styles=styles
        )
        entries |= legend_entries(labels, lines, [])
        channel = rows[0].get("channel", DEFAULT_CHANNEL)
        set_title(panel, _title(varied) + ("" if channel == DEFAULT_CHANNEL else f", {channel}"))
    for axis in "xy":
        ends = [end for panel in panels for end in getattr(panel, f"get_{axis}lim")()]
        for panel in panels:
            panel.set(**{f"{axis}lim": (min(ends), max(ends))})
    add_legend(panels[0], entries | legend_entries([], [], panels))
    save_figure(figure, stem)


def _title(settings: Row) -> str:
    return " ".join(f"{key}={value}" for key, value in settings.items())


def _columns(record: Path) -> Row:
    """A job's settings under dotted keys. A node's class stands under the node's key, by name."""
    columns = {}
    for key, value in flattened(read_record(record)).items():
        is_class = key.endswith("._target_")
        columns[key.removesuffix("._target_")] = value.rpartition(".")[2] if is_class else value
    return columns
