"""From tasks to a table: probe the SNR, race the starts under a Trainer, fit the read-out."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback

from unfolded.errors import UnfoldedError, warn
from unfolded.evaluation import probe
from unfolded.link.streams import Stream
from unfolded.models import variants
from unfolded.models.adaptive.model import Adaptive
from unfolded.models.network.base import Network
from unfolded.models.network.model import NetworkModel
from unfolded.models.parameters import Layout
from unfolded.models.variants import Variant
from unfolded.tables.table import Table
from unfolded.training import trainer
from unfolded.training.batch_module import BatchModule, RawTable
from unfolded.training.callbacks import FollowSnr, Race
from unfolded.training.data import LinkData
from unfolded.training.estimators import Batch, Estimator, Smoothed
from unfolded.training.guard import fit_guard
from unfolded.training.losses import Layers, Loss
from unfolded.training.module import RunModule
from unfolded.training.optimization import Optimization
from unfolded.training.options import TrainerOptions
from unfolded.training.preset import Preset
from unfolded.training.readout import READOUT_SYMBOLS, fit_readout
from unfolded.training.table_module import TableModule
from unfolded.training.task import Task, common_sizes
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
    estimator: Estimator | Batch,
    *,
    loss: Loss | None = None,
    optimization: Optimization | None = None,
    share: str = "nothing",
    snr_db: Sequence[float] | None = None,
    init: Table | None = None,
    checkpoint: Path | None = None,
    options: TrainerOptions | None = None,
    soft: bool = True,
) -> Fit:
    """Train a table, resuming from `checkpoint` if that file exists.

    Args:
        loss: For the estimator `Batch`. By default, the layers' weighted MSE.
        optimization: By default Adam, whose gradient is clipped under `Batch`.
        share: What all layers have in common: "nothing", "everything" or a parameter's name.
        snr_db: The lowest and highest training SNR. By default a probe finds them.
        init: A table to start from, in place of the race.
        soft: Whether to fit the read-out.
    """
    centres = [_probe(task, snr_db, preset.validation_symbols) for task in tasks]
    half = HALF_RANGE_DB if snr_db is None else (max(snr_db) - min(snr_db)) / 2
    ranges = [(centre - half, centre + half) for centre in centres]

    record: dict[str, Any] = {
        "seed": tasks[0].link.seed,
        "share": share,
        "warm_start": init is not None,
        "preset": asdict(preset),
    }
    if not (layers and preset.epochs):
        return _guard_alone(tasks, layers, preset, init, ranges, record)

    module: RunModule
    callbacks: list[Callback] = [Race()]
    if isinstance(estimator, Batch):
        if isinstance(tasks[0].model, NetworkModel):
            starts: Any = _networks(tasks[0], layers, preset.starts, init)
        else:
            layout, raw = _raw_tables(tasks[0], layers, preset.starts, init, share, centres[0])
            starts = [RawTable(layout, row) for row in raw]
        optimization = optimization or Optimization(clip_norm=1.0)
        module = BatchModule(tasks, starts, ranges, preset, loss or Layers(), optimization)
    else:
        layout, raw = _raw_tables(tasks[0], layers, preset.starts, init, share, centres[0])
        module = TableModule(tasks, layout, raw, ranges, preset, estimator, optimization)
        if snr_db is None:
            callbacks.append(FollowSnr([centre - 1 for centre in centres]))

    title = f"Tuning {layers} equal layers" if share == "everything" else "Training"
    data = LinkData(tasks, preset, estimator)
    trainer.run(module, data, callbacks, options or TrainerOptions(), title, checkpoint)

    table = _with_soft_output(module.table(), tasks, preset) if soft else module.table()
    record |= {
        "estimator": {"kind": estimator.kind, **asdict(estimator)},
        "validation_ber": float(module.best_ber),
        "validation_snr_db": _needed_snr(table, tasks, preset.validation_symbols if soft else 1),
        "package_version": __version__,
    }
    record = _describe(tasks, module.snr_range.tolist()) | record
    return Fit(replace(table, training=record), module.metrics(), module.centres_db)


def check_guard_alone(tasks: Sequence[Task], layers: int, init: Table | None) -> None:
    """Refuse a run without layers or without epochs, unless it has a guard to fit."""
    model = tasks[0].model
    if not (isinstance(model, Adaptive) and model.guard):
        key = "preset.epochs" if layers else "layers"
        raise UnfoldedError(
            f"{key}=0 fits only a guard, and this model has none. Use model=adaptive, or {key} "
            "above 0."
        )
    if (init.layers if init else 0) != layers:
        raise UnfoldedError(
            f"With no layer to train, init must be a table of {layers} layers. Give one, or set "
            "layers and preset.epochs above 0."
        )
    if not layers and not all(Variant.of(task.model).paths for task in tasks):
        raise UnfoldedError("Without layers and paths there is only MMSE. Pass paths=4 or 8.")


def _guard_alone(
    tasks: Sequence[Task],
    layers: int,
    preset: Preset,
    init: Table | None,
    ranges: Sequence[Sequence[float]],
    record: dict[str, Any],
) -> Fit:
    """Fit the guard of a table whose layers stay as they are, or which has none."""
    check_guard_alone(tasks, layers, init)
    start = init or tasks[0].model.table({"paths_mmse_base": torch.zeros(())}, common_sizes(tasks))
    table = _with_guard(tasks[0].model.signed(start), tasks, preset)
    centres = [statistics.fmean(own) for own in ranges]
    symbols = max(min(preset.validation_symbols, SCORE_SYMBOLS) // len(tasks), 1)
    bers = [
        probe.ber(task.detector(table), task.link.batches(Stream.VALIDATION, "score", symbols), snr)
        for task, snr in zip(tasks, centres, strict=True)
    ]
    row = {"step": 0, "start": 0, "loss": math.nan, "validation_ber": statistics.fmean(bers)}
    record = _describe(tasks, ranges) | record
    record |= {
        "guard": tasks[0].model.guard,  # type: ignore[attr-defined]
        "validation_ber": row["validation_ber"],
        "validation_snr_db": _needed_snr(table, tasks, preset.validation_symbols),
        "package_version": __version__,
        **({"started_from": init.training} if init else {}),
    }
    metrics = [row | {"snr_db": statistics.fmean(centres)}]
    return Fit(replace(table, training=record), metrics, centres)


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


def _networks(task: Task, layers: int, count: int, init: Table | None) -> list[Network]:
    """The starts of a network."""
    model, link = task.model, task.link
    assert isinstance(model, NetworkModel)
    if init:
        return [model.loaded(init)]
    seeds = [link.rng(Stream.TRAIN, "weights", start).initial_seed() for start in range(count)]
    return [model.built(link.system, layers, seed) for seed in seeds]


def _raw_tables(
    task: Task, layers: int, count: int, init: Table | None, share: str, snr_db: float
) -> tuple[Layout, torch.Tensor]:
    """The starts of a model as raw vectors [S, P], and where its values lie in them."""
    model, link = task.model, task.link
    if init:
        starts: Any = [model.values(init)]
    else:
        starts = model.starts(link.system, layers, snr_db, count, link.rng(Stream.TRAIN, "starts"))
    parameters = model.trained(link.system.qam)
    shared = parameters if share == "everything" else [share]
    layout = Layout(parameters, layers, shared, variants.held(model, starts[0]))
    return layout, torch.stack([layout.free(start) for start in starts])


def _with_soft_output(table: Table, tasks: Sequence[Task], preset: Preset) -> Table:
    symbols = min(READOUT_SYMBOLS, preset.validation_symbols) // min(len(tasks), 4)
    return _with_guard(fit_readout(table, tasks, max(symbols, 1)), tasks, preset)


def _with_guard(table: Table, tasks: Sequence[Task], preset: Preset) -> Table:
    model = tasks[0].model
    if not (isinstance(model, Adaptive) and model.guard):
        return table
    both = table.layers > 0 and model.guard != "paths"
    return fit_guard(table, tasks, preset.validation_symbols, (False, True) if both else (True,))


def _needed_snr(table: Table, tasks: Sequence[Task], symbols: int) -> float:
    """Unlike the BER, whose SNR follows the table, this figure can be compared between runs."""
    each = max(min(symbols, SCORE_SYMBOLS) // len(tasks), 1)
    needed = [
        probe.required_snr(
            task.detector(table), task.link.batches(Stream.VALIDATION, "score", each)
        )
        for task in tasks
    ]
    return round(statistics.fmean(needed), 3)


def _describe(tasks: Sequence[Task], ranges: Sequence[Sequence[float]]) -> dict[str, Any]:
    parts = [
        {"channel": task.link.channel.describe(), "snr_db": [round(value, 2) for value in snrs]}
        | task.settings
        | ({"impairments": task.link.impairments.describe()} if task.link.impairments else {})
        for task, snrs in zip(tasks, ranges, strict=True)
    ]
    if len(tasks) == 1:
        return parts[0]
    return {"mixture": [task.link.sizes | part for task, part in zip(tasks, parts, strict=True)]}
