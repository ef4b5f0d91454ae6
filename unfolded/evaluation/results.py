"""The summary of results, with a row for each system and detector."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from unfolded.errors import UnfoldedError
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
SPREADS: dict[str, Any] = {"_std": statistics.stdev, "_min": min, "_max": max}  # Over seeds.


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
    are kept.
    """
    kept, found = [*NAMES, *SYSTEM, *apart, "trained_for", SEED, *COSTS, SOFT, "count_note"], []
    for curve in grouped(rows, ["detector", *SYSTEM, *apart, SEED]):
        curve = _one_row_for_each_snr(curve, target.rate)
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
        leaders = [row for row in merged if leads(row)]
        system = [column for column in (*SYSTEM, *apart) if column != "layers"]
        return [_with_gain_of_means(row, leaders, system) for row in merged]
    return merged


def _with_gain_of_means(row: Row, leaders: Sequence[Row], system: Sequence[str]) -> Row:
    """Move a gain between two first seeds, with its interval, to that between the means."""
    leaders = [leader for leader in leaders if all(leader.get(c) == row.get(c) for c in system)]
    if len(leaders) > 1:  # A sweep has one for each depth.
        leaders = [leader for leader in leaders if leader.get("layers") == row.get("layers")]
    if not leaders or None in (row.get(GAIN[0]), row[REQUIRED], leaders[0][REQUIRED]):
        return {name: row[name] for name in row if name not in GAIN}
    shift = row[REQUIRED] - leaders[0][REQUIRED] - row[GAIN[0]]
    return row | {name: row[name] + shift for name in GAIN if row[name] is not None}


def _one_row_for_each_snr(curve: Sequence[Row], rate: str) -> list[Row]:
    """In the order of the SNR. Rows that share one must agree, or they are of several curves."""
    points: dict[float, Row] = {}
    for row in curve:
        if points.setdefault(row["snr_db"], row)[rate] != row[rate]:
            raise UnfoldedError(
                f"{row['detector']} has several values of {rate} at snr_db={row['snr_db']:g}. Keep "
                "one of them with where, or give each its own name in the column detector."
            )
    return [points[snr_db] for snr_db in sorted(points)]


def leads(row: Row) -> bool:
    """Whether this is a row of the detector whose gains over the others were measured."""
    return all(row.get(name) == 0 for name in GAIN)


def over_seeds(rows: Sequence[Row], column: str, same: Sequence[str]) -> list[Row]:
    """One row for those of a `curve` that agree in the columns `same`, with the mean of `column`.

    Its `_std` is their standard deviation, and `_min` and `_max` are the least and the greatest.
    `_low` and `_high` are the means of their intervals' ends: as they share their test data, the
    mean is about as uncertain as each of them.
    If one of them has no value, neither has the mean.
    """
    merged = []
    rows = [row | {"detector": row.get("curve") or row.get("detector")} for row in rows]
    for group in grouped(rows, ["detector", *same]):
        if len(seeds := {row.get(SEED) for row in group}) == 1:
            merged += group
            continue
        values: list[Any] = [row.get(column) for row in group]
        low, high = f"{column}_low", f"{column}_high"
        spread: Row = dict.fromkeys([column, low, high, *(column + end for end in SPREADS)])
        if None not in values:
            spread |= {name: _mean(group, name) for name in (column, low, high)}
            spread |= {column + end: measure(values) for end, measure in SPREADS.items()}
        elif column == REQUIRED and any(map(is_unreached, group)):
            bounds: list[Any] = [row.get(low) for row in group]
            spread[low] = None if None in bounds else min(bounds)
        mean = group[0] | spread | {SEED: None, "seeds": len(seeds)}
        mean |= {name: _mean(group, name) for name in NEEDED.keys() & mean.keys() - {column}}
        merged.append(mean | ({"label": common_label(group)} if "label" in mean else {}))
    return merged


def _mean(rows: Sequence[Row], column: str) -> float | None:
    values: list[Any] = [row.get(column) for row in rows]
    return None if None in values else statistics.fmean(values)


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
    if len(grouped(summary, ["channel", CHANNEL_DIGEST])) == len(grouped(summary, ["channel"])):
        columns = [name for name in columns if name != CHANNEL_DIGEST]  # The names say as much.
    lines = [
        [row["detector"], *(str(row.get(name)) for name in columns), needed_text(row)]
        for row in summary
    ]
    header = ["detector", *columns, f"SNR in dB at {target}"]
    if any(GAIN[0] in row for row in summary):
        header.append("gain of the first (paired 95%)")
        for line, row in zip(lines, summary, strict=True):
            line.append(gain_text(row) if GAIN[0] in row and not leads(row) else "")
    return text_table([header, *lines], keys=1 + len(columns))
