"""What a training prints and writes once it has a table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from unfolded.detectors.base import LabelledDetector
from unfolded.errors import UnfoldedError, warn
from unfolded.evaluation.summary import text_table
from unfolded.files import csv_text, write_atomic
from unfolded.link.streams import Stream
from unfolded.models.ps_admm.detector import PSADMM
from unfolded.models.ps_admm.model import stock_of
from unfolded.runs.config import Config
from unfolded.runs.folder import remove_evaluation_of
from unfolded.runs.outputs import TRAINING
from unfolded.runs.training_plan import Plan
from unfolded.tables.table import Table
from unfolded.training.fit import Fit, fit
from unfolded.training.fixed import FixedTuner
from unfolded.training.loop.module import needed_snr
from unfolded.training.plots import plot_learning, plot_table
from unfolded.training.verdict import verdict


def compare(table: Table, plan: Plan, snrs: Sequence[float]) -> tuple[str, list[LabelledDetector]]:
    """Compare the table with its baselines. Returns the text to print, and those baselines."""
    tasks = plan.tasks
    if len({str(task) for task in tasks}) > 1:
        lines = {str(task): f"{snr_db:.1f}" for task, snr_db in zip(tasks, snrs, strict=True)}
        summary = text_table([("task", "trained near (dB)"), *lines.items()])
        return f"{summary}\nUse unfolded-evaluate to compare the table with other detectors.", []
    print("Tuning the baselines for the comparison.", flush=True)
    task = tasks[0]
    tune = partial(FixedTuner(plan.tuning), task.model, snr_db=snrs[0], aim=task.aim)
    baselines = task.model.training_baselines(task.link, table.layers, tune)
    if plan.is_fixed:  # The table is that baseline.
        baselines = [entry for entry in baselines if not isinstance(entry.detector, PSADMM)]
    if "stopped" not in table.training:  # A second training would overrun the user's limit.
        baselines = [*_stock_baseline(plan), *baselines]
    return verdict(table, baselines, task, snrs[0], plan.preset.validation_symbols), baselines


def _stock_baseline(plan: Plan) -> list[LabelledDetector]:
    """For a changed PS-ADMM, the unchanged one, trained with the same settings and data."""
    if (stock := stock_of(plan.tasks[0].model)) is None:
        return []
    print("Training the stock PS-ADMM with the same settings, for the comparison.", flush=True)
    task, method = replace(plan.tasks[0], model=stock, ablation=None), plan.method
    try:
        stock.check(task.link)
        found = fit(
            [task],
            plan.layers,
            plan.preset,
            method.estimator,
            loss=method.loss,
            optimization=method.optimization,
            tied=plan.tied,
            snr_db=plan.snr_db,
            soft=False,
        )
    except UnfoldedError as error:
        warn(f"The table is not compared with the stock PS-ADMM. {error}")
        return []
    label = f"stock PS-ADMM, learned, {plan.layers} layers"
    return [LabelledDetector(task.detector(found.table), label, {})]


def _needed_snrs(
    baselines: Sequence[LabelledDetector], plan: Plan, near_db: float
) -> dict[str, float]:
    """The SNR that each baseline needs on the validation data, for the learning curve."""
    if not baselines:
        return {}
    symbols = max(plan.preset.validation_symbols // len(plan.tasks), 1)
    batches = plan.tasks[0].link.batches(Stream.VALIDATION, "selection", symbols)
    aim = plan.tasks[0].aim
    return {entry.label: needed_snr(entry.detector, batches, aim, near_db) for entry in baselines}


def write(found: Fit, baselines: Sequence[LabelledDetector], folder: Path, plan: Plan) -> None:
    """Write the metrics, the plots and, last of all, the table."""
    levels = _needed_snrs(baselines, plan, found.snr_db[0])
    result = folder / TRAINING.result
    if plan.settings.overwrite and result.exists():
        remove_evaluation_of(result)
    write_atomic(folder / "metrics.csv", csv_text(found.metrics))
    plot_learning(found.metrics, folder / "learning", levels, str(plan.tasks[0].aim))
    plot_table(found.table, folder / "table")
    found.table.save(result, overwrite=True)


def report_stop(stop: Config, plan: Plan, rate_advice: str) -> None:
    """Say why the training stopped early, and how to go on."""
    place = f"step {stop['steps']} of {plan.preset.steps}"
    if stop["cause"] == "callback":
        print(f"A callback stopped the training early, after {place}.")
    elif stop["cause"] == "diverged":
        warn(
            f"Training had diverged by {place}. The table is that of the best epoch. {rate_advice}"
        )
    else:
        remedy = "With an output_dir, such a run can be continued."
        if folder := plan.settings.folder:
            remedy = f"The same command, with the same output_dir, continues it in {folder}."
        warn(
            f"trainer.{stop['cause']} stopped the training early, after {place}. The table is the "
            f"best so far. {remedy}"
        )
