"""From a run's settings to the link that it trains or evaluates on."""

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
from unfolded.progress import WIDTH
from unfolded.runs import values
from unfolded.runs.config import build
from unfolded.runs.settings import RunSettings
from unfolded.system import System
from unfolded.tables.table import Table

DEFAULT_SIZES = {"antennas": 128, "qam": 16, "layers": 10}  # If no key, file or table gives them.


def say(text: str) -> None:
    print(textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False), flush=True)


class Sizes(NamedTuple):
    """The sizes of a run. One that is still open is None, and `users` and `qam` may be lists."""

    antennas: Any
    users: Any
    qam: Any
    layers: Any

    @staticmethod
    def of(settings: RunSettings) -> "Sizes":
        return Sizes(settings.antennas, settings.users, settings.qam, settings.layers)

    def filled(self, channel: ChannelModel, table: Table | None = None) -> "Sizes":
        """Take the open sizes from `table` if it has them, or else from the defaults."""
        sizes = self
        for name, default in DEFAULT_SIZES.items():
            if getattr(self, name) is None:
                of_table = getattr(table, name, None)
                sizes = sizes._replace(**{name: default if of_table is None else of_table})
        if sizes.users is not None:
            return sizes
        if table and table.users:
            return sizes._replace(users=min(table.users, sizes.antennas))
        return sizes._replace(users=channel.default_users(sizes.antennas))


def channel_of(settings: RunSettings) -> tuple[ChannelModel, Sizes]:
    """The channel, and the sizes as far as the keys and a file settle them."""
    channel, sizes = build("channel", settings.channel, ChannelModel), Sizes.of(settings)
    antennas, users, remarks = channel.settled_sizes(sizes.antennas, sizes.users)
    for remark in remarks:
        say(remark)
    for caution in channel.cautions:
        warn(caution)
    return channel, sizes._replace(antennas=antennas, users=users)


def link_of(settings: RunSettings, channel: ChannelModel, sizes: Sizes) -> Link:
    """Build the link, for `sizes` of which none is open."""
    counts, orders = tuple(values.as_list(sizes.users)), tuple(values.as_list(sizes.qam))
    System(sizes.antennas, min(counts), min(orders))  # Refuses sizes that are too small.
    if len(orders) > max(counts):
        raise UnfoldedError(f"qam lists {len(orders)} orders for {max(counts)} users. Give fewer.")
    system = System(sizes.antennas, max(counts), max(orders))
    check_range("seed", settings.seed, 0, 2**63)
    device = _available(settings.device)
    impairments = build("impairments", settings.impairments, Impairments)
    impairments.check(min(counts))
    mixed_orders = orders if len(orders) > 1 else ()
    user_counts = counts if len(counts) > 1 else ()
    return Link(
        system, channel, settings.seed, device, mixed_orders, user_counts, impairments=impairments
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


def snrs(settings: RunSettings, link: Link, rate: float = 1.0) -> list[float] | None:
    """The user's SNRs, from `snr_db` or `ebn0_db`."""
    if settings.ebn0_db is None:
        return settings.snr_db
    if link.user_counts:
        raise UnfoldedError("ebn0_db needs one number of users. Give one, or use snr_db.")
    offset = ebn0_offset(link, rate)
    factors = "bits per vector" if rate == 1 else f"bits per vector x code rate {rate:g}"
    say(f"SNR = Eb/N0 + 10 log10({factors}) = Eb/N0 + {offset:.2f} dB.")
    return [value + offset for value in settings.ebn0_db]


def report_split(channel: ChannelModel) -> None:
    if report := channel.split_report():
        say(report)


def repeat_channel_warnings(links: Sequence[Link]) -> None:
    """Repeat the channels' cautions beside the result, since the start has scrolled away."""
    for caution in dict.fromkeys(text for link in links for text in link.channel.cautions):
        warn(f"Before you use this result: {caution}")


def digests(links: Sequence[Link], tables: Sequence[Table]) -> dict[str, str]:
    """Fingerprints of the channel files and the tables that a run reads."""
    content = "".join(json.dumps(table.to_dict()) for table in tables) or json.dumps(None)
    files = [link.channel.describe() for link in links]
    channel = "".join(
        file.get("sha256", "") + (" by names" if "split_by_names" in file else "") for file in files
    )
    return {"channel": channel, "table": hashlib.sha256(content.encode()).hexdigest()}
