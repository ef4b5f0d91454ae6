"""What several formats share."""

import json
from dataclasses import asdict
from decimal import ROUND_FLOOR, Context, Decimal

from unfolded import fixed_point
from unfolded.reading.arrays import READOUT_PREFIX
from unfolded.table import Table

PRINTED_DIGITS = 5


def key(table: Table) -> str:
    """An identifier for a table within a look-up table."""
    return f"b{table.antennas}_u{table.users}_qam{table.qam}_l{table.layers}"


def readout_fields(table: Table) -> dict[str, float]:
    values = asdict(table.readout) if table.readout else {}
    return {READOUT_PREFIX + name: float(value) for name, value in values.items()}


def sections(table: Table) -> str:
    """The training record and extra sections as JSON text, for formats without nesting."""
    content = {**({"training": table.training} if table.training else {}), **table.extra}
    return json.dumps(content) if content else ""


def caption(table: Table) -> str:
    """One line about a table. It may hold a user's text, so each format must escape it."""
    parts = [f"{table.system}, {table.layers} layers, normalize {table.normalize}."]
    if isinstance(channel := table.training.get("channel"), dict):
        parts.append(f"Trained on {channel.get('path') or channel.get('kind')}.")
    if section := fixed_point.codes(table):
        parts.append(f"Quantised to {section['bits']} bits.")
    return " ".join(" ".join(parts).split())


def printed_readout(table: Table) -> str:
    if table.readout is None:
        return ""
    values = (f"{name} {value:.{PRINTED_DIGITS}g}" for name, value in asdict(table.readout).items())
    return f" Soft read-out: {', '.join(values)}."


def printed_rows(table: Table) -> list[list[str]]:
    """Layer, ρ and the α_q in a few digits. Each α_q stays below the bound of the printed ρ."""
    nearest, down = Context(PRINTED_DIGITS), Context(PRINTED_DIGITS, ROUND_FLOOR)
    rows = []
    for layer, (rho, alphas) in enumerate(zip(table.rho, table.alpha, strict=True), start=1):
        shown = [nearest.create_decimal(rho)]
        for i, alpha in enumerate(alphas):
            shown.append(min(nearest.create_decimal(alpha), down.next_minus(shown[0] * 4**i)))
        rows.append([str(layer), *(f"{Decimal.normalize(value):f}" for value in shown)])
    return rows
