"""`channel=trained`: from the record of a table's training to the keys of an evaluation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError, suggestion
from unfolded.files import user_path
from unfolded.runs import conf_files
from unfolded.runs.config import Config, arguments_of
from unfolded.runs.outputs import TRAINING, read_record
from unfolded.runs.settings import EvaluateSettings
from unfolded.tables.table import Table


@dataclass
class TrainedChannel:
    """The `_target_` of channel=trained. An evaluation replaces it, and anything else fails."""

    path: Any = None

    def __post_init__(self) -> None:
        raise UnfoldedError(
            "channel=trained is for evaluating a table that you give as table. Name a channel, "
            "such as rayleigh, or give a table to unfolded-evaluate."
        )


def asks_for_trained(settings: EvaluateSettings) -> bool:
    target = conf_files.option("channel", "trained")["_target_"]
    return isinstance(node := settings.channel, dict) and node.get("_target_") == target


def names_channel(settings: EvaluateSettings) -> bool:
    """Whether the user has chosen a channel, and not only set some keys of whichever it is."""
    return bool(settings.given & {"channel.name", "channel._target_", "channel.path"})


def channel_changes(settings: EvaluateSettings) -> Config:
    """The keys of the channel that the user has set, which apply on top of a trained one."""
    return {
        key: value
        for key, value in arguments_of(settings.channel).items()
        if value is not None and (asks_for_trained(settings) or f"channel.{key}" in settings.given)
    }


def impairment_changes(settings: EvaluateSettings) -> Any:
    """The node `impairments`, without the keys that the user has left to the table."""
    if not isinstance(node := settings.impairments, dict):
        return node
    kept = (name for name in node if name == "_target_" or f"impairments.{name}" in settings.given)
    return {name: node[name] for name in kept}


def lone_task(training: dict[str, Any]) -> dict[str, Any]:
    """The part of a training's record that has its channel. A mixture of several has none."""
    mixture = training.get("mixture")
    task = mixture[0] if isinstance(mixture, list) and len(mixture) == 1 else training
    return task if isinstance(task, dict) and isinstance(task.get("channel"), dict) else {}


def trained_keys(table: Table, source: Any, settings: EvaluateSettings) -> Config:
    """The nodes `channel` and `impairments`, for a table that was read from `source`.

    A key of either that the user has set takes the place of the table's.
    """
    name = source if isinstance(source, str | Path) else "The table"
    if not (task := lone_task(table.training)):
        raise UnfoldedError(
            f"{name} does not record one channel that it was trained on. Name a channel in place "
            "of channel=trained."
        )
    trained = task["channel"]
    if trained.get("kind") not in set(conf_files.options("channel")) - {"trained"}:
        raise UnfoldedError(f"{name} was trained on a channel of your own. Pass it as channel.")
    node, recorded = conf_files.option("channel", trained["kind"]), _recorded_channel(source)
    # The run's config has a file's whole path, and the table only its name.
    found = trained | (recorded if recorded.get("_target_") == node["_target_"] else {})
    node |= _plain(found, node)
    asked = channel_changes(settings)
    for key in sorted(asked.keys() - node.keys()):
        advice = conf_files.advice_on(f"channel.{key}") or suggestion(key, node)
        raise UnfoldedError(
            f"{name} was trained on {trained['kind']} channels, which have no key channel.{key}."
            + (advice or " Check its spelling.")
        )
    node |= asked
    if trained["kind"] == "file" and "path" not in asked and not _may_exist(node["path"]):
        raise UnfoldedError(
            f"{name} was trained on {node['path']}, which is not found from here. Pass "
            "channel=trained with channel.path=FILE, or name another channel."
        )
    impairments = settings.impairments
    if isinstance(impairments, dict):
        trained_with = _plain(task.get("impairments") or {}, impairments)
        impairments = impairments | trained_with | impairment_changes(settings)
    return {"channel": node, "impairments": impairments}


def common_keys(found: Sequence[Config]) -> Config:
    """The `trained_keys` of tables that are evaluated side by side."""
    if any(keys != found[0] for keys in found):
        raise UnfoldedError(
            "The tables were trained on different channels or impairments. Name one channel in "
            "place of channel=trained, or give the folder above the tables as table."
        )
    return found[0]


def _recorded_channel(source: Any) -> Config:
    """The channel in the config of the run, if the table still lies in the run's folder."""
    if not isinstance(source, str | Path):
        return {}
    path = user_path(source)
    folder = path.parent if path.name in (TRAINING.result, TRAINING.progress) else path
    node = read_record(folder / TRAINING.record).get("channel")
    return node if isinstance(node, dict) else {}


def _plain(values: Config, known: Collection[str]) -> Config:
    """Only plain values are taken from a file, and never a `_target_`, which would run code."""
    return {k: v for k, v in values.items() if k in known and "_target_" not in f"{k}{v}"}


def _may_exist(path: Any) -> bool:
    """A list or a wildcard is left to the reader of channel files."""
    return not isinstance(path, str) or bool(set("*?[") & set(path)) or user_path(path).exists()
