"""The YAML files in conf/, which hold the keys and defaults of the commands and of Python alike."""

from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from unfolded.errors import UnfoldedError, suggestion

PACKAGE = Path(__file__).resolve().parents[1]
# An install has conf/ inside the package; a checkout has it beside the package.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
# Groups that are null by default, with the option that a lone key such as optimizer.lr implies.
OPTIONAL_GROUPS = {"loss": "layers", "optimizer": "adam"}
# The study comes first, since it may choose the options of the other groups.
GROUPS = ("study", "model", "channel", "estimator", "preset", "trainer", *OPTIONAL_GROUPS)


def command(name: str) -> dict[str, Any]:
    """The keys of a command, with their defaults. A group stands as its option's name."""
    return read(CONF / f"{name}.yaml")


def with_defaults(name: str, config: dict[str, Any]) -> dict[str, Any]:
    """Return the config of the command `name`, with each key that it lacks at its default."""
    defaults = command(name)
    for group in defaults.keys() & set(GROUPS):
        # A node has the defaults of the option with its `_target_`. The usual option comes first.
        files = [option(group, each) for each in (defaults[group], *options(group)) if each]
        nodes = [file.get(group, file) for file in files]
        chosen = config.get(group, nodes[0] if defaults[group] else None)
        defaults[group] = chosen
        if isinstance(chosen, dict):
            alike = (node for node in nodes if node.get("_target_") == chosen.get("_target_"))
            defaults[group] = next(alike, {})
    return merged(defaults, config)


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def option(group: str, name: str) -> dict[str, Any]:
    """One file of a config group."""
    if name not in (known := options(group)):
        raise UnfoldedError(
            f"There is no {group} named {name}.{suggestion(name, known)} "
            f"Use one of: {', '.join(known)}."
        )
    return read(CONF / group / f"{name}.yaml")


def options_with(dotted_key: str) -> list[str]:
    """The options that have a key such as channel.correlation, if it is a group's."""
    group, _, key = dotted_key.partition(".")
    files = {name: option(group, name) for name in options(group)} if group in GROUPS else {}
    return [name for name, file in files.items() if key in file.get(group, file)]


def advice_on(dotted_key: str) -> str:
    """How to make use of a key that the chosen option lacks. It is empty if no option has it."""
    group = dotted_key.partition(".")[0]
    names = [name for name in options_with(dotted_key) if name != "trained"]
    choices = " or ".join(f"{group}={name}" for name in names)
    return choices and f" Leave it out, or pass {choices}."


def read(path: Path) -> dict[str, Any]:
    """A file over the files beside it that it builds on. A group stands as its option's name."""
    content = deepcopy(_load(path))
    inherited: dict[str, Any] = {}
    for entry in content.pop("defaults", []):
        if isinstance(entry, dict):
            inherited |= {
                group.removeprefix("override /"): name
                for group, name in entry.items()
                if "hydra" not in group
            }
        elif entry != "_self_":
            inherited = merged(inherited, read(path.with_name(f"{entry}.yaml")))
    content.pop("hydra", None)
    return merged(inherited, content)


def resolved(node: dict[str, Any]) -> Any:
    """With its interpolations replaced by their values."""
    return OmegaConf.to_container(OmegaConf.create(node), resolve=True)


def merge_callback(name: str) -> dict[str, str]:
    """The node of the Hydra callback that looks after the command's sweeps."""
    return dict(_load(CONF / f"{name}.yaml")["hydra"]["callbacks"]["merge"])


def merged(below: dict[str, Any], above: dict[str, Any], afresh: bool = True) -> dict[str, Any]:
    """`above` over `below`, at every depth. With `afresh`, another `_target_` replaces its node."""
    if afresh and above.get("_target_", below.get("_target_")) != below.get("_target_"):
        return dict(above)
    both = {k for k, v in above.items() if isinstance(v, dict) and isinstance(below.get(k), dict)}
    return below | above | {key: merged(below[key], above[key], afresh) for key in both}


def flattened(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves, under dotted keys."""
    leaves: dict[str, Any] = {}
    for key, value in node.items():
        nested = isinstance(value, dict) and value
        leaves |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return leaves


@cache
def _load(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))
