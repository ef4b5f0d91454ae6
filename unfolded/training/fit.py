"""From tasks to a table: probe the SNR, race the starts under a Trainer, fit the read-out."""

import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from unfolded.errors import warn
from unfolded.evaluation import probe
from unfolded.link.streams import Stream
from unfolded.models.adaptive.model import Adaptive
from unfolded.models.parameters import Layout
from unfolded.tables.table import Table
from unfolded.training import trainer
from unfolded.training.callbacks import FollowSnr, Race
from unfolded.training.data import LinkData
from unfolded.training.estimators import Estimator, Smoothed
from unfolded.training.guard import fit_guard
from unfolded.training.module import TableModule
from unfolded.training.options import TrainerOptions
from unfolded.training.preset import Preset
from unfolded.training.readout import READOUT_SYMBOLS, fit_readout
from unfolded.training.task import Task
from unfolded.version import __version__

HALF_RANGE_DB = 2.5
PROBE_SYMBOLS = 2**15
SCORE_SYMBOLS = 2**17
TUNING_PAIRS = 2  # A table of equal layers has few parameters.


@dataclass(frozen=True)
class Fit:
    table: Table
    metrics: list[dict[str, float]]
    snr_db: list[float]  # Where each task was validated.


def fit(
    tasks: Sequence[Task],
    layers: int,
    preset: Preset,
    estimator: Estimator,
    *,
    share: str = "nothing",
    snr_db: Sequence[float] | None = None,
    init: Table | None = None,
    checkpoint: Path | None = None,
    options: TrainerOptions | None = None,
    soft: bool = True,
) -> Fit:
    """Train a table, resuming from `checkpoint` if that file exists.

    Args:
        share: What all layers have in common: "nothing", "everything" or a parameter's name.
        snr_db: The lowest and highest training SNR. By default a probe finds them.
        init: A table to start from, in place of the race.
        soft: Whether to fit the read-out.
    """
    link, model = tasks[0].link, tasks[0].model
    centres = [_probe(task, snr_db, preset.validation_symbols) for task in tasks]
    half = HALF_RANGE_DB if snr_db is None else (max(snr_db) - min(snr_db)) / 2
    parameters = model.trained(link.system.qam)
    rng = link.rng(Stream.TRAIN, "starts")
    starts = (
        [model.values(init)]
        if init
        else model.starts(link.system, layers, centres[0], preset.starts, rng)
    )
    shared = parameters if share == "everything" else [share]
    layout = Layout(parameters, layers, shared, model.held(starts[0]))
    raw = torch.stack([layout.free(start) for start in starts])
    ranges = [(centre - half, centre + half) for centre in centres]
    module = TableModule(tasks, layout, raw, ranges, preset, estimator)

    callbacks = [Race(), *([FollowSnr([c - 1 for c in centres])] if snr_db is None else [])]
    title = f"Tuning {layers} equal layers" if share == "everything" else "Training"
    data = LinkData(tasks, preset, estimator.batch_factor)
    trainer.run(module, data, callbacks, options or TrainerOptions(), title, checkpoint)

    table = module.table()
    if soft:
        symbols = min(READOUT_SYMBOLS, preset.validation_symbols) // min(len(tasks), 4)
        table = fit_readout(table, tasks, max(symbols, 1))
        if isinstance(model, Adaptive) and model.guard:
            table = fit_guard(table, tasks, preset.validation_symbols)
    # Unlike the BER, whose SNR follows the table, this figure can be compared between runs.
    symbols = max(min(preset.validation_symbols, SCORE_SYMBOLS) // len(tasks), 1) if soft else 1
    needed = [
        probe.required_snr(
            task.detector(table), task.link.batches(Stream.VALIDATION, "score", symbols)
        )
        for task in tasks
    ]
    record = {
        **_describe(tasks, module.snr_range.tolist()),
        "seed": link.seed,
        "share": share,
        "warm_start": init is not None,
        "preset": asdict(preset),
        "estimator": {"kind": estimator.kind, **asdict(estimator)},
        "validation_ber": float(module.best_ber),
        "validation_snr_db": round(statistics.fmean(needed), 3),
        "package_version": __version__,
    }
    return Fit(replace(table, training=record), module.metrics(), module.centres_db)


def tune_fixed(task: Task, iterations: int, preset: Preset) -> Table:
    """The table of equal layers that the same trainer finds. It has no read-out of its own."""
    estimator = Smoothed(pairs=TUNING_PAIRS)
    return fit([task], iterations, preset, estimator, share="everything", soft=False).table


def _probe(task: Task, snr_db: Sequence[float] | None, symbols: int) -> float:
    """The centre of the first training range."""
    batches = task.link.batches(Stream.VALIDATION, "probe", min(symbols, PROBE_SYMBOLS))
    if trouble := probe.inseparable(batches):
        warn(trouble)
    return probe.reference_snr(batches) if snr_db is None else (min(snr_db) + max(snr_db)) / 2


def _describe(tasks: Sequence[Task], ranges: list[list[float]]) -> dict[str, Any]:
    parts = [
        {"channel": task.link.channel.describe(), "snr_db": [round(value, 2) for value in snrs]}
        | task.settings
        for task, snrs in zip(tasks, ranges, strict=True)
    ]
    if len(tasks) == 1:
        return parts[0]
    return {"mixture": [task.link.sizes | part for task, part in zip(tasks, parts, strict=True)]}
