"""The summary of results, with a row for each system and detector."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from unfolded.evaluation.conditions import CHANNEL_DIGEST, SNRS
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import common_label
from unfolded.evaluation.summary import GAIN, Needed, Target, gain_text, has_gain, text_table

SUMMARY, REQUIRED = "summary.csv", "required_snr_db"
# The columns of study=cost. The first two are its costs, and the third says if they include LLRs.
MULTIPLICATIONS, TIME, SOFT, VECTORS = "multiplications", "time_us", "output", "vectors_per_channel"
COSTS = (MULTIPLICATIONS, TIME)
SYSTEM = (
    "antennas",
    "users",
    "qam",
    "layers",
    "channel",
    CHANNEL_DIGEST,
    "csi",
    "code_rate",
    "speed",
    VECTORS,
)
# The columns of a summary that hold what is needed for the target, with their measure of the SNR.
NEEDED = {REQUIRED: "SNR", "required_ebn0_db": "Eb/N0", "required_user_snr_db": "One user's SNR"}
NAMES = ("detector", "label", "curve")
SEED = "training_seed"


def grouped(rows: Iterable[Row], columns: Sequence[str]) -> list[list[Row]]:
    """The rows that agree in these columns, in order of first appearance."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(str(row.get(column)) for column in columns), []).append(row)
    return list(groups.values())


def summarized(rows: Sequence[Row], target: Target, apart: Sequence[str] = ()) -> list[Row]:
    """The SNR that each detector needs on each system. `apart` names further columns of a system.

    It is empty where no two close points with errors lie around the target. Its `_low` and `_high`
    then bound it, and are otherwise its 95% interval. The gains that were measured at this target
    are kept, except beside means over seeds, since they are those of one table.
    """
    kept, found = [*NAMES, *SYSTEM, *apart, "trained_for", SEED, *COSTS, SOFT, "count_note"], []
    for curve in grouped(rows, ["detector", *SYSTEM, *apart, SEED]):
        curve = sorted(curve, key=lambda row: row["snr_db"])
        value, low, high = Needed.of(curve, target.value, target.rate)
        ends = (end if math.isfinite(end) else None for end in (low, high))
        row = {column: curve[0][column] for column in kept if column in curve[0]}
        row |= {f"target_{target.rate}": target.value, REQUIRED: value}
        row |= dict(zip((f"{REQUIRED}_low", f"{REQUIRED}_high"), ends, strict=True))
        for measure in SNRS[1:]:
            if curve[0].get(measure) is not None:
                shift = curve[0][measure] - curve[0]["snr_db"]
                row[f"required_{measure}"] = None if value is None else value + shift
        found.append(row | {name: curve[0][name] for name in GAIN if has_gain(curve[0], target)})
    merged = over_seeds(found, REQUIRED, [*SYSTEM, *apart])
    if any(row.get("seeds") for row in merged):
        return [{name: row[name] for name in row if name not in GAIN} for row in merged]
    return merged


def leads(row: Row) -> bool:
    """Whether this is a row of the detector whose gains over the others were measured."""
    return all(row.get(name) == 0 for name in GAIN)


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
        elif column == REQUIRED and any(map(is_unreached, group)):
            bounds: list[Any] = [row.get(f"{column}_low") for row in group]
            spread[1] = None if None in bounds else min(bounds)
        names = (column, *(f"{column}_{end}" for end in ("low", "high", "std")))
        mean = group[0] | dict(zip(names, spread, strict=True)) | {SEED: None, "seeds": len(seeds)}
        for name in NEEDED.keys() & mean.keys() - {column}:
            shifted = [row[name] for row in group]
            mean[name] = None if None in shifted else statistics.fmean(shifted)
        merged.append(mean | ({"label": common_label(group)} if "label" in mean else {}))
    return merged


def is_unreached(row: Row) -> bool:
    """Whether this row of a summary is of a curve that stays above the target at all its SNRs."""
    value, low, high = (row.get(REQUIRED + end) for end in ("", "_low", "_high"))
    return value is None and high is None and low is not None


def needed_text(row: Row) -> str:
    """Of a row of the summary."""
    if row.get("seeds"):
        if row[REQUIRED] is None:
            return f"not {'reached' if is_unreached(row) else 'found'} for all {row['seeds']} seeds"
        return f"{row[REQUIRED]:.2f} ± {row[f'{REQUIRED}_std']:.2f} ({row['seeds']} seeds)"
    low, high = row[f"{REQUIRED}_low"], row[f"{REQUIRED}_high"]
    ends = -math.inf if low is None else low, math.inf if high is None else high
    return str(Needed(row[REQUIRED], *ends))


def summary_text(summary: Sequence[Row], target: Target) -> str:
    """A text table of a summary, with the columns in which its systems differ."""
    columns = [name for name in SYSTEM if len({str(row.get(name)) for row in summary}) > 1]
    lines = [
        [row["detector"], *(str(row.get(name)) for name in columns), needed_text(row)]
        for row in summary
    ]
    header = ["detector", *columns, f"SNR in dB at {target}"]
    if any(GAIN[0] in row for row in summary):
        header.append("gain of the first (paired 95%)")
        for line, row in zip(lines, summary, strict=True):
            line.append(gain_text(row) if GAIN[0] in row and not leads(row) else "")
    return text_table([header, *lines])
