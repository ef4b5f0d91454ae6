"""`unfolded.evaluate`."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import nn

from unfolded.compat import runs as compat
from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError, warn
from unfolded.evaluation import probe
from unfolded.evaluation.journal import saved_files
from unfolded.evaluation.lineup import DetectorSet
from unfolded.evaluation.monte_carlo import Budget, Row
from unfolded.evaluation.results import SUMMARY
from unfolded.evaluation.studies import Study
from unfolded.evaluation.summary import Target
from unfolded.evaluation.workbench import Workbench
from unfolded.files import csv_text, user_path, write_atomic
from unfolded.link.models import Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model
from unfolded.models.registry import DEFAULT_MODEL, is_default, model_for
from unfolded.runs import conf_files, settings, values
from unfolded.runs.config import Config, build, compose, described
from unfolded.runs.evaluated_tables import labels_of, resized, table_of
from unfolded.runs.folder import claim
from unfolded.runs.outputs import EVALUATION, TRAINING, read_record, remove
from unfolded.runs.preset import completed, tuning_of
from unfolded.runs.provenance import match_training
from unfolded.tables.table import Table
from unfolded.training.demapper import DEMAPPER_SYMBOLS, fit_demapper
from unfolded.training.fixed import FixedTuner
from unfolded.training.loop.cluster import requeue_on_signal
from unfolded.training.preset import Preset
from unfolded.training.task import Task

Source = Table | str | Path | nn.Module


def evaluate(
    table: Source | Sequence[Source] | Mapping[str, Source] | None = None,
    *,
    model: Any = None,
    channel: Any = None,
    detectors: str | Sequence[str] | None = None,
    snr_db: float | str | Sequence[float] | None = None,
    output_dir: str | Path | None = None,
    **keys: Any,
) -> list[Row]:
    """Measure detectors on the same channels, symbols and noise.

    The keywords are the keys of `unfolded-evaluate`, and are given as for `train`.

    Args:
        table: A table, its path, a `Network`, a list of them, or a dict of them by their labels. A
            network runs as it is, with all that the object holds. The folder of a sweep stands for
            all tables below it, each on its own system. By default, the shipped table of `model`.
        model: "ps_admm" (the default), another name, a `Model` or a `Network`. A table names
            its own. Without a table, a network that is an object runs with its own weights.
        channel: "rayleigh" (the default), another name, a path, or an array [N, B, U].
        detectors: Their names. By default, "learned" and its model's usual baselines.
        snr_db: By default, each detector is followed down its curve.
        output_dir: Where to write results.csv and the figure. Without it, nothing is kept.
        **keys: `antennas`, `users`, `qam`, `layers`, `branches`, `paths`, `ebn0_db`, `seed`,
            `impairments`, `device`, `study`, `budget`, `detector`, `preset`, `tuning`,
            `target_ber`, `target_ser`, `mismatch`, `labels` and `overwrite`.

    Returns:
        A dict for each detector and SNR, with the columns of results.csv.

    Raises:
        UnfoldedError: If a key is invalid, a table does not fit the system, or `output_dir` holds
            another run.
    """
    if isinstance(table, Mapping):
        keys["labels"], table = list(table), list(table.values())
    keys |= {"table": table, "model": model, "channel": channel, "detectors": detectors}
    keys |= {"snr_db": snr_db, "output_dir": output_dir}
    config = settings.normalized(compose("evaluate", keys), keys)
    if is_sweep(config["table"]):
        from unfolded.runs.sweep_evaluation import evaluate_sweep

        return evaluate_sweep(config, _target_of(config), _run)
    return _run(config)


def is_sweep(source: Any) -> bool:
    """Whether this is a folder that has tables below it, and none of its own."""
    if not isinstance(source, str | Path) or not (folder := user_path(source)).is_dir():
        return False
    return not (folder / TRAINING.result).exists() and any(folder.rglob(TRAINING.result))


def _target_of(config: Config) -> Target:
    keys = "target_ber", "target_ser"
    return Target.of(*(config[key] and values.number(key, config[key]) for key in keys))


def _run(config: Config) -> list[Row]:
    folder = config["output_dir"] and user_path(config["output_dir"])
    with ExitStack() as stack:
        place = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        study, bench, settled = _prepare(config, place)
        if folder:
            inputs = settings.digests([bench.link], bench.given)
            stack.enter_context(requeue_on_signal())
            stack.enter_context(claim(folder, EVALUATION, described(config | settled), inputs))
            if compat.has_earlier_tuning(journal := saved_files(bench.progress)):
                print("The fixed baseline is now tuned for each SNR, so the counting starts again.")
                remove(journal, folder)
            settings.say(f"Evaluating in {folder}")
        outcome = study.run(bench)
        rows = outcome.rows
        if config["ebn0_db"]:
            offset = settings.ebn0_offset(bench.link, getattr(study, "rate", 1.0))
            rows = [
                r | {"ebn0_db": round(r["snr_db"] - offset, 9)} if "snr_db" in r else r
                for r in rows
            ]
        write_atomic(place / EVALUATION.result, csv_text(rows))
        if outcome.summary:
            write_atomic(place / SUMMARY, csv_text(outcome.summary))
    remove(saved_files(bench.progress), place)
    print(f"\n{outcome.report}")
    if "validation" in vars(bench) and (trouble := probe.inseparable(bench.validation)):
        warn(trouble)
    settings.remind([bench.link])
    if folder:
        print(f"\nWrote {folder / EVALUATION.result}, and the other results beside it.")
    return rows


def _prepare(config: Config, folder: Path) -> tuple[Study, Workbench, Config]:
    """The study, what it works with, and the keys that `config` left open, for the record."""
    channel, sizes = settings.channel_of(config)
    study = build("study", config["study"], Study)
    model = settings.build_model(_model_node(config, study))
    source = model.own_table(as_it_is=True) if config["table"] is None else config["table"]
    mismatch = config["mismatch"]
    tables = [table_of(own, sizes, model, mismatch) for own in values.as_list(source)]
    labels = labels_of(config["labels"], len(tables))
    if tables:
        if not is_default(model) and all(table.model != model.name for table in tables):
            raise UnfoldedError(
                f"The table is for the model {tables[0].model}, not {model.name}. Leave model out."
            )
        model = model_for(tables[0], model)
    if sizes.antennas is None and sizes.users is None and not (tables and tables[0].antennas):
        sizes = sizes._replace(**study.sizes)
    sizes = sizes.filled(channel, tables[0] if tables else None)
    link = settings.link_of(config, channel, sizes)
    settings.check_layers(sizes.layers, model)
    tables = [resized(table, link.system, model) for table in tables] if mismatch else tables
    for table in (table for table in tables if table.is_for_one_system):
        if not table.fits(antennas=link.system.antennas, users=link.system.users):
            raise UnfoldedError(
                f"A table is for {table.system}, and the evaluation for {link.system}. To measure "
                "it there anyway, pass mismatch=true. To measure each table on its own system, "
                "give the folder above them as table."
            )
    for key, given in (("users", link.user_counts), ("qam", link.orders)):
        if given and not (study.varied_users if key == "users" else study.mixed_orders):
            raise UnfoldedError(
                f"This study takes one number for {key}. Give one, or use study=ber."
            )

    names = config["detectors"]
    if names is None:
        unfinished = read_record(folder / EVALUATION.marker)
        names = compat.default_detectors(study.detectors(link, model), unfinished)
    names = list(dict.fromkeys(map(str, values.as_list(names))))
    trainings = [table.training for table in tables]
    if not tables and is_default(model) and any("learned" in name for name in names):
        trainings = [{"channel": Rayleigh().describe()}]  # That of the shipped tables.
    match_training(channel, trainings if study.uses_channel else [])
    channel.check(link.system.users, Stream.TEST)
    settings.report_split(channel)
    budget = build("budget", config["budget"], Budget)
    if (target := _target_of(config)) != Target() and budget.max_bits * target.value < 99.9:
        warn(f"For {target}, pass budget.max_bits={100 / target.value:.1g} or more.")
    vectors = budget.vectors_per_channel or channel.vectors_per_channel
    budget = replace(budget, vectors_per_channel=vectors)
    baselines = {name: partial(_detector, name, node) for name, node in config["detector"].items()}
    trainer = _Trainer(config["preset"], tuning_of(config))
    trainer.preset_for(Task(link, model))  # It may refuse the keys.
    bench = Workbench(
        link=link,
        layers=sizes.layers,
        lineup=DetectorSet(
            names, model, tables, settings.options(config, model), baselines, labels
        ),
        given=tables,
        snr_db=settings.snrs(config, link, getattr(study, "rate", 1.0)),
        budget=budget,
        folder=folder,
        progress=folder / EVALUATION.progress,
        trainer=trainer,
        target=target,
    )
    study.check(bench)
    return study, bench, sizes._asdict() | {"table": source, "detectors": names, "budget": budget}


def _model_node(config: Config, study: Study) -> Any:
    """Without what the study's default model has put there, where the user has another."""
    node = config["model"]
    if study.default_model is None or not isinstance(node, dict):
        return node
    default = conf_files.option("model", study.default_model)
    if node == default and config["table"] is not None:
        return conf_files.option("model", DEFAULT_MODEL)  # Which gives way to any table's own.
    if node.get("_target_") == default["_target_"]:
        return node
    return {key: value for key, value in node.items() if (key, value) not in default.items()}


