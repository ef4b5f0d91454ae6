"""Sorts rows of results into the curves of a figure, so that each compares like with like."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from unfolded.errors import UnfoldedError, suggestion, warn
from unfolded.evaluation import results
from unfolded.evaluation.conditions import CHANNEL_DIGEST, DEFAULT_CHANNEL, MAIN_SETTINGS, SNRS
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import COUNTS, LINES, RATES, STYLES, common_label, distinct, style_of
from unfolded.evaluation.summary import GAIN, Target

# The columns that name the results that a row came from, and say if its label starts with that.
RUN, SHOWS_RUN = "run", "shows_run"
WORDS = {
    "antennas": "{} antennas",
    "users": "{} users",
    "qam": "{}-QAM",
    "layers": "{} layers",
    "snr_db": "{} dB",
    "csi": "{} CSI",
    "channel": "{}",
    "ebn0_db": "Eb/N0 {} dB",
    "user_snr_db": "{} dB per user",
    "code_rate": "code rate {}",
    "speed": "{} km/h",
    "layer": "layer {}",
    results.VECTORS: "{} vectors per channel",
    CHANNEL_DIGEST: "contents {}",
}
USUAL = {"channel": DEFAULT_CHANNEL, "layers": 10}  # A caption leaves these out.
LEVELS = ("layers", "layer", "multiplications", "word_length")  # A baseline need have none of them.
# The baselines that are the same beside tables of any depth.
ANY_DEPTH = {name for name in STYLES if not re.match("learned|adaptive|.*same_depth", name)}


class Series(NamedTuple):
    """`rows` are in the order of x, with one for each value. Their `detector` is the `label`.

    Attributes:
        detector: The detector's name in the results.
        system: By column, the words of the label that set its system apart from the others.
        short_label: The label without those words.
    """

    label: str
    rows: list[Row]
    style: dict[str, Any]
    detector: str
    system: dict[str, str]
    short_label: str


def series_of(rows: Sequence[Row], x: str, y: str, target: Target) -> list[Series]:
    """A series for each run, detector and value of any other setting that varies apart from x."""
    rows = [row | {"detector": row.get("kind") or row.get("detector") or ""} for row in rows]
    settings = [RUN, *_swept(rows)]
    runs = [_checked(run, x, y, target, settings) for run in results.grouped(rows, [RUN])]
    rows = [row for run in runs for row in run]
    along = bool({x, y} & set(SNRS)) or x in RATES
    snr = x if x in SNRS else _snr_measure(rows)
    settings += [*results.SYSTEM, "layer"]
    settings = list(dict.fromkeys(settings if along else [*settings, snr]))
    rows = results.over_seeds(rows, y, [*settings, snr if along else x])
    rows = _with_all_seeds(rows, [column for column in settings if column not in SNRS])
    apart = [column for column in settings if column != x and _sets_apart(rows, column, x)]
    found, styles, about = {}, {}, {}
    detectors = results.grouped(rows, ["detector"])
    for measured in detectors:
        name = measured[0]["detector"]
        if "layers" in apart and name in ANY_DEPTH and not measured[0].get("kind"):
            measured = _at_one_depth(measured, apart)
        for number, curve in enumerate(results.grouped(measured, apart)):
            if y != results.REQUIRED and all(row.get(y) is None for row in curve):
                warn(f"{name} has no value of {y}, and is left out.")
                continue
            _check_curve(curve, x, y)
            words = [common_label(curve)] if len(detectors) > 1 or RUN not in apart else []
            in_label = {column: in_words(curve[0], column) for column in apart if column != RUN}
            system = {c: text for c, text in in_label.items() if text and _is_of_system(c)}
            label = _label(curve, [*words, *in_label.values()]) or y
            short = (
                _label(curve, [*words, *(in_label[c] for c in in_label if c not in system)]) or y
            )
            if label in found:
                label, short = (f"{text} ({name})" for text in (label, short))
            about[label] = name, system, short
            found[label] = sorted(curve, key=lambda row: _order(row.get(x)))
            style = style_of(curve[0]["detector"])
            line = LINES[number % len(LINES)] if apart and len(curve) > 1 else style["linestyle"]
            styles[label] = style | {"linestyle": line}
    return [
        Series(label, [row | {"detector": label} for row in found[label]], style, *about[label])
        for label, style in distinct(styles).items()
    ]


def _label(curve: Sequence[Row], words: list[str]) -> str:
    """The words without repeats, after the name of the curve's run."""
    if len(trained := {row.get("trained_for") for row in curve} - {None}) == 1:
        mark = f"trained for {trained.pop()}"
        words = words if mark in "".join(words) else [*words, mark]
    label = ", ".join(dict.fromkeys(", ".join(filter(None, words)).split(", ")))
    run = curve[0].get(RUN) if curve[0].get(SHOWS_RUN, True) else None
    return ": ".join(filter(None, [run, label]))


