"""Curves from rows of results. The studies, `unfolded.plot` and the docs all draw with these."""

import math
import re
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by
from unfolded.figures import COLUMN, add_legend, literal, new_figure, save_figure, set_title

# A detector keeps its colour and marker in all figures, unless another one there looks too much
# like it. Ours are warm, and others cool or grey. All are dark enough to be printed in grey.
STYLES = {
    "learned": ("#D55E00", "o"),
    "learned_30": ("#8C2D04", "P"),
    "fixed": ("#0072B2", "D"),
    "fixed_same_depth": ("#56B4E9", "<"),
    "fixed_tuned": ("#1A1A80", "s"),
    "fixed_tuned_same_depth": ("#8E62C8", ">"),
    "adaptive": ("#E69F00", "s"),
    "adaptive_5": ("#A67C00", "D"),
    "adaptive_x4": ("#CC79A7", "^"),
    "adaptive_x16": ("#882255", "<"),
    "adaptive_p8": ("#E7001E", "P"),
    "adaptive_0_p4": ("#FF7F50", "v"),
    "adaptive_0_p8": ("#B22222", "d"),
    "kbest_p4": ("#A58BC4", "1"),
    "kbest_p8": ("#5E3C99", "2"),
    "mmse": ("#777777", "x"),
    "mmse_pic": ("#253494", "h"),
    "zf": ("#AAAAAA", "+"),
    "vamp": ("#009E73", ">"),
    "ep": ("#005F5F", "*"),
    "kbest": ("#7F3C8D", "D"),
    "sionna_kbest": ("#A58BC4", "p"),
    "admm": ("#999933", "^"),
    "admin": ("#1B5E20", "<"),
    "ocd_box": ("#CC79A7", "X"),
    "gauss_seidel": ("#5C4033", "+"),
    "neumann": ("#5DBB46", "1"),
    "bound": ("#000000", "|"),
    "ml": ("#333333", "2"),
}
SAME = {"ps_admm": "learned", "adaptive_x1": "adaptive", "learned_p8": "adaptive_p8"}
SAME |= {"sionna_lmmse": "mmse", "sionna_ep": "ep", "sionna_mmse_pic": "mmse_pic", "sphere": "ml"}
OTHER_COLOURS = ("#1F77B4", "#D62728", "#2CA02C", "#9467BD", "#FF7F0E", "#8C564B", "#E377C2")
SPARE_COLOURS = (*OTHER_COLOURS, "#000000", "#17BECF", "#BCBD22", "#C000C0", "#1A1AD0")
CLOSEST_COLOURS = 0.22  # The least distance in RGB at which two thin lines differ.
MARKERS = "os^Dx*+<>PX1"
SHAPES = {"h": "o", "p": "o", "d": "D", "2": "1"}  # In print, each looks like that other marker.
LINES = ("-", "--", ":", "-.")
BOUND = "_no errors"  # The label of the triangles, which gives them no legend entry of their own.
BOUND_STYLE: Any = {"marker": "v", "markerfacecolor": "none", "markersize": 4, "linestyle": "none"}
# By their columns' endings: a thick bar for the range over seeds, and a thin one for the interval.
BARS = {("_min", "_max"): 2.2, ("_low", "_high"): 0.7}
AT_MOST = ", at most"  # After the label of a level line without errors.
RATES, COUNTS = ("ber", "ser", "bler"), ("antennas", "users", "layers", "layer")
AXES = {rate: rate.upper() for rate in RATES} | {
    "snr_db": "SNR (dB)",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "user_snr_db": "one user's SNR (dB)",
    "required_snr_db": "SNR needed (dB)",
    "mutual_information": "mutual information per bit",
    "multiplications": "complex multiplications per vector",
    "time_us": "time per vector (µs)",
    "vectors_per_channel": "vectors per channel",
}


def style_of(name: str, beside: Collection[str] = ()) -> dict[str, Any]:
    """The colour and marker of a detector. One of the user's gets them from its name.

    So does one whose usual style belongs to a detector `beside` it.
    """
    found = re.fullmatch(r"(.*?)(?:_(\d+)passes)?(?:_(\d+)rounds|_(interpolated))?", name, re.S)
    name, passes, rounds, interpolated = found.groups()  # type: ignore[union-attr]
    line = "-." if interpolated else {None: "-", "2": "--"}.get(rounds or passes, ":")
    number = zlib.crc32(name.encode())
    fallback = OTHER_COLOURS[number % len(OTHER_COLOURS)], MARKERS[number % len(MARKERS)]
    colour, marker = STYLES.get(
        name if SAME.get(name) in beside else SAME.get(name, name), fallback
    )
    return {
        "color": colour,
        "marker": marker,
        **({"markerfacecolor": "white"} if passes and (rounds or interpolated) else {}),
        "markersize": 3.5,
        "linewidth": 1.0,
        "linestyle": line,
    }


def numbered_style(number: int) -> dict[str, Any]:
    """For curves that are no detectors. Each number, from zero, has its own colour and marker."""
    colour, marker = OTHER_COLOURS[number % len(OTHER_COLOURS)], MARKERS[number % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3, "linewidth": 1.0}


