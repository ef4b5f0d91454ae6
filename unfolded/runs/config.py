"""From the keywords of a call to a complete config, and from a config's nodes to objects."""

import dataclasses
import functools
import inspect
import sys
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from hydra.utils import get_object, instantiate
from omegaconf import OmegaConf

from unfolded.errors import UnfoldedError, suggestion
from unfolded.files import print_any_text
from unfolded.runs import conf_files, values
from unfolded.runs.conf_files import GROUPS, OPTIONAL_GROUPS, merged

Config = dict[str, Any]


def compose(command: str, keywords: Mapping[str, Any]) -> Config:
    """The command's defaults under the caller's keywords. None stands for a default.

    A group takes an option's name, an object, or a dict of keys with an optional `name`. Dotted
    keywords reach into it as on the command line.
    """
    print_any_text()
    config = conf_files.command(command) | {"output_dir": None}
    asked = {key.partition(".")[0] for key, value in keywords.items() if value is not None}
    for group in asked & config.keys() & OPTIONAL_GROUPS.keys():
        config[group] = OPTIONAL_GROUPS[group]
    groups = [name for name in GROUPS if config.get(name)]
    given: Config = {}
    for key, value in sorted(keywords.items(), key=lambda item: "." in item[0]):
        head, *path = key.split(".")
        if head not in config:
            raise UnfoldedError(f"There is no key {head}.{suggestion(head, config)}")
        value = _plain(value)
        if value is None:
            continue
        for name in reversed(path):
            value = {name: value}
        if head in groups:
            value = _as_node(head, value)
        if path and head in ("logger", "callbacks") and isinstance(given.get(head), str):
            given[head] = {"name": given[head]}
        if path and not isinstance(given.get(head, {}), dict):
            raise UnfoldedError(f"{head} is an object, so {key} cannot be set. Set it there.")
        given[head] = merged(given[head], value, afresh=False) if path and head in given else value
    for group in groups:
        node = given.pop(group, {})
        if isinstance(node, dict):
            default = "file" if group == "channel" and "path" in node else config[group]
            base = conf_files.option(group, str(node.pop("name", default)))
            if group == "study":  # Its file also sets defaults for other keys.
                config, base = merged(config, base), base["study"]
            if group == "optimizer" and "_target_" in node:  # The schedule suits any optimiser.
                base["_target_"] = node["_target_"]
            node = merged(base, node)
        config[group] = node
    return merged(config, given)


def build(key: str, node: Any, kind: type = object, **arguments: Any) -> Any:
    """The object that a node's `_target_` names. An object stands for itself."""
    if isinstance(node, type):
        node = node(**arguments)
    elif isinstance(node, dict) and "_target_" in node:
        node = _instantiate(key, node, arguments)
    if not isinstance(node, kind):
        raise UnfoldedError(f"{key} needs a _target_ that subclasses {kind.__name__}, or its name.")
    return node


def target_of(key: str, node: Any) -> Any:
    """The class or function that a node's `_target_` names. Anything else stands for itself."""
    if not (isinstance(node, dict) and "_target_" in node):
        return node
    if not isinstance(node["_target_"], str):
        return node["_target_"]
    if str(Path.cwd()) not in sys.path:  # A `_target_` may name a module in the user's folder.
        sys.path.append(str(Path.cwd()))
    try:
        return get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise UnfoldedError(
            f"{key}._target_={node['_target_']} cannot be imported ({cause}). Check its spelling, "
            "and install its module or put it in the current folder."
        ) from error


def arguments_of(node: Any) -> dict[str, Any]:
    """All of a node but its `_target_`."""
    return {k: v for k, v in node.items() if k != "_target_"} if isinstance(node, dict) else {}


def described(value: Any) -> Any:
    """A config in plain values, for the record of a run."""
    if isinstance(value, dict):
        plain = {key: described(item) for key, item in value.items()}
        if isinstance(plain.get("_target_"), dict):  # It was a class or a function.
            plain = plain["_target_"] | plain | {"_target_": plain["_target_"]["_target_"]}
        return plain
    if isinstance(value, functools.partial):
        return described({"_target_": value.func, **value.keywords})
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "shape"):
        return f"an array of shape {list(value.shape)}"
    if hasattr(value, "purpose"):
        return f"a table for {value.purpose}"
    cls = value if isinstance(value, type) or inspect.isroutine(value) else type(value)
    fields = {}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"_target_": f"{cls.__module__}.{cls.__qualname__}", **described(fields)}


def _plain(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return dict(value) if isinstance(value, Mapping) else value


def _as_node(group: str, value: Any) -> Any:
    """A name as a dict, and likewise a channel's path or array."""
    if group == "channel" and not isinstance(value, dict):
        named = isinstance(value, str) and value.isidentifier() and not Path(value).exists()
        named = named or (isinstance(value, str) and value in conf_files.options(group))
        if hasattr(value, "shape") and hasattr(value, "ndim"):
            return {"path": value, "axes": "N" * (value.ndim - 2) + "BU"}
        if isinstance(value, str | Path | list | tuple) and not named:
            return {"path": value}
    if group in ("model", "optimizer") and isinstance(value, functools.partial):
        return {"_target_": value.func, **value.keywords}
    if group in ("model", "optimizer") and isinstance(value, type):
        return {"_target_": value}
    return {"name": value} if isinstance(value, str) else value


def _instantiate(key: str, node: Config, arguments: Config) -> Any:
    target = target_of(key, node)
    settings = arguments_of(node)
    for name, value in settings.items():
        if isinstance(value, str) and value == "???":
            raise UnfoldedError(f"{key}.{name} has no default. Pass {key}.{name}=VALUE.")
    try:
        nested = any(isinstance(value, dict) or name[0] == "_" for name, value in settings.items())
        if nested:
            return instantiate(node, _convert_="all", **arguments)
        if dataclasses.is_dataclass(target):
            settings = {name: _typed(key, target, name, value) for name, value in settings.items()}
        return target(**settings, **arguments)
    except UnfoldedError as error:
        if str(error).partition("=")[0] in settings:
            raise UnfoldedError(f"{key}.{error}") from None
        raise
    except (TypeError, ValueError, ImportError, HydraException) as error:
        raise UnfoldedError(f"{key} cannot be built from its keys: {error}") from error


def _typed(key: str, cls: Any, name: str, value: Any) -> Any:
    """A value as the dataclass's field wants it."""
    fields = {field.name: field.type for field in dataclasses.fields(cls)}
    if name not in fields:
        if advice := conf_files.advice_on(f"{key}.{name}"):
            raise UnfoldedError(f"The chosen {key} has no key {key}.{name}.{advice}")
        raise UnfoldedError(f"There is no key {key}.{name}.{suggestion(name, fields)}")
    kind, full = fields[name], f"{key}.{name}"
    if isinstance(kind, types.UnionType):
        if value is None:
            return None
        kind = typing.get_args(kind)[0]
    convert: Any = {int: values.whole, float: values.number, bool: values.flag, str: values.text}
    if typing.get_origin(kind) is tuple and (item := typing.get_args(kind)[0]) in convert:
        return tuple(convert[item](full, one) for one in values.as_list(value))
    return convert[kind](full, value) if kind in convert else value
