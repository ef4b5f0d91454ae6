"""Settles the keys of an evaluation. What cannot work is refused here, before a file changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from unfolded.compat import runs as compat
from unfolded.detectors.base import Detector, check_simulated
from unfolded.errors import UnfoldedError, warn
from unfolded.evaluation.aim import Aim
from unfolded.evaluation.lineup import DetectorSet
from unfolded.evaluation.monte_carlo import Budget
from unfolded.evaluation.names import LEARNED
from unfolded.evaluation.studies import Study
from unfolded.evaluation.summary import Target
from unfolded.evaluation.workbench import Workbench
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model
from unfolded.models.ps_admm.model import is_paper_model
from unfolded.models.registry import DEFAULT_MODEL, is_default, model_for
from unfolded.runs import conf_files, links, study_keys, values
from unfolded.runs.config import build
from unfolded.runs.evaluated_tables import kept_tables, labels_of, resized, table_of
from unfolded.runs.method import default_estimator
from unfolded.runs.models import build_model, check_layers, option_values
from unfolded.runs.outputs import EVALUATION, read_record, study_name
from unfolded.runs.preset import completed, tuning_of
from unfolded.runs.provenance import match_training, warn_of_shipped_tables
from unfolded.runs.settings import EvaluateSettings
from unfolded.runs.trained_channel import asks_for_trained, common_keys, lone_task, trained_keys
from unfolded.tables.table import Table
from unfolded.training.demapper import DEMAPPER_SYMBOLS, fit_demapper
from unfolded.training.estimators import Minibatch
from unfolded.training.fixed import FixedTuner
from unfolded.training.preset import Preset
from unfolded.training.starts import has_patterns
from unfolded.training.task import Task

FEWEST_ERRORS = 100  # At the target, for an SNR that can be trusted.
# Where no table ships for the channel, these train one, or they need none.
TRAINING_STUDIES = ("depth", "coded", "slot", "penalties", "convergence")


class EvaluationPlan(NamedTuple):
    """A study, what it works with, and the user's settings with the open ones filled in."""

    study: Study
    bench: Workbench
    settings: EvaluateSettings

    @property
    def inputs(self) -> dict[str, str]:
        """Digests of the files that the evaluation reads."""
        return links.digests([self.bench.link], self.bench.given)


def plan_of(settings: EvaluateSettings, folder: Path) -> EvaluationPlan:
    """Settle all that the settings leave open, for an evaluation that writes to `folder`."""
    study = build("study", settings.study, Study)
    study_keys.check_keys(settings)
    model = build_model(_model_node(settings, study))
    source = model.own_table(as_it_is=True) if settings.table is None else settings.table
    sources, labels = values.as_list(source), settings.labels
    if kept := kept_tables(source):
        sources = [path for path in kept if not (study.pools_tables and "fixed" in path.stem)]
        labels = labels if labels or study.pools_tables else [path.stem for path in sources]
    if asks_for_trained(settings) and sources:
        settings = _on_trained_channel(settings, sources, model)
    channel, sizes = links.channel_of(settings)
    tables = [table_of(each, sizes, model, settings.mismatch) for each in sources]
    labels = labels_of(labels, len(tables))
    if tables:
        if not is_default(model) and all(table.model != model.name for table in tables):
            raise UnfoldedError(
                f"The table is for the model {tables[0].model}, not {model.name}. Leave model out."
            )
        model = model_for(tables[0], model)
    if not study.uses_channel and model.mixed_orders:  # Then it draws its own systems too.
        study_keys.refuse_keys(settings, study_keys.SYSTEM)
    if sizes.antennas is None and sizes.users is None and not (tables and tables[0].antennas):
        sizes = sizes._replace(**study.sizes)
    sizes = sizes.filled(channel, tables[0] if tables else None)
    link = links.link_of(settings, channel, sizes)
    check_layers(sizes.layers, model)
    if settings.mismatch:
        tables = [resized(table, link.system, model) for table in tables]
    _check_system(link, tables, study)

    names = settings.detectors
    if names is None:
        unfinished = read_record(folder / EVALUATION.marker)
        names = compat.default_detectors(study.detectors(link, model), unfinished)
    names = list(dict.fromkeys(map(str, values.as_list(names))))
    # A study that pools tables has one curve for each model, whatever the number of tables.
    curves = list({t.model: t for t in tables}.values()) if study.pools_tables else tables
    baselines = {name: partial(_detector, name, node) for name, node in settings.detector.items()}
    lineup = DetectorSet(names, model, curves, option_values(settings, model), baselines, labels)
    if study.uses_channel:
        match_training(link, [table.training for table in tables])
        trains = study_name(settings.study) in TRAINING_STUDIES
        if is_default(model) and _runs_shipped_table(lineup, trains):
            warn_of_shipped_tables(link)
    channel.check(link.system.users, Stream.TEST)
    links.report_split(channel)
    target = Target.of(settings.target_ber, settings.target_ser)
    budget = _budget(settings, link, target)
    trainer = _Trainer(settings.preset, tuning_of(settings))
    trainer.preset_for(Task(link, model))  # It may refuse the keys.
    bench = Workbench(
        link=link,
        layers=sizes.layers,
        lineup=lineup,
        given=tables,
        snr_db=links.snrs(settings, link, getattr(study, "rate", 1.0)),
        budget=budget,
        folder=folder,
        progress=folder / EVALUATION.progress,
        trainer=trainer,
        target=target,
    )
    study.check(bench)
    settled = replace(settings, table=source, detectors=names, budget=budget, **sizes._asdict())
    return EvaluationPlan(study, bench, settled)


