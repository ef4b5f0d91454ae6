"""From a config to the objects that training and evaluation share."""

import sys
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig

from unfolded.errors import UnfoldedError, check_range
from unfolded.link.file_model import FileChannels
from unfolded.link.models import ChannelModel
from unfolded.link.simulation import Link
from unfolded.system import MAX_LAYERS, System
from unfolded.table import Table

DEFAULT_ANTENNAS, DEFAULT_QAM, DEFAULT_LAYERS = 128, 16, 10


def build(node: DictConfig, **arguments: Any) -> Any:
    return instantiate(node, _convert_="all", **arguments)


def selection(config: DictConfig) -> dict[str, int | None]:
    """The keys that pick a table from a look-up table."""
    return {name: config[name] for name in ("antennas", "users", "qam", "layers")}


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def channel_model(config: DictConfig) -> ChannelModel:
    """The channel. A file is checked in full, and its sizes go into `config`."""
    model = build(config.channel)
    if isinstance(model, FileChannels):
        for name in ("antennas", "users"):
            size = getattr(model.file, name)
            if config[name] not in (None, size):
                raise UnfoldedError(
                    f"{name}={config[name]}, but there are {model.file}. "
                    f"Leave {name} out, or name the axes with channel.axes."
                )
            config[name] = size
        System(config.antennas, config.users, DEFAULT_QAM)
        print(f"Read {model.file}. The RMS of their entries is {model.survey.rms:.3g}.")
    return model


def make_link(config: DictConfig, model: ChannelModel, table: Table | None = None) -> Link:
    """The link. Sizes that `config` leaves open are filled in, from `table` if there is one."""
    antennas = DEFAULT_ANTENNAS if config.antennas is None else config.antennas
    defaults = {"antennas": antennas, "users": antennas, "qam": DEFAULT_QAM}
    for name, default in (defaults | {"layers": DEFAULT_LAYERS}).items():
        if config[name] is None:
            config[name] = getattr(table, name, default)
    system = System(config.antennas, config.users, config.qam)
    check_range("layers", config.layers, 1, MAX_LAYERS)
    check_range("seed", config.seed, 0, 2**63)
    if config.snr_db is not None and not config.snr_db:
        raise UnfoldedError("snr_db is empty. Leave it out, or give a list such as [12,14].")
    for snr in config.snr_db or ():
        check_range("snr_db", snr, -100, 200)
    try:
        torch.ones(1, device=config.device).item()
    except Exception:  # Each backend has an error of its own for being absent.
        raise UnfoldedError(f"device={config.device} is not available. Try device=cpu.") from None
    return Link(system, model, config.seed, config.device)


def describe_blocks(model: ChannelModel) -> None:
    if isinstance(model, FileChannels):
        spans = (
            f"{s.name.lower()} {b.start + 1} to {b.stop}" for s, b in model.blocks.items() if b
        )
        print(f"Matrices: {', '.join(spans)}.")