def _is_of_system(column: str) -> bool:
    return column != "layers" and column.partition(".")[0] in (*results.SYSTEM, "impairments")


def by_system(found: Sequence[Series]) -> dict[str, list[Series]]:
    """The series of each panel, by its title. A curve looks the same in all of them.

    One that does not say what it was measured on, such as a published curve, is in each panel that
    it may belong to. There is only one panel if each would hold a single curve.
    """
    systems = [series.system.items() for series in found]
    complete = [own for own in systems if not any(own < other for other in systems)]
    panels = {
        ", ".join(text for _, text in system): [s for s in found if s.system.items() <= system]
        for system in complete
    }
    if len(panels) == 1 or all(len(shown) == 1 for shown in panels.values()):
        return {"": list(found)}
    styles, counts = {}, Counter[str]()
    for label, detector in {series.short_label: series.detector for series in found}.items():
        line = {"linestyle": LINES[counts[detector] % len(LINES)]} if counts[detector] else {}
        styles[label] = style_of(detector) | line
        counts[detector] += 1
    styles = distinct(styles)
    return {
        title: [s._replace(label=s.short_label, style=styles[s.short_label]) for s in shown]
        for title, shown in panels.items()
    }


def shared_conditions(found: Sequence[Series], x: str) -> dict[str, str]:
    """By column, the words for what holds for all points and is not the default."""
    rows, words = [row for series in found for row in series.rows], {}
    for column in (*results.SYSTEM, _snr_measure(rows)):
        values = {row.get(column) for row in rows} - ({None} if column == "layers" else set())
        is_shared = len(values) == 1 and values != {USUAL.get(column)}
        if is_shared and column not in (x, CHANNEL_DIGEST):
            words[column] = in_words({column: values.pop()}, column)
    if x.startswith(("channel.", "impairments.")):  # The text of the channel varies with x.
        first, *others = (str(row.get("channel")).split(", ") for row in rows)
        shared = [part for part in first if all(part in other for other in others)]
        kind = [] if first[0] in shared else first[0].split()[:1]
        words["channel"] = ", ".join([*kind, *shared])
    sizes_vary = x in ("antennas", "users") and not {"antennas", "users"} & words.keys()
    if sizes_vary and (ratio := _antennas_per_user(rows)):
        words["antennas"] = f"{ratio:g} antenna{'s' * (ratio != 1)} per user"
    return {column: text for column, text in words.items() if text}


