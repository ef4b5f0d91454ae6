"""From tasks to a table: probe the SNR, train the starts under a Trainer, and fit the demapper."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from lightning import Callback
from torch import Tensor

from unfolded.errors import warn
from unfolded.evaluation import probe
from unfolded.evaluation.aim import Aim, CodeRate, TargetBER
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.tables.table import SIZES, Table
from unfolded.training.demapper import DEMAPPER_SYMBOLS, fit_demapper
from unfolded.training.estimators import Estimator, Minibatch
from unfolded.training.loop import trainer
from unfolded.training.loop.batch_module import BatchModule
from unfolded.training.loop.callbacks import FollowSnr, SuccessiveHalving
from unfolded.training.loop.data import LinkData
from unfolded.training.loop.module import RunModule
from unfolded.training.loop.options import TrainerOptions
from unfolded.training.loop.table_module import TableModule
from unfolded.training.optimization import Optimization
from unfolded.training.preset import Preset
from unfolded.training.stages import Stages, stages_of
from unfolded.training.starts import raw_starts
from unfolded.training.task import Task
from unfolded.training.tuning.by_snr import fit_by_snr
from unfolded.version import __version__

HALF_RANGE_DB = TargetBER.half_range_db
PROBE_SYMBOLS = 2**15
SCORE_SYMBOLS = 2**17
BY_SNR_SYMBOLS = 2**16

Range = Sequence[float]  # The lowest and the highest SNR of a task.


@dataclass(frozen=True)
class Fit:
    table: Table
    metrics: list[dict[str, float]]
    snr_db: list[float]  # Where each task was validated.
    rate_advice: str = ""  # For a run that has diverged.


def fit(
    tasks: Sequence[Task],
    layers: int,
    preset: Preset,
    estimator: Estimator | Minibatch,
    *,
    loss: Callable[..., Tensor] | None = None,
    optimization: Optimization | None = None,
    tied: str = "nothing",
    snr_db: Sequence[float] | None = None,
    init: Table | None = None,
    checkpoint: Path | None = None,
    options: TrainerOptions | None = None,
    soft: bool = True,
    by_snr: bool = False,
) -> Fit:
    """Train a table, resuming from `checkpoint` if that file exists.

    Args:
        loss: For the estimator `Minibatch`. By default, the layers' weighted MSE.
        optimization: By default Adam, whose gradient is clipped under `Minibatch`.
        tied: What is equal in all layers: "nothing", "everything" or a parameter's name.
        snr_db: The lowest and highest training SNR. By default a probe finds them.
        init: A table to start from, in place of the model's own starts.
        soft: Whether to fit the demapper, and what the model's `stages` add.
        by_snr: Whether to fit PS-ADMM's section of that name, which has a demapper for each SNR.
    """
    centres, ranges = _probed(tasks, snr_db, preset)

    module: RunModule
    stages = stages_of(tasks[0].model)
    callbacks: list[Callback] = [SuccessiveHalving()]
    # A network is built for the most users that it meets.
    first = max(tasks, key=lambda task: task.link.system.users * task.model.any_users)
    beginning = first, layers, preset.starts, init, tied, centres[0]
    if isinstance(estimator, Minibatch):
        starts = stages.starts(*beginning)
        optimization = optimization or Optimization(clip_norm=1.0)
        module = BatchModule(tasks, starts, ranges, preset, loss, optimization)
    else:
        layout, raw = raw_starts(*beginning)
        module = TableModule(tasks, layout, raw, ranges, preset, estimator, optimization)
        if snr_db is None:
            callbacks.append(FollowSnr([centre - 1 for centre in centres]))

    module.plotted = tied != "everything"
    title = f"Tuning {layers} equal layers" if tied == "everything" else "Training"
    data = LinkData(tasks, preset, estimator)
    trainer.run(module, data, callbacks, options or TrainerOptions(), title, checkpoint)

    table = module.table()
    if soft and not module.has_improved and module.metrics():
        warn(
            "No epoch did better on validation data than the start. The learning rate may be too "
            "high. " + module.rate_advice
        )
    if by_snr:
        table = _with_by_snr(table, tasks[0], module.centres_db[0], preset)
    elif soft and not isinstance(tasks[0].aim, CodeRate):
        print("Fitting the LLRs.", flush=True)
        symbols = min(DEMAPPER_SYMBOLS, preset.validation_symbols) // min(len(tasks), 4)
        table = fit_demapper(table, tasks, max(symbols, 1))
        table = stages.finish(table, tasks, preset)
    scoring = _scoring_batches(tasks, preset.validation_symbols if soft else 1)
    record = {
        "share": tied,
        "estimator": {"kind": estimator.kind, **asdict(estimator)},
        **stages.record(tasks[0].model),
        _score_name(tasks[0]): float(module.best_ber),
        **({"stopped": module.stop} if module.stop else {}),
    }
    table = _recorded(table, tasks, module.snr_range.tolist(), preset, init, scoring, record)
    return Fit(table, module.metrics(), module.centres_db, module.rate_advice)


def finish(
    start: Table,
    tasks: Sequence[Task],
    preset: Preset,
    snr_db: Sequence[float] | None = None,
    init: Table | None = None,
    stages: Stages | None = None,
) -> Fit:
    """Fit only what `stages` add, to a table whose layers stay or which has none."""
    centres, ranges = _probed(tasks, snr_db, preset)
    model, stages = tasks[0].model, stages or stages_of(tasks[0].model)
    table = stages.finish(model.with_fingerprint(start), tasks, preset)

    scoring = _scoring_batches(tasks, preset.validation_symbols)
    cases = zip(tasks, scoring, centres, strict=True)
    ber = statistics.fmean(probe.ber(task.detector(table), *case) for task, *case in cases)
    record = {"share": "nothing", **stages.record(model), "validation_ber": ber}
    table = _recorded(table, tasks, ranges, preset, init, scoring, record)
    row = {"step": 0, "start": 0, "loss": math.nan, "validation_ber": ber}
    return Fit(table, [row | {"snr_db": statistics.fmean(centres)}], list(centres))


def add_by_snr(start: Table, task: Task, preset: Preset, snr_db: Sequence[float] | None) -> Fit:
    """Fit only the section `by_snr`, to a PS-ADMM table whose layers stay as they are.

    Both factors are 1 in the middle of `snr_db`, or else where the table meets the task's aim.
    """
    (scoring,) = _scoring_batches([task], preset.validation_symbols)
    if snr_db is None:
        centre = task.aim.operating_snr(task.detector(start), scoring)
        snr_db = centre - task.aim.half_range_db, centre + task.aim.half_range_db
    ends, centre = (min(snr_db), max(snr_db)), (min(snr_db) + max(snr_db)) / 2
    table = _with_by_snr(start, task, centre, preset)
    record = {"share": start.training.get("share", "nothing")}
    return _without_steps(table, task, preset, ends, start, scoring, record)


def fit_fixed(
    task: Task,
    tune: Callable[[float], Table],
    preset: Preset,
    snr_db: Sequence[float] | None,
    by_snr: bool,
) -> Fit:
    """Make the table of fixed PS-ADMM, which `tune` finds for an SNR, and fit its demapper.

    It is tuned for the middle of `snr_db`, or else for the SNR at which it meets the task's aim.
    """
    print("Tuning fixed PS-ADMM.", flush=True)
    (centre,), (ends,) = _probed([task], snr_db, preset)
    (scoring,) = _scoring_batches([task], preset.validation_symbols)
    table = tune(centre)
    if snr_db is None:
        centre = task.aim.operating_snr(task.detector(table), scoring)
        ends = centre - task.aim.half_range_db, centre + task.aim.half_range_db
        table = tune(centre)
    if by_snr:
        table = _with_by_snr(table, task, centre, preset)
    elif not table.readout:
        table = fit_demapper(table, [task], min(DEMAPPER_SYMBOLS, preset.validation_symbols))
    return _without_steps(table, task, preset, ends, None, scoring, {"share": "everything"})


def _without_steps(
    table: Table,
    task: Task,
    preset: Preset,
    ends: Range,
    init: Table | None,
    scoring: Any,
    record: dict[str, Any],
) -> Fit:
    """The result of a run without training steps, scored midway between the `ends` of its SNRs."""
    centre = (ends[0] + ends[1]) / 2
    score = task.aim.loss(task.detector(table), scoring, centre)
    table = _recorded(
        table, [task], [ends], preset, init, [scoring], record | {_score_name(task): score}
    )
    row = {"step": 0, "start": 0, "loss": math.nan, "validation_ber": score, "snr_db": centre}
    return Fit(table, [row], [centre])


def _with_by_snr(table: Table, task: Task, snr_db: float, preset: Preset) -> Table:
    print("Fitting the factors and the LLRs for each SNR.", flush=True)
    return fit_by_snr(table, task, snr_db, min(BY_SNR_SYMBOLS, preset.validation_symbols // 2 + 1))


def _score_name(task: Task) -> str:
    return "validation_cross_entropy" if isinstance(task.aim, CodeRate) else "validation_ber"


def _probed(tasks: Sequence[Task], snr_db: Sequence[float] | None, preset: Preset) -> Iterator[Any]:
    """The centres of the tasks' first SNRs, and their ranges."""
    symbols = preset.validation_symbols
    return zip(*(training_range(t.link, snr_db, symbols, t.aim) for t in tasks), strict=True)


