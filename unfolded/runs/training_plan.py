"""Settles the keys of a training run, once, into a `Plan`. Whatever cannot work is refused here."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from unfolded.compat import runs as compat
from unfolded.errors import UnfoldedError
from unfolded.evaluation.aim import Aim, CodeRate, TargetBER
from unfolded.link.streams import Stream
from unfolded.models import registry
from unfolded.models.ps_admm.model import inverses_of, is_paper_model, with_inverses
from unfolded.runs import links, mixture
from unfolded.runs.config import build
from unfolded.runs.method import Method, method_of
from unfolded.runs.models import build_model
from unfolded.runs.outputs import TRAINING, read_record
from unfolded.runs.preset import completed, tuning_of
from unfolded.runs.settings import TrainSettings
from unfolded.tables.penalties import SHARES_INVERSE
from unfolded.tables.table import SIZES, Table
from unfolded.training.ablation import Ablation
from unfolded.training.estimators import Minibatch
from unfolded.training.loop.options import TrainerOptions
from unfolded.training.preset import Preset
from unfolded.training.stages import stages_of
from unfolded.training.starts import has_patterns
from unfolded.training.task import Task


@dataclass(frozen=True)
class Plan:
    """All that a training run is to do.

    Attributes:
        name: The table's name, which is the name of its mixture.
        tuning: The effort that goes into the fixed baseline.
        tied: What is equal in all layers.
        snr_db: The user's training SNRs, if any.
        by_snr: Whether the table gets the section of that name.
        finished: The table to finish, if the run trains no layers.
        rounds: What trains the rounds of channel estimation, if there are any.
        settings: The user's settings, with those that were open filled in.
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
    settings: TrainSettings
    inputs: dict[str, str]

    @property
    def is_fixed(self) -> bool:
        """Whether the run learns nothing, and makes the table of tuned fixed PS-ADMM."""
        return self.settings.learn == []


def plan_of(keywords: dict[str, Any]) -> Plan:
    """Check the keywords of `train`, and settle all that they leave open."""
    settings = TrainSettings.of(keywords)
    unfinished = read_record(settings.folder / TRAINING.marker) if settings.folder else {}
    released_parts = None
    if compat.began_without_guard(unfinished, settings.model, settings.overwrite):
        settings = replace(settings, model=settings.model | {"guard": False})
        released_parts = compat.MIXTURE_PARTS.get(str(settings.mixture), 0)

    model = with_inverses(build_model(settings.model), settings.inverses)
    parts = mixture.of(settings, model, released_parts, _lone_start(settings))
    aim, layers = _aim_of(settings, parts.tasks), parts.keys["layers"]
    tasks = [replace(task, aim=aim) for task in parts.tasks]
    by_snr = _wants_by_snr(settings, tasks)
    init = _initial_table(settings.init, tasks[0])
    _check(settings, tasks, layers, init)
    method = method_of(settings, tasks[0], layers)
    batches = isinstance(method.estimator, Minibatch)
    if batches and isinstance(aim, CodeRate):
        raise UnfoldedError("code_rate has its own loss. Leave out loss and estimator=batch.")
    is_plain = not (init or settings.share_rho or settings.learn is not None)
    from_patterns = is_plain and has_patterns(tasks[0], layers)
    begun = unfinished.get("preset")
    preset_node = completed(settings.preset, tasks, begun, batches, from_patterns)
    preset, tuning = build("preset", preset_node, Preset), tuning_of(settings)
    options = TrainerOptions(settings.trainer, folder=settings.folder)
    options.check(settings.device)

    if settings.learn == []:
        _check_fixed(settings, tasks, preset)
    elif settings.learn is not None:
        ablation = Ablation(tasks, settings.learn, tuning)
        tasks = [replace(task, ablation=ablation) for task in tasks]
    rounds = registry.load("training rounds")(tasks, settings.rounds) if settings.rounds else None
    snr_db = links.snrs(settings, tasks[0].link, settings.code_rate or 1.0)
    finished = None
    if not (layers and preset.epochs):
        kept = init if settings.rounds or by_snr else None
        finished = _to_finish(tasks, layers, init, kept)
        if inverses := inverses_of(model):
            finished = _sharing_its_inverse(finished, inverses, refits=by_snr and not rounds)
    inputs = links.digests([task.link for task in tasks], [init] if init else [])
    return Plan(
        name=finished.name if finished and finished.name else parts.name,
        tasks=tasks,
        layers=layers,
        method=method,
        preset=preset,
        tuning=tuning,
        tied="rho" if settings.share_rho else "nothing",
        snr_db=snr_db,
        by_snr=by_snr,
        init=init,
        finished=finished,
        rounds=rounds,
        options=options,
        settings=replace(settings, preset=preset_node, **parts.keys, **method.keys),
        inputs=inputs if released_parts is None else inputs | compat.WITHOUT_GUARD,
    )