def _checked(rows: list[Row], x: str, y: str, target: Target, settings: Sequence[str]) -> list[Row]:
    """One run's rows, or their summary for the SNR needed. They must have both columns."""
    costs = results.COSTS if results.TIME in rows[0] and x not in SNRS and y not in RATES else ()
    is_needed = bool({x, y} & {*results.NEEDED, GAIN[0], *costs})
    if is_needed and not any(results.REQUIRED in row for row in rows):
        if len({Target.recorded(row) for row in rows}) > 1:
            raise UnfoldedError(
                "The jobs of this sweep have different targets. Keep one of them, as with "
                "where={target_ber:0.01} and target_ber=0.01."
            )
        rows = _summary(rows, target, settings)
    elif is_needed:
        for other in {Target.recorded(row) for row in rows} - {None, target}:
            raise UnfoldedError(
                f"{rows[0].get(RUN) or 'The summary'} has the SNRs needed for {other}, not for "
                f"{target}. Give the evaluation's folder, whose results.csv serves any target."
            )
    is_unreached = y == results.REQUIRED and any(map(results.is_unreached, rows))
    _check_columns(rows, x)
    if not is_unreached:
        _check_columns(rows, y)
    if texts := [row[y] for row in rows if isinstance(row.get(y), str)]:
        raise UnfoldedError(f"y={y} holds text, such as {texts[0]!r}. Use a column of numbers.")
    return rows


def _summary(rows: list[Row], target: Target, settings: Sequence[str]) -> list[Row]:
    """The SNRs needed. Points without intervals, such as published ones, give them none either."""
    rate, ends = target.rate, ("_low", "_high")
    _check_columns(rows, "snr_db", rate)
    if is_bare := all(row.get(rate + end) is None for row in rows for end in ends):
        rows = [row | {rate + end: row.get(rate) for end in ends} for row in rows]
    needed = ("snr_db", rate, *(rate + end for end in ends))
    complete = [row for row in rows if all(row.get(column) is not None for column in needed)]
    summary = results.summarized(complete, target, [*settings, SHOWS_RUN])
    no_interval = dict.fromkeys(results.REQUIRED + end for end in ends) if is_bare else {}
    return [row if row[results.REQUIRED] is None else row | no_interval for row in summary]


def _check_curve(curve: Sequence[Row], x: str, y: str) -> None:
    name = ": ".join(filter(None, [curve[0].get(RUN), curve[0]["detector"]])) or "The curve"
    if x not in LEVELS and any(row.get(x) is None for row in curve):
        raise UnfoldedError(f"{name} has a point without {x}. Fill that in, or choose another x.")
    if x in (*SNRS, *COUNTS, "iteration"):
        for place in results.grouped(curve, [x]):
            if len({row.get(y) for row in place}) > 1:
                raise UnfoldedError(
                    f"{name} has several values of {y} at {x}={place[0].get(x)}. Keep one of them "
                    "with where, or give each its own name in the column detector."
                )


def _with_all_seeds(rows: Sequence[Row], settings: Sequence[str]) -> list[Row]:
    """Without the SNRs at which only some seeds of a curve were measured, which have no mean."""
    kept = []
    for curve in results.grouped(rows, ["detector", *settings]):
        most = max(row.get("seeds") or 1 for row in curve)
        kept += [row for row in curve if (row.get("seeds") or 1) == most]
    return kept


def _at_one_depth(rows: list[Row], apart: Sequence[str]) -> list[Row]:
    """A baseline's rows, which are the same beside tables of any depth."""
    groups = results.grouped(rows, [column for column in apart if column != "layers"])
    first = [
        row for group in groups for row in group if row.get("layers") == group[0].get("layers")
    ]
    return [row | {"layers": None} for row in first]


def _snr_measure(rows: Sequence[Row]) -> str:
    """The one that takes the fewest values. At one Eb/N0, each system has an SNR of its own."""
    known = [name for name in SNRS if all(row.get(name) is not None for row in rows)]
    return min(known, key=lambda name: len({row[name] for row in rows}), default="snr_db")


def _swept(rows: Sequence[Row]) -> list[str]:
    """The settings that a sweep.csv has between its first column, `job`, and its results."""
    columns = list(rows[0])
    if columns[0] != "job" or "detector" not in columns:
        return []
    return columns[1 : columns.index("detector")]


