"""Merges the jobs of a multirun into one table and one figure."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import draw_curves
from unfolded.figures import literal, new_figure, save_figure
from unfolded.files import csv_text, write_atomic
from unfolded.training.plots import draw_validation


def merge(folder: Path, jobs: Sequence[Path], record: str, results: str) -> None:
    """Stack each job's `results` file, with a column for each setting in `record` that varies."""
    settings = [dict(_flatten(OmegaConf.load(job / record))) for job in jobs]
    keys = dict.fromkeys(key for one in settings for key in one if key != "output_dir")
    varying = [key for key in keys if len({str(one.get(key)) for one in settings}) > 1]

    columns = math.ceil(math.sqrt(len(jobs)))
    figure, panels = new_figure(math.ceil(len(jobs) / columns), columns, (4.2, 3.4))
    merged = []
    for job, one, panel in zip(jobs, settings, panels, strict=False):
        own = {key: one.get(key) for key in varying}
        rows = _read(job / results)
        merged += [{"job": job.name, **own, **row} for row in rows]
        if "validation_ber" in rows[0]:
            draw_validation(panel, rows)
        elif {"snr_db", "ber_high"} <= rows[0].keys() or "bler" in rows[0]:
            labels = {row["detector"]: str(row["detector"]) for row in rows}
            draw_curves(panel, rows, labels, "bler" if "bler" in rows[0] else "ber")
            panel.legend(fontsize=7)
        title = " ".join(f"{key}={value}" for key, value in own.items())
        panel.set_title(literal(title, 50), fontsize=9)
    for panel in panels[len(jobs) :]:
        panel.set_visible(False)
    write_atomic(folder / "sweep.csv", csv_text(merged))
    if any(panel.lines for panel in panels):
        save_figure(figure, folder / "sweep")
    else:
        for suffix in ("png", "pdf"):
            (folder / f"sweep.{suffix}").unlink(missing_ok=True)
    print(f"Merged {len(jobs)} jobs into {folder / 'sweep.csv'}")


def _flatten(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, DictConfig):
            yield from _flatten(value, f"{prefix}{key}.")
        elif key == "_target_":
            yield prefix.rstrip("."), value.rpartition(".")[2]
        else:
            yield prefix + key, value


def _read(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as stream:
        return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(stream)]


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