def draw_curves(
    panel: Axes,
    rows: Sequence[Row],
    labels: Mapping[str, str],
    y: str = "ber",
    x: str = "snr_db",
    styles: Mapping[str, dict[str, Any]] | None = None,
) -> list[Any]:
    """A curve for each detector in `labels`, with the `BARS` of each point.

    A detector without a value of x is a level line. An error rate of zero appears as an open
    triangle at its upper bound, where that says more than the other points. Returns the lines.
    """
    curves, lines = by(rows, "detector"), []
    styles = styles or distinct({name: style_of(name, labels) for name in labels})
    for i, (name, label) in enumerate(labels.items()):
        style, whole = styles[name], curves.get(name, [])
        curve = [row for row in whole if row.get(y) is not None]
        colour, text = style["color"], literal(label, 70)
        if curve and curve[0].get(x) is None:
            level = curve[0][y] or (curve[0].get(f"{y}_high", 0) if y in RATES else 0)
            text += AT_MOST * (not curve[0][y] and y in RATES)
            at_edges = style | {"linestyle": "--", "clip_on": False, "in_layout": False}
            lines.append(panel.axhline(level, label=text, zorder=3, **at_edges))
            continue
        seen = [row for row in curve if row[y] or y not in RATES]
        values = [row[y] for row in seen]
        points = [row for row in whole if row.get(y) != 0 or y not in RATES] if curve else []
        heights = [math.nan if row.get(y) is None else row[y] for row in points]  # A gap.
        lines += panel.plot([row[x] for row in points], heights, label=text, zorder=30 - i, **style)
        for ends, thickness in BARS.items():
            bars = [(row[x], *(row.get(y + end) for end in ends)) for row in seen]
            if bars := [bar for bar in bars if None not in bar]:
                panel.vlines(*zip(*bars, strict=True), color=colour, alpha=0.5, linewidth=thickness)
        for row in curve if y in RATES else ():
            if not row[y] and (bound := row.get(f"{y}_high") or 1.0) < min(values, default=1.0):
                panel.plot(row[x], bound, color=colour, label=BOUND, **BOUND_STYLE)
    panel.set(xlabel=AXES.get(x, literal(x)), ylabel=AXES.get(y, literal(y)))
    if shown := [row[y] or row.get(f"{y}_high") or 1.0 for row in rows if y in RATES and y in row]:
        panel.set(yscale="log", ylim=(max(min(shown), 1e-12) / 2, min(1.2, 2 * max(shown))))
    if x in RATES:
        panel.set_xscale("log", nonpositive="mask")
    elif x in ("multiplications", "time_us"):
        costs = [row[x] for row in rows if row.get(x)] or [1]
        if max(costs) > 10 * min(costs):
            panel.set_xscale("log")
            steps = (1, 3) if max(costs) < 1000 * min(costs) else (1,)
            panel.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        panel.xaxis.set_major_formatter(EngFormatter() if x == "multiplications" else "{x:g}")
    elif x in COUNTS and all(not isinstance(row.get(x), str) for row in rows):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return lines


def legend_entries(
    labels: Iterable[str], lines: Iterable[Line2D], panels: Iterable[Axes]
) -> dict[str, Artist]:
    """The lines that `draw_curves` has returned by their labels, and a key for its triangles."""
    entries: dict[str, Artist] = {
        label + AT_MOST * str(line.get_label()).endswith(AT_MOST): line
        for label, line in zip(labels, lines, strict=True)
    }
    if any(line.get_label() == BOUND for panel in panels for line in panel.lines):
        entries["no errors: upper bound"] = Line2D([], [], color="black", **BOUND_STYLE)
    return entries


def distinct(styles: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """No two with the same marker and line, so that they can be told apart in grey.

    Their colours differ clearly too, except between the lines of one detector.
    """
    found: dict[str, dict[str, Any]] = {}
    for name, style in styles.items():
        taken = {(SHAPES.get(s["marker"], s["marker"]), s["linestyle"]) for s in found.values()}
        looks = (
            {"marker": marker, "linestyle": line}
            for line in (style["linestyle"], *LINES)
            for marker in (style["marker"], *MARKERS)
            if (SHAPES.get(marker, marker), line) not in taken
        )
        found[name] = style | next(looks, {}) | {"color": _free_colour(name, styles, found)}
    return found


def _free_colour(
    name: str, wanted: Mapping[str, dict[str, Any]], given: Mapping[str, dict[str, Any]]
) -> str:
    """The colour that a curve wants, unless it is close to one that another has been given."""
    style = wanted[name]
    for other in given:
        is_same_detector = all(wanted[other][key] == style[key] for key in ("color", "marker"))
        if is_same_detector and wanted[other]["linestyle"] != style["linestyle"]:
            return given[other]["color"]

    def clearance(colour: str, others: Iterable[dict[str, Any]]) -> float:
        return min((math.dist(to_rgb(colour), to_rgb(s["color"])) for s in others), default=1.0)

    is_unnamed = style["color"] in OTHER_COLOURS  # Such a one gives way to the later ones too.
    named = [s for s in wanted.values() if is_unnamed and s["color"] not in OTHER_COLOURS]
    if clearance(style["color"], [*given.values(), *named]) >= CLOSEST_COLOURS:
        return style["color"]
    return max(SPARE_COLOURS, key=lambda colour: clearance(colour, [*given.values(), *named]))


def common_label(curve: Sequence[Row]) -> str:
    """The parts of the rows' labels that they all share."""
    first, *others = (str(row.get("label") or row["detector"]).split(", ") for row in curve)
    shared = [part for part in first if all(part in other for other in others)]
    return ", ".join(shared) or str(curve[0]["detector"])


def plot_curves(
    rows: Sequence[Row],
    labels: Mapping[str, str],
    title: str,
    stem: Path,
    y: str = "ber",
    x: str = "snr_db",
    x_limits: tuple[float, float] | None = None,
) -> None:
    """Write `stem`.png and `stem`.pdf, with what `draw_curves` draws, at a column's width."""
    figure, (panel,) = new_figure(size=(COLUMN, 2.7))
    lines = draw_curves(panel, rows, labels, y, x)
    if x_limits:
        panel.set_xlim(x_limits)
    set_title(panel, title)
    add_legend(panel, legend_entries(labels.values(), lines, [panel]))
    save_figure(figure, stem)