def _lone_start(settings: TrainSettings) -> Table | None:
    """The table of `init`, which fills the sizes that are null, if the keys pick out just one."""
    if settings.init is None or isinstance(settings.init, Table):
        return settings.init
    sizes = settings.single_sizes(SIZES)
    with suppress(UnfoldedError):  # It may lack its sizes. Any other fault is reported later.
        tables = Table.load_all(settings.init, **sizes)
        fitting = tables if len(tables) == 1 else [t for t in tables if t.fits(**sizes)]
        return fitting[0] if len(fitting) == 1 else None
    return None


def _initial_table(source: Any, task: Task) -> Table | None:
    if source is None:
        return None
    table = source
    if not isinstance(source, Table):
        sizes = vars(task.link.system)
        tables = Table.load_all(source, **sizes, model=task.model.name)
        table = tables[0] if len(tables) == 1 else Table.load(source, **sizes)
    task.model.check_start(table, task.link.system)
    return table


def _aim_of(settings: TrainSettings, tasks: Sequence[Task]) -> Aim:
    target, rate = settings.target_ber, settings.code_rate
    if target is not None and rate is not None:
        raise UnfoldedError("target_ber is for a link without a code. Give it or code_rate.")
    if target is not None and (settings.snr_db or settings.ebn0_db):
        raise UnfoldedError("target_ber chooses the training SNRs. Give it or the SNRs, not both.")
    if rate is None:
        return TargetBER() if target is None else TargetBER(target)
    if not all(is_paper_model(task.model) for task in tasks) or settings.priors:
        raise UnfoldedError(
            "code_rate is for model=ps_admm itself. Leave it out, and give the SNRs of your code "
            "as snr_db."
        )
    return CodeRate(rate)


def _wants_by_snr(settings: TrainSettings, tasks: Sequence[Task]) -> bool:
    possible = len(tasks) == 1 and is_paper_model(tasks[0].model)
    wanted = possible if settings.by_snr is None else settings.by_snr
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


def _sharing_its_inverse(table: Table, inverses: int, refits: bool) -> Table:
    """A table whose layers stay. `refits` says whether its demapper is fitted again."""
    if (distinct := len(set(table.rho))) > inverses:
        raise UnfoldedError(
            f"init has {distinct} distinct rho, and preset.epochs=0 keeps them. For "
            f"inverses={inverses}, set preset.epochs above 0."
        )
    if not (refits or table.extra.get(SHARES_INVERSE)):
        raise UnfoldedError(
            "The demapper of init needs its own inverse. Set preset.epochs above 0."
        )
    return replace(table, extra=table.extra | {SHARES_INVERSE: True})


def _check_fixed(settings: TrainSettings, tasks: Sequence[Task], preset: Preset) -> None:
    """For `learn=[]`, which searches for PS-ADMM's penalties and takes no training step."""
    if len(tasks) > 1 or settings.priors or not is_paper_model(tasks[0].model):
        raise UnfoldedError(
            "learn=[] makes the table of fixed PS-ADMM for one link. Leave it out, or name what "
            "this model is to learn."
        )
    unused = sorted(settings.given & {"init", "estimator", "loss", "optimizer", "callbacks"})
    if unused or not preset.epochs:
        key = unused[0] if unused else "preset.epochs"
        raise UnfoldedError(
            f"learn=[] takes no training step, so it has no use for {key}. Leave it out."
        )


def _check(settings: TrainSettings, tasks: Sequence[Task], layers: int, init: Table | None) -> None:
    model, system = tasks[0].model, tasks[0].link.system
    parameters = model.parameters_for(system.qam)
    stages = stages_of(model)
    if settings.share_rho and "rho" not in parameters:
        raise UnfoldedError(f"model={model.name} has no rho. Leave share_rho out.")
    if init and layers and not init.layers:
        raise UnfoldedError("init has no layers to start from. Pass layers=0, or another table.")
    stages.check(tasks, layers, init)
    for link in {id(task.link.channel): task.link for task in tasks}.values():
        for stream in (Stream.TRAIN, Stream.VALIDATION):
            link.channel.check(link.system.users, stream)
        links.report_split(link.channel)
