"""The tasks that a config asks to train on."""

from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from unfolded.errors import UnfoldedError, check_whole, suggestion
from unfolded.files import decoded, user_path
from unfolded.models.base import Model
from unfolded.models.options import OPTIONS
from unfolded.models.registry import varied
from unfolded.runs import conf_files, links, values
from unfolded.runs.config import Config, compose
from unfolded.runs.models import check_layers, option_values
from unfolded.runs.settings import TrainSettings
from unfolded.tables import named
from unfolded.tables.table import Table
from unfolded.training.task import Task

PART_KEYS = ("antennas", "users", "qam", "channel", "impairments", *OPTIONS, "priors", "weight")


class Mixture(NamedTuple):
    """Without the key `mixture`, it has one part and no name."""

    name: str | None
    tasks: list[Task]  # Each as often as its weight.
    keys: Config  # The settings that were open, and that the mixture settles.


def read(mixture: Any) -> tuple[str | None, list[Config]]:
    """The name and the parts of a shipped mixture, a YAML file or a list."""
    name = None
    if isinstance(mixture, str | Path):
        shipped = mixture in conf_files.options("mixtures")
        path = conf_files.CONF / "mixtures" / f"{mixture}.yaml" if shipped else user_path(mixture)
        name, mixture = path.stem, _load(path)
        try:
            named.check_name("table", name)
        except UnfoldedError:
            name = None
    parts = values.as_list(mixture)
    if not (parts and all(isinstance(part, dict) for part in parts)):
        raise UnfoldedError(
            f"A mixture is a list of parts, each with any of {', '.join(PART_KEYS)}."
        )
    for key in {key for part in parts for key in part} - set(PART_KEYS):
        remedy = suggestion(key, PART_KEYS) or f" Use any of: {', '.join(PART_KEYS)}."
        raise UnfoldedError(f"A part of the mixture has the key {key}.{remedy}")
    return name, parts


def _load(path: Path) -> Any:
    try:
        content = OmegaConf.to_container(OmegaConf.create(decoded(path.read_bytes())), resolve=True)
    except Exception as error:  # YAML and OmegaConf each have errors of their own.
        cause = str(error).splitlines()[0] if str(error) else "it holds no list"
        if mark := getattr(error, "problem_mark", None):
            start = getattr(error, "context_mark", None) or mark
            where = f"line {start.line + 1}"
            if mark.line > start.line:
                where += f" to {mark.line + 1}"
            cause = f"{where}: {error.problem}"  # type: ignore[attr-defined]
        raise UnfoldedError(
            f"mixture={path} cannot be read ({cause}). Give a YAML file, or one of: "
            f"{', '.join(conf_files.options('mixtures'))}."
        ) from None
    if not content:
        raise UnfoldedError(
            f"mixture={path} is empty. List a part, such as: - {{antennas: 64, users: 16}}"
        )
    return content


def of(
    settings: TrainSettings, model: Model, first_parts: int | None = None, init: Table | None = None
) -> Mixture:
    """Build the tasks of all parts, or of only so many. `init` fills the sizes that are null."""
    if settings.mixture is None:
        tasks, sizes = _part(settings, model, init)
        return Mixture(None, tasks, sizes._asdict())
    name, parts = read(settings.mixture)
    tasks = []
    for part in parts[: first_parts or None]:
        keys = dict(part)
        weight = keys.pop("weight", 1)
        check_whole("weight", weight, 1, 100)
        for key in keys.keys() & {"channel", "impairments"}:
            keys[key] = compose("train", {key: keys[key]})[key]
        found, sizes = _part(settings.with_keys(keys), model, init)
        tasks += weight * found
    recorded = settings.mixture if name else parts  # A mixture without a name is recorded in full.
    return Mixture(name, tasks, {"mixture": recorded, "layers": sizes.layers})


def _part(
    settings: TrainSettings, model: Model, init: Table | None
) -> tuple[list[Task], links.Sizes]:
    channel, sizes = links.channel_of(settings)
    sizes = sizes.filled(channel, init)
    link = links.link_of(settings, channel, sizes)
    check_layers(sizes.layers, model)
    model.check(link)
    if settings.priors:
        model.check_priors()
    task_links = [link]
    if model.any_users and link.user_counts:  # It is to meet smaller matrices, and no idle users.
        task_sizes = [sizes._replace(users=count) for count in sizes.users]
        task_links = [links.link_of(settings, channel, each) for each in task_sizes]
    options = option_values(settings, model)
    choices = [dict(zip(options, choice, strict=True)) for choice in product(*options.values())]
    variants = [varied(model, choice) for choice in choices]
    return [Task(*pair, settings.priors) for pair in product(task_links, variants)], sizes
