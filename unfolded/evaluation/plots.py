"""Error-rate curves."""

import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes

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
MARKERS = "osD^P<>X*hpd"


def style_of(name: str, beside: Collection[str] = ()) -> dict[str, Any]:
    """The colour and marker of a detector. One of the user's gets them from its name.

    So does one whose usual style belongs to a detector `beside` it.
    """
    found = re.fullmatch(r"(.*?)(?:_(\d+)passes)?(?:_(\d+)rounds|_(interpolated))?", name, re.S)
    name, passes, rounds, interpolated = found.groups()  # type: ignore[union-attr]
    line = "-." if interpolated else {None: "-", "2": "--"}.get(rounds or passes, ":")
    number = zlib.crc32(name.encode())
    fallback = colormaps["turbo"](0.08 + 0.84 * (number % 97) / 96), MARKERS[number % len(MARKERS)]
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
    panel: Axes, rows: Sequence[Row], labels: Mapping[str, str], rate: str = "ber"
) -> None:
    """A curve for each of `labels`, with a thin bar for the 95% interval of each point.

    A point without errors appears as an open triangle at its upper bound, where that says more
    than the points before it.
    """
    curves = by(rows, "detector")
    for i, (name, label) in enumerate(labels.items()):
        style, curve = style_of(name, labels), curves.get(name, [])
        colour = style["color"]
        seen = [row for row in curve if row[rate] > 0]
        snr, value, low, high = (
            [row[column] for row in seen]
            for column in ("snr_db", rate, f"{rate}_low", f"{rate}_high")
        )
        panel.plot(snr, value, label=literal(label, 70), zorder=30 - i, **style)
        panel.vlines(snr, low, high, color=colour, alpha=0.5, linewidth=0.7)
        for row in curve:
            if row[rate] == 0 and row[f"{rate}_high"] < min(value, default=1.0):
                bound = row[f"{rate}_high"]
                panel.plot(row["snr_db"], bound, "v", color=colour, markerfacecolor="none")
    panel.set(yscale="log", xlabel="SNR (dB)", ylabel=rate.upper())
    shown = [row[rate] or row[f"{rate}_high"] for row in rows]
    panel.set_ylim(max(min(shown), 1e-12) / 2, min(1.2, 2 * max(shown)))


def plot_curves(
    rows: Sequence[Row], labels: Mapping[str, str], title: str, stem: Path, rate: str = "ber"
) -> None:
    figure, (panel,) = new_figure(size=(5.2, 3.9 + 0.17 * len(labels)))
    draw_curves(panel, rows, labels, rate)
    panel.set_title(literal(title, 52), fontsize=10)
    figure.legend(loc="outside lower center", fontsize=8, frameon=False)
    save_figure(figure, stem)
