"""From the keys `logger` and `callbacks` to Lightning's objects."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from unfolded.errors import UnfoldedError
from unfolded.files import write_atomic
from unfolded.runs import conf_files, values
from unfolded.runs.config import build
from unfolded.runs.outputs import LOGGER_RUNS, read_record
from unfolded.runs.settings import TrainSettings
from unfolded.training.loop import loggers
from unfolded.training.loop.attachments import check_callbacks, restore_urls


def callbacks_of(settings: TrainSettings) -> list[Callback]:
    callbacks = [
        build("callbacks", node, Callback) for node in _nodes("callbacks", settings.callbacks)
    ]
    check_callbacks(callbacks)
    restore_urls(callbacks)
    return callbacks


class Loggers:
    """The user's loggers.

    Attributes:
        all: In the order in which they were given.
    """

    def __init__(self, settings: TrainSettings) -> None:
        self._nodes = list(_nodes("logger", settings.logger))
        for node in self._nodes:
            if isinstance(node, dict) and node.get("save_dir", "") is None:
                node["save_dir"] = str(settings.folder or ".")
        self.all = [build("logger", node, Logger) for node in self._nodes]

    @property
    def built_here(self) -> list[Logger]:
        """The loggers that this run has built, and so has to finish."""
        return [made for made, node in zip(self.all, self._nodes, strict=True) if made is not node]

    def follow(self, folder: Path, resumed: bool) -> None:
        """Note each logger's run in the folder. A resumed run goes on with those that it noted."""
        runs = read_record(folder / LOGGER_RUNS) if resumed else {}
        for index, node in enumerate(self._nodes):
            argument = loggers.run_argument(self.all[index])
            if not (isinstance(node, dict) and argument) or node.get(argument) is not None:
                continue
            key = json.dumps(node, sort_keys=True, default=str)
            if key not in runs:
                runs[key] = loggers.run_of(self.all[index])
            self.all[index] = build("logger", node | {argument: runs[key]}, Logger)
            loggers.keep_rows(self.all[index])
        if runs:
            write_atomic(folder / LOGGER_RUNS, json.dumps(runs))
        else:
            (folder / LOGGER_RUNS).unlink(missing_ok=True)


def _nodes(group: str, value: Any) -> Iterator[Any]:
    """Objects, and nodes with a `_target_`, from names, dicts of keys, and collections of those."""
    for item in values.as_list(value or None):
        item = {"name": item} if isinstance(item, str) else item
        if not isinstance(item, dict):
            yield item
        elif "_target_" in item:
            yield dict(item)
        elif isinstance(item.get("name"), str):
            option = conf_files.resolved(conf_files.option(group, item["name"]))
            keys = {key: argument for key, argument in item.items() if key != "name"}
            yield option.get(item["name"], option) | keys
        elif all(_is_entry(group, entry) for entry in item.values()):
            yield from _nodes(group, [entry for entry in item.values() if entry is not None])
        else:
            raise UnfoldedError(
                f"{group} has the keys {', '.join(item)}, but no name. Add one of "
                f"{', '.join(conf_files.options(group))} as its name, or a _target_."
            )


def _is_entry(group: str, value: Any) -> bool:
    """Whether this is a logger or a callback of its own, and not an argument of one."""
    if isinstance(value, str):
        return value in conf_files.options(group)
    return not isinstance(value, int | float | Path)