def _sets_apart(rows: Sequence[Row], column: str, x: str) -> bool:
    """Whether rows that differ in this column belong to different curves."""
    if column == "layers":  # A detector's label has its depth, unless it has several.
        groups = results.grouped(rows, ["detector"])
    else:
        groups = results.grouped(
            rows, ["channel", "channel.path"] if column == CHANNEL_DIGEST else []
        )
    unnamed = DEFAULT_CHANNEL if column == "channel" else None
    varies = any(len(_values(group, column, unnamed)) > 1 for group in groups)
    return varies and not _follows(rows, column, x)


def _values(rows: Sequence[Row], column: str, default: Any) -> set[str]:
    found = (default if row.get(column) is None else row[column] for row in rows)
    return {str(value) for value in found if value is not None}


def _follows(rows: Sequence[Row], column: str, x: str) -> bool:
    """Whether the column only says what x says, and so has to vary along a curve."""
    if {column, x} == {"antennas", "users"}:
        return _antennas_per_user(rows) is not None
    if column == "study.vectors" or (column, x) == (results.VECTORS, "study.vectors"):
        return True
    names = {name.partition(".")[0] for name in (column, x)}
    is_about_channel = names <= {"channel", "impairments"} and "channel" in (column, x)
    is_settled = column.partition(".")[0] in ("table", "detectors", "budget")  # In a multirun.
    if not (is_about_channel or is_settled or (column, x) == ("layers", "multiplications")):
        return False
    if column == "channel":
        return True  # Each of its settings that is swept has a column too.
    with_value = [row for row in rows if row.get(column) is not None]
    places = results.grouped(with_value, ["detector", x])
    return all(len({row[column] for row in place}) == 1 for place in places)


def _antennas_per_user(rows: Sequence[Row]) -> float | None:
    """If that is the same in all rows, as it is for square systems."""
    sizes = [(row.get("antennas"), row.get("users")) for row in rows]
    ratios = {b / u if isinstance(b, int) and isinstance(u, int) and u else None for b, u in sizes}
    return ratios.pop() if len(ratios) == 1 else None


def in_words(row: Row, column: str) -> str:
    value = row.get(column)
    text = f"{value:g}" if isinstance(value, float) else value
    if column == results.VECTORS and value == 1:
        return "1 vector per channel"
    return "" if value is None else WORDS.get(column, f"{column}={{}}").format(text)


def _order(value: Any) -> tuple[bool, Any]:
    return (False, value) if isinstance(value, int | float) else (True, str(value))


def _check_columns(rows: Sequence[Row], *wanted: str) -> None:
    known = dict.fromkeys(key for row in rows for key, value in row.items() if value is not None)
    run = f" of {rows[0][RUN]}" if rows and rows[0].get(RUN) else ""
    for column in wanted:
        if column in known:
            continue
        if column == results.REQUIRED:
            raise UnfoldedError(
                f"No row{run} has a value of {column}. Evaluate at SNRs that lie closely around "
                "the target, or leave snr_db out."
            )
        setting = column.removeprefix("channel.").removesuffix("_db").replace("_", " ")
        is_in_text = any(f", {setting} " in str(row.get("channel")) for row in rows)
        is_main = column.removeprefix("channel.") in MAIN_SETTINGS.values()
        if "channel" in known and f"channel.{column}" not in known and (is_main or is_in_text):
            raise UnfoldedError(
                f"The results{run} have no column {column}, since the column channel names all "
                "settings of the channel. Use x=channel."
            )
        names = [*(name for name in known if name not in (RUN, SHOWS_RUN)), results.REQUIRED]
        lack = "no value of" if any(column in row for row in rows) else "no column"
        raise UnfoldedError(
            f"The results{run} have {lack} {column}.{suggestion(column, names)} Use any of: "
            f"{', '.join(dict.fromkeys(names))}."
        )
