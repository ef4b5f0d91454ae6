"""Stored results: reading them, and their summary with a row for each system and detector."""

import csv
import math
import statistics
from collections.abc import Iterable, Sequence
from contextlib import suppress
from io import StringIO
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import Needed, Target, text_table
from unfolded.files import FORMULA_STARTS, decoded

SUMMARY, REQUIRED = "summary.csv", "required_snr_db"
SYSTEM = ("antennas", "users", "qam", "layers", "channel", "csi")
NAMES = ("detector", "label", "curve")  # They stay text, whatever they look like.
SEED = "training_seed"


def read_rows(path: Path) -> list[Row]:
    """A CSV file of ours, with numbers as numbers and None for an empty cell."""
    try:
        rows = list(csv.DictReader(StringIO(decoded(path.read_bytes()), newline="")))
    except (OSError, csv.Error) as error:
        cause = getattr(error, "strerror", error)
        raise UnfoldedError(f"{path}: {cause}. Give the output_dir of an evaluation.") from None
    return [{key: _value(key, text or "") for key, text in row.items() if key} for row in rows]


def _value(column: str, text: str) -> Any:
    text = text[1:] if text[:1] == "'" and text[1:].startswith(FORMULA_STARTS) else text
    for kind in () if column in NAMES else (int, float):
        with suppress(ValueError):
            return kind(text)
    return text or None


def grouped(rows: Iterable[Row], columns: Sequence[str]) -> list[list[Row]]:
    """The rows that agree in these columns, in order of first appearance."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(str(row.get(column)) for column in columns), []).append(row)
    return list(groups.values())


def summarized(rows: Sequence[Row], target: Target, apart: Sequence[str] = ()) -> list[Row]:
    """The SNR that each detector needs on each system. `apart` names further columns of a system.

    It is empty where no two close points with errors lie around the target. Its `_low` and `_high`
    then bound it, and are otherwise its 95% interval.
    """
    kept, found = [*NAMES, *SYSTEM, *apart, "trained_for", SEED], []
    for curve in grouped(rows, ["detector", *SYSTEM, *apart, SEED]):
        curve = sorted(curve, key=lambda row: row["snr_db"])
        value, low, high = Needed.of(curve, target.value, target.rate)
        ends = (end if math.isfinite(end) else None for end in (low, high))
        row = {column: curve[0][column] for column in kept if column in curve[0]}
        row |= {f"target_{target.rate}": target.value, REQUIRED: value}
        found.append(row | dict(zip((f"{REQUIRED}_low", f"{REQUIRED}_high"), ends, strict=True)))
    return over_seeds(found, REQUIRED, [*SYSTEM, *apart])


def over_seeds(rows: Sequence[Row], column: str, same: Sequence[str]) -> list[Row]:
    """One row for those of a `curve` that agree in the columns `same`, with the mean of `column`.

    Its `_std` is their standard deviation, and `_low` and `_high` are the least and the greatest.
    If one of them has no value, neither has the mean.
    """
    merged = []
    rows = [row | {"detector": row.get("curve") or row.get("detector")} for row in rows]
    for group in grouped(rows, ["detector", *same]):
        if len(seeds := {row.get(SEED) for row in group}) == 1:
            merged += group
            continue
        values: list[Any] = [row.get(column) for row in group]
        spread: list[Any] = [None] * 4
        if None not in values:
            spread = [f(values) for f in (statistics.fmean, min, max, statistics.stdev)]
        names = (column, *(f"{column}_{end}" for end in ("low", "high", "std")))
        merged.append(
            group[0] | dict(zip(names, spread, strict=True)) | {SEED: None, "seeds": len(seeds)}
        )
    return merged


def needed_text(row: Row) -> str:
    """Of a row of the summary."""
    if row.get("seeds"):
        if row[REQUIRED] is None:
            return f"not found for all {row['seeds']} seeds"
        return f"{row[REQUIRED]:.2f} ± {row[f'{REQUIRED}_std']:.2f} ({row['seeds']} seeds)"
    low, high = row[f"{REQUIRED}_low"], row[f"{REQUIRED}_high"]
    ends = -math.inf if low is None else low, math.inf if high is None else high
    return str(Needed(row[REQUIRED], *ends))


def summary_text(summary: Sequence[Row], target: Target) -> str:
    columns = [name for name in SYSTEM if len({str(row.get(name)) for row in summary}) > 1]
    lines = [
        [row["detector"], *(str(row.get(name)) for name in columns), needed_text(row)]
        for row in summary
    ]
    return text_table([["detector", *columns, f"SNR in dB at {target}"], *lines])
