"""Sorts rows of results into the curves of a figure, so that each compares like with like."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from unfolded.errors import UnfoldedError, suggestion
from unfolded.evaluation import results
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import STYLES, common_label, distinct, style_of
from unfolded.evaluation.summary import Target

RUN = "run"  # The column that holds the label of the results that a row came from.
LINES = ("-", "--", ":", "-.")
WORDS = {
    "antennas": "{} antennas",
    "users": "{} users",
    "qam": "{}-QAM",
    "layers": "{} layers",
    "snr_db": "{} dB",
    "csi": "{} CSI",
    "channel": "{}",
}
# The baselines that are the same beside tables of any depth.
ANY_DEPTH = {name for name in STYLES if not re.match("learned|adaptive|.*same_depth", name)}


class Series(NamedTuple):
    """`rows` are in the order of x, with one for each value. Their `detector` is the `label`."""

    label: str
    rows: list[Row]
    style: dict[str, Any]


def series_of(rows: Sequence[Row], x: str, y: str, target: Target) -> list[Series]:
    """A series for each run, detector and value of any other setting that varies apart from x."""
    rows = [row | {"detector": row.get("kind") or row.get("detector") or ""} for row in rows]
    settings = [RUN, *_swept(rows)]
    if results.REQUIRED in (x, y) and not any(results.REQUIRED in row for row in rows):
        _check_columns(rows, "snr_db", target.rate, f"{target.rate}_low")
        rows = results.summarized(rows, target, settings)
    _check_columns(rows, x, y)
    along = "snr_db" in (x, y) or x in ("ebn0_db", "ber", "ser", "bler")
    settings = list(dict.fromkeys([*settings, *results.SYSTEM, *["snr_db"] * (not along)]))
    rows = results.over_seeds(rows, y, [*settings, "snr_db" if along else x])
    apart = [column for column in settings if column != x and _sets_apart(rows, column, x)]
    found, styles = {}, {}
    detectors = results.grouped(rows, ["detector"])
    for own in detectors:
        if "layers" in apart and own[0]["detector"] in ANY_DEPTH and not own[0].get("kind"):
            same = results.grouped(own, [column for column in apart if column != "layers"])
            own = [r | {"layers": None} for g in same for r in g if r["layers"] == g[0]["layers"]]
        for number, curve in enumerate(results.grouped(own, apart)):
            words = [common_label(curve)] * (len(detectors) > 1 or RUN not in apart)
            words += [in_words(curve[0], column) for column in apart if column != RUN]
            if len(trained := {row.get("trained_for") for row in curve} - {None}) == 1:
                mark = f"trained for {trained.pop()}"
                words += [mark] * (mark not in "".join(words))
            label = ", ".join(dict.fromkeys(filter(None, words)))
            label = ": ".join(filter(None, [curve[0].get(RUN), label]))
            label += f" ({curve[0]['detector']})" * (label in found)
            found[label] = sorted(curve, key=lambda row: _order(row.get(x)))
            style = style_of(curve[0]["detector"])
            line = LINES[number % len(LINES)] if apart and len(curve) > 1 else style["linestyle"]
            styles[label] = style | {"linestyle": line}
    return [
        Series(label, [row | {"detector": label} for row in found[label]], style)
        for label, style in distinct(styles).items()
    ]


def _swept(rows: Sequence[Row]) -> list[str]:
    """The settings that a sweep.csv has between its first column, `job`, and its results."""
    columns = list(rows[0])
    if columns[0] != "job" or "detector" not in columns:
        return []
    return columns[1 : columns.index("detector")]


def _sets_apart(rows: Sequence[Row], column: str, x: str) -> bool:
    """Whether it varies other than in step with x, as the antennas of square systems do."""
    pairs = {(str(row.get(column)), str(row.get(x))) for row in rows if row.get(column) is not None}
    values, places = {pair[0] for pair in pairs}, {pair[1] for pair in pairs}
    return len(values) > 1 and (column == RUN or not len(pairs) == len(values) == len(places))


def in_words(row: Row, column: str) -> str:
    value = row.get(column)
    text = f"{value:g}" if isinstance(value, float) else value
    return "" if value is None else WORDS.get(column, f"{column}={{}}").format(text)


def _order(value: Any) -> tuple[bool, Any]:
    return (False, value) if isinstance(value, int | float) else (True, str(value))


def _check_columns(rows: Sequence[Row], *wanted: str) -> None:
    known = dict.fromkeys(key for row in rows for key, value in row.items() if value is not None)
    for column in (column for column in wanted if column not in known):
        if any(column in row for row in rows):
            raise UnfoldedError(
                f"No row has a value of {column}. For the SNR needed, evaluate at SNRs that lie "
                "closely around the target, or leave snr_db out."
            )
        names = [*(name for name in known if name != RUN), results.REQUIRED]
        raise UnfoldedError(
            f"The results have no column {column}.{suggestion(column, names)} Use any of: "
            f"{', '.join(dict.fromkeys(names))}."
        )