def training_range(
    link: Link, snr_db: Sequence[float] | None, symbols: int = PROBE_SYMBOLS, aim: Aim | None = None
) -> tuple[float, tuple[float, float]]:
    """The centre and the ends of the SNRs to start at: the user's, or else those of a probe."""
    aim = aim or TargetBER()
    symbols = min(symbols, int(PROBE_SYMBOLS * aim.rarity))
    batches = link.batches(Stream.VALIDATION, "probe", symbols)
    if trouble := probe.inseparable(batches):
        warn(trouble)
    if snr_db is None:
        centre, half = aim.reference_snr(batches), aim.half_range_db
    else:
        centre, half = (min(snr_db) + max(snr_db)) / 2, (max(snr_db) - min(snr_db)) / 2
    return centre, (centre - half, centre + half)


def _scoring_batches(tasks: Sequence[Task], symbols: int) -> list[Any]:
    each = max(min(symbols, int(SCORE_SYMBOLS * tasks[0].aim.rarity)) // len(tasks), 1)
    return [task.link.batches(Stream.VALIDATION, "score", each) for task in tasks]


def _recorded(
    table: Table,
    tasks: Sequence[Task],
    ranges: Sequence[Range],
    preset: Preset,
    init: Table | None,
    scoring: Sequence[Any],
    record: dict[str, Any],
) -> Table:
    """The table with the record of its training, which holds that of the table it started from.

    Unlike the BER, whose SNR follows the table, `validation_snr_db` can be compared between runs.
    """
    pairs = zip(tasks, scoring, strict=True)
    needed = [task.aim.required_snr(task.detector(table), data, 0.02) for task, data in pairs]
    training = {
        **_describe(tasks, ranges, serves_any=table.antennas is None),
        **tasks[0].aim.record,
        "seed": tasks[0].link.seed,
        "warm_start": init is not None,
        "preset": asdict(preset),
        **record,
        "validation_snr_db": round(statistics.fmean(needed), 3),
        "package_version": __version__,
        **({"started_from": _of_start(init, table)} if init and init.training else {}),
    }
    # The stages have changed the table's numbers.
    return tasks[0].model.with_fingerprint(replace(table, training=training))


def _of_start(init: Table, table: Table) -> dict[str, Any]:
    """The record of `init`, with its system if that is another than the table's."""
    sizes = {name: getattr(init, name) for name in SIZES}
    if init.antennas is None or sizes == {name: getattr(table, name) for name in SIZES}:
        return dict(init.training)
    return {**init.training, "system": sizes}


def _describe(tasks: Sequence[Task], ranges: Sequence[Range], serves_any: bool) -> dict[str, Any]:
    """A lone task's channel is the table's, unless that serves any system."""
    parts = [
        {
            "channel": task.link.channel.training_record(),
            "snr_db": [round(value, 2) for value in snrs],
        }
        | task.settings
        | ({"impairments": task.link.impairments.describe()} if task.link.impairments else {})
        for task, snrs in zip(tasks, ranges, strict=True)
    ]
    if len(tasks) == 1 and not serves_any:
        counts = list(tasks[0].link.user_counts)
        return parts[0] | ({"users": counts} if counts else {})
    return {"mixture": [task.link.sizes | part for task, part in zip(tasks, parts, strict=True)]}
