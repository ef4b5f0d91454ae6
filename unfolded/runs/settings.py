"""From a config to the link that training and evaluation share."""

import hashlib
import json
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from unfolded.errors import UnfoldedError, check_range, warn
from unfolded.evaluation.conditions import ebn0_offset
from unfolded.link.impairments import Impairments
from unfolded.link.models import ChannelModel
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.options import OPTIONS
from unfolded.models.registry import as_model, options_of
from unfolded.progress import WIDTH
from unfolded.runs import values
from unfolded.runs.config import Config, arguments_of, build, target_of
from unfolded.system import MAX_LAYERS, System
from unfolded.tables.table import Table

DEFAULT_ANTENNAS, DEFAULT_QAM, DEFAULT_LAYERS = 128, 16, 10


def say(text: str) -> None:
    print(textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False), flush=True)


def normalized(given: Config, keywords: Config | None = None) -> Config:
    """A copy with the plain keys in their one spelling. `keywords` are those that the user set."""
    config = dict(given)
    if keywords is not None and config["ebn0_db"] is not None:
        if keywords.get("snr_db") is not None:
            raise UnfoldedError("snr_db and ebn0_db say the same thing. Give one of them.")
        config["snr_db"] = None  # It can only be a study's default.
    for name in ("antennas", "layers", "seed", "rounds"):
        if config.get(name) is not None:
            config[name] = values.whole(name, config[name])
    for name in ("users", "qam", *OPTIONS):
        if config[name] is not None:
            config[name] = _one_or_several(name, config[name])
    for name in ("snr_db", "ebn0_db"):
        config[name] = values.decibels(name, config[name])
    for name in {"overwrite", "share_rho", "priors", "mismatch"} & config.keys():
        config[name] = values.flag(name, config[name])
    return config


def _one_or_several(name: str, value: Any) -> int | list[int]:
    items = values.as_list(value)
    found = [values.order(item) if name == "qam" else values.whole(name, item) for item in items]
    if not found:
        raise UnfoldedError(f"{name} is an empty list. Give a number, or leave it out.")
    return found if len(set(found)) > 1 else found[0]


def build_model(node: Any) -> Model:
    """From a node, a class or an object, be it a `Model` or a `Network`."""
    source = as_model(target_of("model", node), arguments_of(node))
    if isinstance(source, type) and not issubclass(source, Model):
        raise UnfoldedError("model must subclass unfolded.Model, or unfolded.Network.")
    model = source if isinstance(source, Model) else build("model", node, Model)
    model.refuse_weights()
    return model


def options(config: Config, model: Model) -> dict[str, list[int]]:
    """The values of each of `OPTIONS`. A key at its default leaves the model's own."""
    own, asked = options_of(model), {name: values.as_list(config[name]) for name in OPTIONS}
    defaults = {name: [OPTIONS[name].default] for name in own}
    return asked | {name: [own[name]] for name in own if asked[name] == defaults[name]}


class Sizes(NamedTuple):
    """As the keys of these names. None is open, and `users` and `qam` may be lists."""

    antennas: Any
    users: Any
    qam: Any
    layers: Any

    @staticmethod
    def of(config: Config) -> "Sizes":
        return Sizes(*(config[name] for name in Sizes._fields))

    def filled(self, channel: ChannelModel, table: Table | None = None) -> "Sizes":
        """With those that are open taken from `table` if there is one, or else the defaults."""
        defaults = {"antennas": DEFAULT_ANTENNAS, "qam": DEFAULT_QAM, "layers": DEFAULT_LAYERS}
        sizes = self
        for name, default in defaults.items():
            candidates = getattr(self, name), getattr(table, name, None), default
            sizes = sizes._replace(**{name: next(x for x in candidates if x is not None)})
        if sizes.users is not None:
            return sizes
        if table and table.users:
            return sizes._replace(users=min(table.users, sizes.antennas))
        return sizes._replace(users=channel.default_users(sizes.antennas))


def channel_of(config: Config) -> tuple[ChannelModel, Sizes]:
    """The channel, and the sizes as far as the keys and a file settle them."""
    channel, sizes = build("channel", config["channel"], ChannelModel), Sizes.of(config)
    antennas, users, remarks = channel.settled_sizes(sizes.antennas, sizes.users)
    for remark in remarks:
        say(remark)
    for caution in channel.cautions:
        warn(caution)
    return channel, sizes._replace(antennas=antennas, users=users)


def link_of(config: Config, channel: ChannelModel, sizes: Sizes) -> Link:
    """For `sizes` that are filled."""
    counts, orders = tuple(values.as_list(sizes.users)), tuple(values.as_list(sizes.qam))
    System(sizes.antennas, min(counts), min(orders))  # Refuses sizes that are too small.
    if len(orders) > max(counts):
        raise UnfoldedError(f"qam lists {len(orders)} orders for {max(counts)} users. Give fewer.")
    system = System(sizes.antennas, max(counts), max(orders))
    check_range("seed", config["seed"], 0, 2**63)
    device = _available(str(config["device"]))
    impairments = build("impairments", config["impairments"], Impairments)
    impairments.check(min(counts))
    mixed_orders = orders if len(orders) > 1 else ()
    user_counts = counts if len(counts) > 1 else ()
    return Link(
        system, channel, config["seed"], device, mixed_orders, user_counts, impairments=impairments
    )


def _available(device: str) -> str:
    try:
        torch.ones(1, device=device).item()
    except Exception:  # Each backend has an error of its own for being absent.
        raise UnfoldedError(
            f"device={device} is not available. Install a build of torch for it, or use device=cpu."
        ) from None
    if torch.device(device).type == "mps":
        raise UnfoldedError("device=mps has no double precision, which we need. Use device=cpu.")
    return device


def check_layers(layers: int, model: Model) -> None:
    check_range("layers", layers, model.fewest_layers, MAX_LAYERS)


def snrs(config: Config, link: Link, rate: float = 1.0) -> list[float] | None:
    """The user's SNRs, from `snr_db` or `ebn0_db`."""
    if config["ebn0_db"] is None:
        return config["snr_db"]
    if link.user_counts:
        raise UnfoldedError("ebn0_db needs one number of users. Give one, or use snr_db.")
    offset = ebn0_offset(link, rate)
    factors = "bits per vector" if rate == 1 else f"bits per vector x code rate {rate:g}"
    say(f"SNR = Eb/N0 + 10 log10({factors}) = Eb/N0 + {offset:.2f} dB.")
    return [value + offset for value in config["ebn0_db"]]


def report_split(channel: ChannelModel) -> None:
    if report := channel.split_report():
        say(report)


def remind(links: Sequence[Link]) -> None:
    """Repeat the channels' cautions beside the result, since the start has scrolled away."""
    for caution in dict.fromkeys(text for link in links for text in link.channel.cautions):
        warn(f"Before you use this result: {caution}")


def digests(links: Sequence[Link], tables: Sequence[Table]) -> dict[str, str]:
    """Fingerprints of the channel files and the tables that a run reads."""
    content = "".join(json.dumps(table.to_dict()) for table in tables) or json.dumps(None)
    files = [link.channel.describe() for link in links]
    channel = "".join(
        own.get("sha256", "") + " by names" * ("split_by_names" in own) for own in files
    )
    return {"channel": channel, "table": hashlib.sha256(content.encode()).hexdigest()}