def _detector(name: str, node: Any, qam: Any) -> tuple[Detector, str]:
    """A detector from its config, its class or itself. The arguments given there are not tuned."""
    given = node if isinstance(node, dict) else {}
    arguments = {key: value for key, value in given.items() if key != "label"} or node
    detector = build(f"detector.{name}", arguments, Detector, qam=qam)
    for attribute in ("tunable", "tunable_for_codes"):
        choices = getattr(detector, attribute).items()
        setattr(detector, attribute, {key: own for key, own in choices if key not in given})
    return detector, str(given.get("label", name))


@dataclass(frozen=True)
class _Trainer:
    preset: Any  # Its node, whose open keys depend on the model that is trained.
    tuning: Preset

    def preset_for(self, task: Task, batches: bool = False) -> Preset:
        return build("preset", completed(self.preset, [task], batches=batches), Preset)

    @cached_property
    def tune(self) -> FixedTuner:
        return FixedTuner(self.tuning)

    def train(self, model: Model, link: Link, layers: int, snr_db: float | None) -> Table:
        from unfolded.runs.method import default_estimator
        from unfolded.training.estimators import Minibatch
        from unfolded.training.fit import HALF_RANGE_DB, fit  # Lightning takes seconds to load.

        task = Task(link, model)
        estimator = default_estimator(task, layers)
        preset = self.preset_for(task, isinstance(estimator, Minibatch))
        span = None if snr_db is None else [snr_db - HALF_RANGE_DB, snr_db + HALF_RANGE_DB]
        return fit([task], layers, preset, estimator, snr_db=span).table

    def fit_demapper(self, model: Model, link: Link, table: Table, snr_db: float | None) -> Table:
        symbols = min(DEMAPPER_SYMBOLS, self.tuning.validation_symbols)
        symbols = symbols if snr_db is None else max(symbols // 2, 1)
        return fit_demapper(table, [Task(link, model)], symbols, snr_db)