def _on_trained_channel(
    settings: EvaluateSettings, sources: Sequence[Any], model: Model
) -> EvaluateSettings:
    """Replace channel=trained by the channel and the impairments that the tables record."""
    sizes = links.Sizes.of(settings)
    found = [(table_of(source, sizes, model, settings.mismatch), source) for source in sources]
    # A table that records no channel, such as a tuned fixed one, goes with the others.
    found = [(table, source) for table, source in found if lone_task(table.training)] or found
    keys = [trained_keys(table, source, settings) for table, source in found]
    return replace(settings, **common_keys(keys))


def _check_system(link: Link, tables: Sequence[Table], study: Study) -> None:
    for table in tables:
        fits = table.fits(antennas=link.system.antennas, users=link.system.users)
        if table.is_for_one_system and not fits:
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


def _runs_shipped_table(lineup: DetectorSet, trains: bool) -> bool:
    """Whether some curve runs a shipped table, whatever the channel is."""
    names = [curve.name for curve in lineup.curves.values() if curve and not curve.table]
    return any(name.kind == LEARNED and (name.depth is not None or not trains) for name in names)


def _budget(settings: EvaluateSettings, link: Link, target: Target) -> Budget:
    budget = build("budget", settings.budget, Budget)
    bits_per_trial = 2 * link.system.planes if target.rate == "ser" else 1
    needed = FEWEST_ERRORS * bits_per_trial / target.value
    if target != Target() and budget.max_bits < 0.999 * needed:
        warn(f"For {target}, pass budget.max_bits={needed:.2g} or more.")
    vectors = budget.vectors_per_channel or link.channel.vectors_per_channel
    return replace(budget, vectors_per_channel=vectors)


def _model_node(settings: EvaluateSettings, study: Study) -> Any:
    """The node `model`, without the keys of the study's default model if another one is used."""
    node = settings.model
    if study.default_model is None or not isinstance(node, dict):
        return node
    default = conf_files.option("model", study.default_model)
    if node == default and settings.table is not None:
        return conf_files.option("model", DEFAULT_MODEL)  # Which gives way to any table's own.
    if node.get("_target_") == default["_target_"]:
        return node
    return {key: value for key, value in node.items() if (key, value) not in default.items()}


def _detector(name: str, node: Any, qam: Any) -> tuple[Detector, str]:
    """A detector from its config, its class or itself. The arguments given there are not tuned."""
    given = node if isinstance(node, dict) else {}
    arguments = {key: value for key, value in given.items() if key != "label"} or node
    detector = build(f"detector.{name}", arguments, Detector, qam=qam)
    check_simulated(detector)
    for attribute in ("tunable", "tunable_for_codes"):
        choices = getattr(detector, attribute).items()
        setattr(detector, attribute, {key: tried for key, tried in choices if key not in given})
    return detector, str(given.get("label", name))


@dataclass(frozen=True)
class _Trainer:
    preset: Any  # Its node, whose open keys depend on the model that is trained.
    tuning: Preset

    def preset_for(self, task: Task, batches: bool = False, patterns: bool = False) -> Preset:
        return build("preset", completed(self.preset, [task], None, batches, patterns), Preset)

    @cached_property
    def tune(self) -> FixedTuner:
        return FixedTuner(self.tuning)

    def train(self, model: Model, link: Link, layers: int, snr_db: float | None, aim: Aim) -> Table:
        from unfolded.training.fit import HALF_RANGE_DB, fit  # Lightning takes seconds to load.

        task = Task(link, model, aim=aim)
        estimator = default_estimator(task, layers)
        preset = self.preset_for(task, isinstance(estimator, Minibatch), has_patterns(task, layers))
        span = None if snr_db is None else [snr_db - HALF_RANGE_DB, snr_db + HALF_RANGE_DB]
        by_snr = is_paper_model(model)
        return fit([task], layers, preset, estimator, snr_db=span, by_snr=by_snr).table

    def fit_demapper(self, model: Model, link: Link, table: Table, snr_db: float | None) -> Table:
        symbols = min(DEMAPPER_SYMBOLS, self.tuning.validation_symbols)
        if snr_db is not None:  # Six numbers for one SNR need little data, but many vectors.
            symbols = max(min(symbols // 2, max(symbols // 8, 128 * link.system.users)), 1)
        return fit_demapper(table, [Task(link, model)], symbols, snr_db)
