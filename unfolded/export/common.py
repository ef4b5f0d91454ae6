"""What several formats share."""

import json
from dataclasses import asdict
from decimal import ROUND_FLOOR, Context, Decimal
from typing import Any

from unfolded.tables import by_snr, fixed_point
from unfolded.tables.named import WHOLE_TABLE
from unfolded.tables.reading.arrays import READOUT_PREFIX
from unfolded.tables.table import SIZES, Table

PRINTED_DIGITS = 5
CHANNELS = {"rayleigh": "Rayleigh", "kronecker": "Kronecker", "rician": "Rician"}
CHANNELS |= {"umi": "3GPP UMi", "uma": "3GPP UMa"}


def key(table: Table) -> str:
    """An identifier for a table within a look-up table."""
    letters = zip(("b", "u", "qam", "l"), (*SIZES, "layers"), strict=True)
    sizes = [f"{letter}{size}" for letter, name in letters if (size := getattr(table, name))]
    names = () if table.is_for_one_system else (table.model, table.name)
    return "_".join(filter(None, [*names, *sizes]))


def labels(table: Table) -> dict[str, Any]:
    """What the table is for, as far as it says."""
    document = table.to_dict()
    names = ("model", "name", *SIZES) if table.version > 1 else (*SIZES, "normalize")
    return {name: document[name] for name in names if name in document}


def whole_table_numbers(table: Table) -> dict[str, float]:
    """The numbers that belong to no layer, under their names in flat formats."""
    if table.readout:
        return {READOUT_PREFIX + n: float(value) for n, value in asdict(table.readout).items()}
    return {
        WHOLE_TABLE + n: float(value) for n, value in table.parameters.items() if not value.ndim
    }


def columns(table: Table) -> dict[str, list[float]]:
    """The numbers by layer. Those of a vector are NAME_1, NAME_2 and so on."""
    found = {}
    for name, values in table.parameters.items():
        if values.ndim == 1:
            found[name] = values.tolist()
        elif values.ndim == 2:
            found |= {f"{name}_{i}": column.tolist() for i, column in enumerate(values.T, start=1)}
    return found


def points_by_snr(table: Table) -> list[list[float]]:
    """The section `by_snr`, with a row for each SNR. A table without it has no rows."""
    has_section = table.version == 1 and by_snr.SECTION in table.extra
    return by_snr.points(table.extra[by_snr.SECTION]).tolist() if has_section else []


def printed_points(table: Table) -> list[list[str]]:
    """The same in a few digits. Rounding keeps α's factor at or below ρ's."""
    return [[f"{value:.4g}" for value in row] for row in points_by_snr(table)]


def sections(table: Table) -> str:
    """The training record and extra sections as JSON text, for formats without nesting."""
    content = {**({"training": table.training} if table.training else {}), **table.extra}
    return json.dumps(content) if content else ""


def caption(table: Table) -> str:
    """One line about a table. It may hold a user's text, so each format must escape it."""
    scaling = f", normalize {table.normalize}" if table.version == 1 else ""
    parts = [f"{table.purpose}, {table.layers} layers{scaling}."]
    if isinstance(channel := table.training.get("channel"), dict):
        parts.append(f"Trained on {channel.get('path') or channel.get('kind')}.")
    if section := fixed_point.codes(table):
        parts.append(f"Quantised to {section['bits']} bits.")
    return " ".join(" ".join(parts).split())


def subject_of(table: Table) -> str:
    """What a caption calls the detector."""
    return f"PS-ADMM for {table.purpose}" if table.version == 1 else f"the model {table.purpose}"


def layers_caption(table: Table) -> str:
    """The caption of the numbers by layer in a document. Each format must escape it."""
    sentences = [f"The parameters in each layer of {subject_of(table)}."]
    if table.version == 1 and table.normalize == "matrix":
        sentences.append("They apply to H with entries of unit mean power.")
    if isinstance(channel := table.training.get("channel"), dict):
        path, kind = channel.get("path"), str(channel.get("kind"))
        trained_on = f"the channels in {path}" if path else f"{CHANNELS.get(kind, kind)} channels"
        sentences.append(f"They were trained on {trained_on}.")
    if points_by_snr(table):
        sentences.append("Away from the SNRs of training, they are multiplied by factors.")
    if section := fixed_point.codes(table):
        sentences.append(f"They are quantised to {section['bits']} bits.")
    return " ".join(" ".join(sentences).split())


def printed_rows(table: Table) -> list[list[str]]:
    """The layer and its `columns` in a few digits. An α_q stays below the printed ρ's bound."""
    nearest, down = Context(PRINTED_DIGITS), Context(PRINTED_DIGITS, ROUND_FLOOR)
    rows = []
    for layer, values in enumerate(zip(*columns(table).values(), strict=True), start=1):
        shown = [nearest.create_decimal(value) for value in values]
        if table.version == 1:
            shown[1:] = [min(a, down.next_minus(shown[0] * 4**i)) for i, a in enumerate(shown[1:])]
        rows.append([str(layer), *(f"{Decimal.normalize(value):f}" for value in shown)])
    return rows
