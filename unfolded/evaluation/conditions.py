"""The columns that say what a row of results was measured on."""

import hashlib
import math
from dataclasses import fields

import torch

from unfolded.evaluation.monte_carlo import Row
from unfolded.link.models import ChannelModel
from unfolded.link.simulation import Link
from unfolded.tables.table import Table

DEFAULT_CHANNEL = "rayleigh"
SNRS = ("snr_db", "ebn0_db", "user_snr_db")
CHANNEL_DIGEST, TABLE_DIGEST = "channel_digest", "table_digest"
DIGEST_LENGTH = 12
# The setting that follows a channel's kind without a name, even at its default.
MAIN_SETTINGS = {"kronecker": "correlation", "rician": "k_factor_db", "twins": "distance"}
HOW_TO_READ = ("path", "axes", "max_matrices")  # These settings of a file make no other channel.


def channel_text(link: Link) -> str:
    """Such as "kronecker 0.7, estimation error 0.01": all that differs from the defaults."""
    channel = link.channel
    described, main = channel.describe(), MAIN_SETTINGS.get(channel.kind)
    kind = type(channel).__name__ if channel.kind == ChannelModel.kind else channel.kind
    if channel.kind == "file":
        kind += f" {described['path']}"
    elif main in described:
        kind += " " + _with_unit(main, described[main])
    words = [kind]
    for field in fields(channel):
        value = getattr(channel, field.name)
        is_plain = isinstance(value, str | int | float | tuple)
        if is_plain and field.name not in (main, *HOW_TO_READ) and value != field.default:
            name = field.name.removesuffix("_db").replace("_", " ")
            words.append(name if value is True else f"{name} {_with_unit(field.name, value)}")
    return ", ".join([*words, *link.impairments.words()])


def with_conditions(row: Row, link: Link, rate: float = 1.0) -> Row:
    """The row with its channel, and its SNR in each of the three measures.

    Args:
        rate: That of the code, which Eb/N0 depends on.
    """
    row = row | {"channel": channel_text(link)}
    if digest := link.channel.describe().get("sha256"):
        row[CHANNEL_DIGEST] = digest[:DIGEST_LENGTH]  # Two files may have one name.
    if rate != 1:
        row["code_rate"] = rate
    if row.get("snr_db") is None or link.user_counts:  # Neither is the same on all channels then.
        return row | {"ebn0_db": None, "user_snr_db": None}
    offsets = {
        "ebn0_db": ebn0_offset(link, rate),
        "user_snr_db": 10 * math.log10(link.system.users),
    }
    return row | {name: round(row["snr_db"] - offset, 9) for name, offset in offsets.items()}


def ebn0_offset(link: Link, rate: float) -> float:
    """The SNR counts all users' symbol energy, and Eb/N0 that of one information bit."""
    bits = int(link.qam.carried(torch.ones(link.system.users)).sum())
    return 10 * math.log10(rate * bits)


def table_digest(table: Table) -> str:
    """Of its numbers, by which a result is matched with the table that it was measured on."""
    digest, named = hashlib.sha256(), {**table.parameters, **table.weights}
    for array in (table.rho, table.alpha, *(named[name] for name in sorted(named))):
        digest.update(array.tobytes())
    return digest.hexdigest()[:DIGEST_LENGTH]


def _with_unit(name: str, value: object) -> str:
    if isinstance(value, tuple):
        return "/".join(_with_unit(name, item) for item in value)
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return f"{text} dB" if name.endswith("_db") else text
