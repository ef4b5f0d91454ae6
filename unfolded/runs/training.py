"""`unfolded.train`."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded.compat import runs as compat
from unfolded.errors import UnfoldedError
from unfolded.evaluation.summary import text_table
from unfolded.files import csv_text, user_path, write_atomic
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.network.base import Network
from unfolded.models.network.model import NetworkModel
from unfolded.runs import mixture, settings
from unfolded.runs.config import Config, build, compose, described
from unfolded.runs.folder import LOGGER_RUNS, TRAINING, claim, read_record, remove_evaluation_of
from unfolded.runs.method import method
from unfolded.runs.preset import completed, tuning_of
from unfolded.tables.table import Table
from unfolded.training.cluster import Launch, requeue_on_signal
from unfolded.training.estimators import Batch
from unfolded.training.options import TrainerOptions
from unfolded.training.preset import Preset
from unfolded.training.task import Task, common_sizes
from unfolded.training.verdict import verdict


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
        **keys: `branches`, `paths`, `priors`, `mixture`, `impairments`, `snr_db`, `ebn0_db`,
            `share_rho`, `init`, `seed`, `device`, `estimator`, `trainer`, `tuning` and `overwrite`.
    """
    keys |= {"antennas": antennas, "users": users, "qam": qam, "layers": layers, "model": model}
    keys |= {"channel": channel, "preset": preset, "output_dir": output_dir}
    keys |= {"loss": loss, "optimizer": optimizer}
    if isinstance(model, Network):
        keys |= _keys_of(model, keys)
    config = compose("train", keys | {"logger": logger, "callbacks": callbacks})
    settings.choose_scale(keys, config)
    settings.normalize(config)
    folder = config["output_dir"] and user_path(config["output_dir"])
    marker = read_record(folder / TRAINING.marker) if folder else {}
    released_parts = compat.go_on_without_guard(config, marker)
    name, tasks = mixture.tasks(config, released_parts)
    chosen = method(config, tasks[0])
    batches = isinstance(chosen.estimator, Batch)
    config["preset"] = completed(config["preset"], tasks, marker.get("preset"), batches)
    preset, tuning = build("preset", config["preset"], Preset), tuning_of(config)
    options = TrainerOptions(config["trainer"], folder=folder)
    options.check(config["device"])
    init = _initial_table(config["init"], tasks[0])
    _check(config, tasks, init)
    snr_db = settings.snrs(config, tasks[0].link)

    from unfolded.runs.attachments import Loggers, callbacks_of  # Lightning takes seconds to load.
    from unfolded.training.fit import check_guard_alone, fit
    from unfolded.training.loggers import finishing, log_result

    if not (config["layers"] and preset.epochs):
        check_guard_alone(tasks, config["layers"], init)
    loggers = Loggers(config, folder)
    options = replace(options, callbacks=callbacks_of(config), settings=described(config))
    inputs = settings.digests([task.link for task in tasks], [init] if init else [])
    inputs |= {} if released_parts is None else {"release": "0.2"}
    workplace = _workplace(folder, options.launch, described(config), inputs)
    with ExitStack() as stack:
        checkpoint, leads, resumed = stack.enter_context(workplace)
        if folder and leads:
            loggers.follow(folder, resumed)
        stack.enter_context(finishing(loggers.own))
        place = f" in {folder}" if folder and leads else ""
        subject = tasks[0].link if config["mixture"] is None else f"a mixture of {len(tasks)} tasks"
        settings.say(f"Training {subject} with {config['layers']} layers{place}")
        found = fit(
            tasks,
            config["layers"],
            preset,
            chosen.estimator,
            loss=chosen.loss,
            optimization=chosen.optimization,
            share="rho" if config["share_rho"] else "nothing",
            snr_db=snr_db,
            init=init,
            checkpoint=checkpoint,
            options=replace(options, logger=loggers.all),
        )
        table = replace(found.table, name=None if found.table.is_for_one_system else name)
        table = replace(table, training=table.training | chosen.record)
        if not leads:
            return table
        report = _compare(table, tasks, found.snr_db, preset, tuning)
        log_result(loggers.all, options.settings, table.training["validation_snr_db"])
        if folder:
            _write(table, found.metrics, folder)
            (folder / LOGGER_RUNS).unlink(missing_ok=True)
    print(report)
    settings.remind([task.link for task in tasks])
    if folder:
        print(f"Wrote {folder / TRAINING.result}")
    return table


