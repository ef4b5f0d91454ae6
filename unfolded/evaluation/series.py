"""Sorts rows of results into the curves of a figure, so that each compares like with like."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from unfolded.errors import UnfoldedError, suggestion
from unfolded.evaluation import results
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import common_label, distinct, style_of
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
    "trained_for": "trained for {}",
}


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
        for number, curve in enumerate(results.grouped(own, apart)):
            words = [common_label(curve)] * (len(detectors) > 1 or RUN not in apart)
            words += [_words(curve[0], column) for column in apart if column != RUN]
            label = ", ".join(dict.fromkeys(filter(None, words)))
            label = ": ".join(filter(None, [curve[0].get(RUN), label]))
            label += f" ({curve[0]['detector']})" * (label in found)
            found[label] = sorted(curve, key=lambda row: _order(row.get(x)))
            style = style_of(curve[0]["detector"])
            styles[label] = style | ({"linestyle": LINES[number % len(LINES)]} if apart else {})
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


def _words(row: Row, column: str) -> str:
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
