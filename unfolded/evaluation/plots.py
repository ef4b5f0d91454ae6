"""Curves from rows of results. The studies, `unfolded.plot` and the docs all draw with these."""

import math
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by
from unfolded.figures import literal, new_figure, save_figure

# A detector keeps its colour and marker in all figures. Ours are warm, and others cool or grey.
STYLES = {
    "learned": ("#D55E00", "o"),
    "learned_30": ("#8C2D04", "s"),
    "fixed": ("#0072B2", "D"),
    "fixed_same_depth": ("#56B4E9", "d"),
    "fixed_tuned": ("#253494", "p"),
    "fixed_tuned_same_depth": ("#41B6C4", "h"),
    "adaptive": ("#E69F00", "s"),
    "adaptive_5": ("#F0C808", "D"),
    "adaptive_x4": ("#CC79A7", "^"),
    "adaptive_x16": ("#882255", "<"),
    "adaptive_p8": ("#E7001E", "P"),
    "adaptive_0_p4": ("#FF7F50", "v"),
    "adaptive_0_p8": ("#B22222", "d"),
    "kbest_p4": ("#C5B0D5", "1"),
    "kbest_p8": ("#5E3C99", "2"),
    "mmse": ("#777777", "X"),
    "mmse_pic": ("#253494", "h"),
    "zf": ("#BBBBBB", "x"),
    "vamp": ("#009E73", ">"),
    "ep": ("#17BECF", "*"),
    "kbest": ("#7F3C8D", "h"),
    "sionna_kbest": ("#B39DDB", "p"),
    "admm": ("#999933", "^"),
    "admin": ("#1B5E20", "<"),
    "ocd_box": ("#9EDAE5", "P"),
    "gauss_seidel": ("#8C7B6B", "+"),
    "neumann": ("#98DF8A", "1"),
    "bound": ("#000000", "."),
    "ml": ("#333333", "2"),
}
SAME = {"ps_admm": "learned", "adaptive_x1": "adaptive", "learned_p8": "adaptive_p8"}
SAME |= {"sionna_lmmse": "mmse", "sionna_ep": "ep", "sionna_mmse_pic": "mmse_pic", "sphere": "ml"}
OTHER_COLOURS = ("#1F77B4", "#D62728", "#2CA02C", "#9467BD", "#FF7F0E", "#8C564B", "#E377C2")
MARKERS = "osD^P<>X*hpd"
RATES, COUNTS = ("ber", "ser", "bler"), ("antennas", "users", "layers", "layer")
AXES = {rate: rate.upper() for rate in RATES} | {
    "snr_db": "SNR (dB)",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "user_snr_db": "one user's SNR (dB)",
    "required_snr_db": "SNR needed (dB)",
    "mutual_information": "mutual information per bit",
    "multiplications": "complex multiplications on a new channel",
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
        "linewidth": 1.2,
        "linestyle": line,
    }


def draw_curves(
    panel: Axes,
    rows: Sequence[Row],
    labels: Mapping[str, str],
    y: str = "ber",
    x: str = "snr_db",
    styles: Mapping[str, dict[str, Any]] | None = None,
) -> list[Any]:
    """A curve for each detector in `labels`, with a thin bar for the interval of each point.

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
            level = curve[0][y] or curve[0].get(f"{y}_high", 0)
            text += "" if curve[0][y] else ", at most"
            lines.append(panel.axhline(level, color=colour, ls="--", linewidth=1, label=text))
            continue
        seen = [row for row in curve if row[y] or y not in RATES]
        values = [row[y] for row in seen]
        points = [row for row in whole if row.get(y) != 0 or y not in RATES] if curve else []
        heights = [math.nan if row.get(y) is None else row[y] for row in points]  # A gap.
        lines += panel.plot([row[x] for row in points], heights, label=text, zorder=30 - i, **style)
        bars = [(row[x], row.get(f"{y}_low"), row.get(f"{y}_high")) for row in seen]
        if bars := [bar for bar in bars if None not in bar]:
            panel.vlines(*zip(*bars, strict=True), color=colour, alpha=0.5, linewidth=0.7)
        for row in curve if y in RATES else ():
            if not row[y] and (bound := row.get(f"{y}_high") or 1.0) < min(values, default=1.0):
                panel.plot(row[x], bound, "v", color=colour, markerfacecolor="none")
    panel.set(xlabel=AXES.get(x, literal(x)), ylabel=AXES.get(y, literal(y)))
    if shown := [row[y] or row.get(f"{y}_high") or 1.0 for row in rows if y in RATES and y in row]:
        panel.set(yscale="log", ylim=(max(min(shown), 1e-12) / 2, min(1.2, 2 * max(shown))))
    if x in RATES:
        panel.set_xscale("log", nonpositive="mask")
    elif x == "multiplications":
        panel.xaxis.set_major_formatter(EngFormatter())
    elif x in COUNTS and all(not isinstance(row.get(x), str) for row in rows):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return lines


def distinct(styles: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """No two with the same marker and line, so that they can be told apart in grey.

    Detectors without a colour of their own get different ones too.
    """
    found: dict[str, dict[str, Any]] = {}
    for name, style in styles.items():
        taken = {(own["marker"], own["linestyle"]) for own in found.values()}
        free = (m for m in (style["marker"], *MARKERS) if (m, style["linestyle"]) not in taken)
        found[name] = style | {"marker": next(free, style["marker"])}
        if style["color"] in OTHER_COLOURS:
            used = [style["color"] for other, style in found.items() if other != name]
            found[name]["color"] = min((style["color"], *OTHER_COLOURS), key=used.count)
    return found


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
    figure, (panel,) = new_figure(size=(5.2, 3.9 + 0.17 * len(labels)))
    draw_curves(panel, rows, labels, y, x)
    if x_limits:
        panel.set_xlim(x_limits)
    panel.set_title(literal(title, 52), fontsize=10)
    figure.legend(loc="outside lower center", fontsize=8, frameon=False)
    save_figure(figure, stem)