def _keys_of(network: Network, keys: Config) -> Config:
    """A network that is built has settled its sizes, and its weights are the start."""
    table = NetworkModel.of(network).table_of(network)
    own = {**vars(table.system), "layers": table.layers}
    for key in (key for key, value in own.items() if keys[key] not in (None, value)):
        raise UnfoldedError(f"The network has {key}={own[key]}, not {keys[key]}. Leave {key} out.")
    return own | {"init": keys.get("init") or table}


def _initial_table(source: Any, task: Task) -> Table | None:
    if source is None:
        return None
    table = source
    if not isinstance(source, Table):
        sizes = vars(task.link.system)
        tables = Table.load_all(source, **sizes)
        table = tables[0] if len(tables) == 1 else Table.load(source, **sizes)
    task.model.check_start(table, task.link.system)
    return table


def _check(config: Config, tasks: Sequence[Task], init: Table | None) -> None:
    model, system = tasks[0].model, tasks[0].link.system
    parameters = model.parameters_for(system.qam)
    if config["share_rho"] and "rho" not in parameters:
        raise UnfoldedError(f"model={model.name} has no rho. Leave share_rho out.")
    if init and config["layers"] and not init.layers:
        raise UnfoldedError("init has no layers to start from. Pass layers=0, or another table.")
    if isinstance(model, NetworkModel):
        _check_network(model, config["layers"], tasks, init)
    elif config["layers"]:
        start = {name: p.initial(config["layers"]) for name, p in parameters.items()}
        model.values(model.table(start, common_sizes(tasks)))  # It must make a valid table.
    for link in {id(task.link.channel): task.link for task in tasks}.values():
        for stream in (Stream.TRAIN, Stream.VALIDATION):
            link.channel.check(link.system.users, stream)
        settings.describe_blocks(link.channel)


def _check_network(
    model: NetworkModel, layers: int, tasks: Sequence[Task], init: Table | None
) -> None:
    if None in common_sizes(tasks).values():
        raise UnfoldedError("A network serves one system. Let the mixture vary only the channel.")
    if init and init.layers != layers:
        raise UnfoldedError(
            f"init has {init.layers} layers, and a network's cannot be stretched to {layers}. "
            f"Pass layers={init.layers}."
        )
    model.table_of(model.loaded(init) if init else model.built(tasks[0].link.system, layers))


@contextmanager
def _workplace(
    folder: Path | None, launch: Launch | None, record: Config, inputs: dict[str, str]
) -> Iterator[tuple[Path | None, bool, bool]]:
    """The checkpoint's path, whether this process leads the run, and whether that is resumed."""
    with ExitStack() as stack:
        stack.enter_context(requeue_on_signal())
        if launch:
            stack.enter_context(launch.joined())
        leads, refusal, resumed = launch is None or launch.rank == 0, "", False
        checkpoint = folder and folder / TRAINING.progress
        try:
            if folder and leads:
                resumed = stack.enter_context(claim(folder, TRAINING, record, inputs))
        except UnfoldedError as error:
            refusal = str(error)
        if launch:  # The others may not see the leader's disk, so it tells them where it stands.
            resumes = leads and checkpoint is not None and checkpoint.exists()
            saved = checkpoint.read_text() if checkpoint and resumes else ""
            refusal, saved = json.loads(launch.from_leader(json.dumps([refusal, saved])))
            if checkpoint and not leads:
                checkpoint = Path(
                    stack.enter_context(tempfile.TemporaryDirectory()), checkpoint.name
                )
                if saved:
                    checkpoint.write_text(saved)
        if refusal:
            raise UnfoldedError(refusal)
        yield checkpoint, leads, resumed


def _compare(
    table: Table, tasks: Sequence[Task], snrs: Sequence[float], preset: Preset, tuning: Preset
) -> str:
    from unfolded.training.fit import tune_fixed

    if len({str(task) for task in tasks}) > 1:
        lines = {str(task): f"{snr_db:.1f}" for task, snr_db in zip(tasks, snrs, strict=True)}
        summary = text_table([("task", "trained near (dB)"), *lines.items()])
        return f"{summary}\nUse unfolded-evaluate to compare the table with other detectors."
    task = tasks[0]

    def tune(link: Link, layers: int) -> Table:
        return tune_fixed(replace(task, link=link), layers, tuning)

    rivals = task.model.yardsticks(task.link, table.layers, tune)
    return verdict(table, rivals, task, snrs[0], preset.validation_symbols)


def _write(table: Table, metrics: list[dict[str, float]], folder: Path) -> None:
    from unfolded.training.plots import plot_learning, plot_table

    result = folder / TRAINING.result
    if result.exists():
        remove_evaluation_of(result)
    write_atomic(folder / "metrics.csv", csv_text(metrics))
    plot_learning(metrics, folder / "learning")
    plot_table(table, folder / "table")
    table.save(result, overwrite=True)
