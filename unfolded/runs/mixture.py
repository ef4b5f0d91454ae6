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
from unfolded.runs import conf_files, settings, values
from unfolded.runs.config import Config, compose
from unfolded.tables import named
from unfolded.tables.table import Table
from unfolded.training.task import Task

PART_KEYS = ("antennas", "users", "qam", "channel", "impairments", *OPTIONS, "priors", "weight")


class Mixture(NamedTuple):
    """Without the key `mixture`, it has one part and no name."""

    name: str | None
    tasks: list[Task]  # Each as often as its weight.
    keys: Config  # Those that are settled on the way.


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
            where = f"line {start.line + 1}" + (
                f" to {mark.line + 1}" if mark.line > start.line else ""
            )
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
    config: Config, model: Model, first_parts: int | None = None, init: Table | None = None
) -> Mixture:
    """All parts of the config's mixture, or only so many. `init` fills the sizes that are null."""
    if config["mixture"] is None:
        tasks, sizes = _part(config, model, init)
        return Mixture(None, tasks, sizes._asdict())
    name, parts = read(config["mixture"])
    tasks = []
    for part in parts[: first_parts or None]:
        own = config | {key: value for key, value in part.items() if key != "weight"}
        for key in part.keys() & {"channel", "impairments"}:
            own[key] = compose("train", {key: part[key]})[key]
        check_whole("weight", weight := part.get("weight", 1), 1, 100)
        found, sizes = _part(settings.normalized(own), model, init)
        tasks += weight * found
    # A mixture that has no name is recorded in full.
    keys = {"mixture": config["mixture"] if name else parts, "layers": sizes.layers}
    return Mixture(name, tasks, keys)


def _part(config: Config, model: Model, init: Table | None) -> tuple[list[Task], settings.Sizes]:
    channel, sizes = settings.channel_of(config)
    sizes = sizes.filled(channel, init)
    link = settings.link_of(config, channel, sizes)
    settings.check_layers(sizes.layers, model)
    model.check(link)
    options = settings.options(config, model)
    if config["priors"]:
        model.check_priors()
    choices = (dict(zip(options, own, strict=True)) for own in product(*options.values()))
    links = [link]
    if model.any_users and link.user_counts:  # It is to meet smaller matrices, and no idle users.
        links = [settings.link_of(config, channel, sizes._replace(users=n)) for n in sizes.users]
    variants = [varied(model, own) for own in choices]
    return [Task(*pair, config["priors"]) for pair in product(links, variants)], sizes
