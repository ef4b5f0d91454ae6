"""`unfolded.train`."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded.errors import Diverged, UnfoldedError
from unfolded.models.base import Model
from unfolded.models.ps_admm.model import inverses_of
from unfolded.models.registry import as_model
from unfolded.runs import links
from unfolded.runs.config import Config
from unfolded.runs.folder import Claim, claim
from unfolded.runs.outputs import LOGGER_RUNS, ROUNDS_PROGRESS, TRAINING
from unfolded.runs.training_plan import Plan, plan_of
from unfolded.tables.table import Table
from unfolded.training.fixed import FixedTuner
from unfolded.training.loop.cluster import requeue_on_signal
from unfolded.training.loop.options import TrainerOptions
from unfolded.training.stages import Stages

# Lightning takes seconds to load, so what needs it is imported only once the keys are valid.
if TYPE_CHECKING:
    from unfolded.training.fit import Fit


def train(
    *,
    antennas: int | None = None,
    users: int | Sequence[int] | None = None,
    qam: int | str | Sequence[int] | None = None,
    layers: int | None = None,
    model: Any = None,
    channel: Any = None,
    preset: Any = None,
    loss: Any = None,
    optimizer: Any = None,
    logger: Any = None,
    callbacks: Any = None,
    output_dir: str | Path | None = None,
    **keys: Any,
) -> Table:
    """Learn a table. The keywords are the keys of `unfolded-train`, and None is a key's default.

    A group, such as `channel` or `preset`, takes an option's name, an object, or a dict of its
    keys with an optional `name`. A dotted key works too: `**{"preset.epochs": 4}`.

    Args:
        antennas: B. By default, 128 or that of the channels.
        users: U, or a list from which each channel draws its number. By default, as `antennas`.
        qam: The order, or a list of orders that the users take in turn. By default, 16.
        layers: The depth. By default, 10.
        model: "ps_admm" (the default), "adaptive", "oampnet2", "detnet", "gepnet", a `Model` or
            a `Network`. A network that is an object, and not a class, is the start of training.
        channel: "rayleigh" (the default), another name, a path, or an array [N, B, U].
        preset: "default", "quick" or "thorough".
        loss: "layers", "mse", "cross_entropy", or a function of (outputs, x) or (outputs, x, qam).
            Giving one chooses `estimator="batch"`, as a network does.
        optimizer: "adam", "adamw", "sgd", or an optimiser's class.
        logger: A Lightning logger, a list of them, "csv", "tensorboard", "mlflow" or "wandb".
        callbacks: Lightning callbacks, or "early_stopping" and "checkpoint".
        output_dir: Where to write the table, its plots and a checkpoint that a repeated call
            resumes from. Without it, nothing is written.
        **keys: `branches`, `paths`, `priors`, `mixture`, `impairments`, `target_ber`,
            `code_rate`, `snr_db`, `ebn0_db`, `by_snr`, `inverses`, `share_rho`, `learn`, `init`,
            `rounds`, `seed`, `device`, `estimator`, `trainer`, `tuning` and `overwrite`.

    Returns:
        The table of the epoch that did best on validation data. If the run stopped early, its
        `training["stopped"]` has the cause and the steps that were done.

    Raises:
        UnfoldedError: If a key is invalid, `output_dir` holds another run, or training diverges
            before it has improved on its start.
    """
    keys |= {"antennas": antennas, "users": users, "qam": qam, "layers": layers, "model": model}
    keys |= {"channel": channel, "preset": preset, "output_dir": output_dir}
    keys |= {"loss": loss, "optimizer": optimizer, "logger": logger, "callbacks": callbacks}
    if isinstance(given := as_model(model), Model) and (start := given.own_table()):
        keys |= _keys_of(start, keys)
    return _run(plan_of(keys))


def _run(plan: Plan) -> Table:
    """Claim the folder, fit the table, compare it with its baselines, and write it."""
    from unfolded.runs import training_report
    from unfolded.runs.attachments import Loggers, callbacks_of
    from unfolded.training.loop.loggers import finishing, log_result

    settings = plan.settings
    folder, loggers, record = settings.folder, Loggers(settings), settings.record()
    options = replace(plan.options, callbacks=callbacks_of(settings), settings=record)
    with _claim_output_dir(plan, record) as (checkpoint, leads, run), ExitStack() as stack:
        if folder and leads:
            loggers.follow(folder, run.is_resumed)
        stack.enter_context(finishing(loggers.built_here))
        place = f" in {folder}" if folder and leads else ""
        mixed = settings.mixture is not None
        subject = f"a mixture of {len(plan.tasks)} tasks" if mixed else plan.tasks[0].link
        links.say(f"Training {subject} with {plan.layers} layers{place}")

        try:
            found = _fit(plan, checkpoint, replace(options, logger=loggers.all))
        except Diverged:
            if checkpoint:  # It holds nothing better than the start, and would block the folder.
                checkpoint.unlink(missing_ok=True)
            raise
        stop = found.table.training.get("stopped", {})
        run.is_finished = stop.get("cause") not in ("max_steps", "max_time")
        if not leads:
            return found.table
        report, baselines = training_report.compare(found.table, plan, found.snr_db)
        log_result(loggers.all, record, found.table.training["validation_snr_db"])
        if folder:
            training_report.write(found, baselines, folder, plan)
        if folder and run.is_finished:
            for name in (LOGGER_RUNS, ROUNDS_PROGRESS):
                (folder / name).unlink(missing_ok=True)
    print(report)
    if stop:
        training_report.report_stop(stop, plan, found.rate_advice)
    links.repeat_channel_warnings([task.link for task in plan.tasks])
    if folder:
        print(f"Wrote {folder / TRAINING.result}")
    return found.table


def _fit(plan: Plan, checkpoint: Path | None, options: TrainerOptions) -> "Fit":
    from unfolded.training.fit import add_by_snr, finish, fit, fit_fixed

    if plan.is_fixed:
        task = plan.tasks[0]
        tuner = FixedTuner(plan.tuning, shares_inverse=bool(inverses_of(task.model)))
        tune = partial(tuner, task.model, task.link, plan.layers, aim=task.aim)
        found = fit_fixed(task, tune, plan.preset, plan.snr_db, plan.by_snr)
    elif plan.finished and plan.by_snr and not plan.rounds:
        found = add_by_snr(plan.finished, plan.tasks[0], plan.preset, plan.snr_db)
    elif plan.finished:
        stages = Stages() if plan.rounds and plan.init else None  # Then the guard stays as it is.
        found = finish(plan.finished, plan.tasks, plan.preset, plan.snr_db, plan.init, stages)
    else:
        found = fit(
            plan.tasks,
            plan.layers,
            plan.preset,
            plan.method.estimator,
            loss=plan.method.loss,
            optimization=plan.method.optimization,
            tied=plan.tied,
            snr_db=plan.snr_db,
            init=plan.init,
            checkpoint=checkpoint,
            options=options,
            by_snr=plan.by_snr,
        )
    table, record = found.table, found.table.training | plan.method.record
    if inverses := inverses_of(plan.tasks[0].model):
        record["inverses"] = inverses
    if plan.settings.learn is not None:
        record["learn"] = plan.settings.learn
    if plan.rounds:
        progress = checkpoint and checkpoint.with_name(ROUNDS_PROGRESS)
        table, record["rounds"] = plan.rounds.fit(table, plan.preset.steps_per_epoch, progress)
    name = None if table.is_for_one_system else plan.name
    return replace(found, table=replace(table, name=name, training=record))


def _keys_of(table: Table, keys: Config) -> Config:
    """A model that holds its own `table` has settled its sizes, and that table is the start."""
    sizes = {**vars(table.system), "layers": table.layers}
    if table.serves_any_users and keys["users"] is not None:
        del sizes["users"]
    for key, size in sizes.items():
        if keys[key] not in (None, size):
            raise UnfoldedError(f"The network has {key}={size}, not {keys[key]}. Leave {key} out.")
    return sizes | {"init": keys.get("init") or table}


@contextmanager
def _claim_output_dir(plan: Plan, record: Config) -> Iterator[tuple[Path | None, bool, Claim]]:
    """The checkpoint's path, whether this process leads the run, and its hold on the folder."""
    folder, launch = plan.settings.folder, plan.options.launch
    with ExitStack() as stack:
        stack.enter_context(requeue_on_signal())
        if launch:
            stack.enter_context(launch.joined())
        leads, refusal, run = launch is None or launch.rank == 0, "", Claim(False)
        checkpoint = folder and folder / TRAINING.progress
        try:
            if folder and leads:
                run = stack.enter_context(claim(folder, TRAINING, record, plan.inputs))
        except UnfoldedError as error:
            refusal = str(error)
        if launch:  # The others may not see the leader's disk, so it tells them where it stands.
            resumes = leads and checkpoint is not None and checkpoint.exists()
            saved = checkpoint.read_text("utf-8") if checkpoint and resumes else ""
            refusal, saved = json.loads(launch.from_leader(json.dumps([refusal, saved])))
            if checkpoint and not leads:
                checkpoint = Path(
                    stack.enter_context(tempfile.TemporaryDirectory()), checkpoint.name
                )
                if saved:
                    checkpoint.write_text(saved, "utf-8")
        if refusal:
            raise UnfoldedError(refusal)
        yield checkpoint, leads, run
