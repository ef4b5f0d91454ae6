"""Settles the keys of a training run, once, into a `Plan`. Whatever cannot work is refused here."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unfolded.compat import runs as compat
from unfolded.errors import UnfoldedError
from unfolded.evaluation.aim import Aim, CodeRate, TargetBER
from unfolded.files import user_path
from unfolded.link.streams import Stream
from unfolded.models import registry
from unfolded.models.ps_admm.model import is_paper_model
from unfolded.runs import mixture, settings, values
from unfolded.runs.config import Config, build, compose
from unfolded.runs.method import Method, method
from unfolded.runs.outputs import TRAINING, read_record
from unfolded.runs.preset import completed, tuning_of
from unfolded.tables.table import SIZES, Table
from unfolded.training.estimators import Minibatch
from unfolded.training.loop.options import TrainerOptions
from unfolded.training.preset import Preset
from unfolded.training.stages import stages_of
from unfolded.training.task import Task


@dataclass(frozen=True)
class Plan:
    """All that a training run is to do.

    Attributes:
        name: The table's, which is that of its mixture.
        tuning: The effort that goes into the fixed baseline.
        tied: What is equal in all layers.
        snr_db: The user's training SNRs, if any.
        by_snr: Whether the table gets the section of that name.
        finished: The table to finish, if the run trains no layers.
        rounds: What trains the rounds of channel estimation, if there are any.
        config: The keys with nothing left open. They are the run's record, and name its loggers
            and callbacks.
        inputs: Digests of the files that the run reads.
    """

    name: str | None
    tasks: Sequence[Task]
    layers: int
    method: Method
    preset: Preset
    tuning: Preset
    tied: str
    snr_db: Sequence[float] | None
    by_snr: bool
    init: Table | None
    finished: Table | None
    rounds: Any
    options: TrainerOptions
    folder: Path | None
    config: Config
    inputs: dict[str, str]


def plan_of(keywords: dict[str, Any]) -> Plan:
    """From the keywords of `train`, over the defaults in conf/train.yaml."""
    given = settings.normalized(compose("train", keywords), keywords)
    folder = given["output_dir"] and user_path(given["output_dir"])
    unfinished = read_record(folder / TRAINING.marker) if folder else {}
    model_node, released_parts = compat.go_on_without_guard(given, unfinished)

    parts = mixture.of(given, settings.build_model(model_node), released_parts, _lone_start(given))
    aim, layers = _aim_of(given, parts.tasks), parts.keys["layers"]
    tasks = [replace(task, aim=aim) for task in parts.tasks]
    by_snr = _wants_by_snr(given, tasks)
    init = _initial_table(given["init"], tasks[0])
    _check(given, tasks, layers, init)
    chosen = method(given, tasks[0], layers)
    batches = isinstance(chosen.estimator, Minibatch)
    if batches and isinstance(aim, CodeRate):
        raise UnfoldedError("code_rate has its own loss. Leave out loss and estimator=batch.")
    preset_node = completed(given["preset"], tasks, unfinished.get("preset"), batches)
    preset, tuning = build("preset", preset_node, Preset), tuning_of(given)
    options = TrainerOptions(given["trainer"], folder=folder)
    options.check(given["device"])

    if given["learn"] is not None:
        from unfolded.training.ablation import Ablation  # Most runs learn all.

        given["learn"] = sorted(map(str, values.as_list(given["learn"])))
        ablation = Ablation(tasks, given["learn"], tuning)
        tasks = [replace(task, ablation=ablation) for task in tasks]
    rounds = registry.load("training rounds")(tasks, given["rounds"]) if given["rounds"] else None
    snr_db = settings.snrs(given, tasks[0].link, aim.rate if isinstance(aim, CodeRate) else 1.0)
    finished = None
    if not (layers and preset.epochs):
        kept = init if given["rounds"] or by_snr else None
        finished = _to_finish(tasks, layers, init, kept)
    inputs = settings.digests([task.link for task in tasks], [init] if init else [])
    return Plan(
        name=finished.name if finished and finished.name else parts.name,
        tasks=tasks,
        layers=layers,
        method=chosen,
        preset=preset,
        tuning=tuning,
        tied="rho" if given["share_rho"] else "nothing",
        snr_db=snr_db,
        by_snr=by_snr,
        init=init,
        finished=finished,
        rounds=rounds,
        options=options,
        folder=folder,
        config=given | parts.keys | chosen.keys | {"model": model_node, "preset": preset_node},
        inputs=inputs if released_parts is None else inputs | {"release": "0.2"},
    )


def _lone_start(config: Config) -> Table | None:
    """The table of `init`, which fills the sizes that are null, if the keys pick out just one."""
    if config["init"] is None or isinstance(config["init"], Table):
        return config["init"]
    sizes = {name: config[name] for name in SIZES if isinstance(config[name], int)}
    with suppress(UnfoldedError):  # It may lack its sizes. Any other fault is reported later.
        tables = Table.load_all(config["init"], **sizes)
        fitting = tables if len(tables) == 1 else [t for t in tables if t.fits(**sizes)]
        return fitting[0] if len(fitting) == 1 else None
    return None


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


def _aim_of(config: Config, tasks: Sequence[Task]) -> Aim:
    target, rate = config["target_ber"], config["code_rate"]
    if target is not None and rate is not None:
        raise UnfoldedError("target_ber is for a link without a code. Give it or code_rate.")
    if target is not None and (config["snr_db"] or config["ebn0_db"]):
        raise UnfoldedError("target_ber chooses the training SNRs. Give it or the SNRs, not both.")
    if rate is None:
        return TargetBER() if target is None else TargetBER(values.number("target_ber", target))
    if not all(is_paper_model(task.model) for task in tasks) or config["priors"]:
        raise UnfoldedError(
            "code_rate is for model=ps_admm itself. Leave it out, and give the SNRs of your code "
            "as snr_db."
        )
    return CodeRate(values.fraction("code_rate", rate))


def _wants_by_snr(config: Config, tasks: Sequence[Task]) -> bool:
    possible = len(tasks) == 1 and is_paper_model(tasks[0].model)
    wanted = possible if config["by_snr"] is None else values.flag("by_snr", config["by_snr"])
    if wanted and not possible:
        raise UnfoldedError("by_snr is for model=ps_admm itself, on one link. Leave it out.")
    return wanted


def _to_finish(tasks: Sequence[Task], layers: int, init: Table | None, kept: Table | None) -> Table:
    """For a run without layers or without epochs. The layers of a `kept` table stay as they are."""
    table = kept or stages_of(tasks[0].model).finish_alone(tasks, layers, init)
    if table.layers != layers:
        raise UnfoldedError(
            f"With no layer to train, init must be a table of {layers} layers. Give one, or set "
            "layers and preset.epochs above 0."
        )
    return table


def _check(config: Config, tasks: Sequence[Task], layers: int, init: Table | None) -> None:
    model, system = tasks[0].model, tasks[0].link.system
    parameters = model.parameters_for(system.qam)
    stages = stages_of(model)
    if config["share_rho"] and "rho" not in parameters:
        raise UnfoldedError(f"model={model.name} has no rho. Leave share_rho out.")
    if init and layers and not init.layers:
        raise UnfoldedError("init has no layers to start from. Pass layers=0, or another table.")
    stages.check(tasks, layers, init)
    for link in {id(task.link.channel): task.link for task in tasks}.values():
        for stream in (Stream.TRAIN, Stream.VALIDATION):
            link.channel.check(link.system.users, stream)
        settings.report_split(link.channel)
