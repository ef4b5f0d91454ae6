"""The learning curve, and a table by layer."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter

from unfolded.evaluation.plots import numbered_style
from unfolded.evaluation.probe import SNR_LIMITS
from unfolded.figures import (
    COLUMN,
    FONT_SIZE,
    LEGEND_STYLE,
    SMALL_FONT_SIZE,
    add_legend,
    literal,
    new_figure,
    new_panels,
    save_figure,
    set_title,
)
from unfolded.models.ps_admm import paper
from unfolded.tables.table import Table

Metrics = Sequence[Mapping[str, float]]

MOST_NAMES, LONGEST_NAME, MOST_IN_TITLE = 72, 32, 6
SHOWN_DB = 6.0  # Of the learning curve, above the best SNR.


def _draw_validation(panel: Axes, metrics: Metrics) -> None:
    """The validation BER of each start. The SNR follows the leader, so it is drawn too."""
    _draw_starts(panel, metrics, "validation_ber", "validation BER")
    if any(row["validation_ber"] for row in metrics):
        panel.set_yscale("log", nonpositive="mask")
    snr = panel.twinx()
    steps, values = ([row[column] for row in metrics] for column in ("step", "snr_db"))
    snr.step(steps, values, ":", where="mid", color="grey")
    snr.set_ylabel("SNR (dB), dotted", color="grey", fontsize=FONT_SIZE)
    snr.tick_params(labelsize=SMALL_FONT_SIZE, colors="grey")


def plot_learning(
    metrics: Metrics,
    stem: Path,
    baselines: Mapping[str, float] | None = None,
    aim: str = "BER 1e-3",
) -> None:
    """The loss, and the SNR that each start needs beside that of `baselines`, by label."""
    figure, (loss, needed) = new_panels(2)
    _draw_starts(loss, metrics, "loss", "loss, at a moving SNR")
    loss.legend(ncols=2, **LEGEND_STYLE)
    reached = [row for row in metrics if row.get("needed_snr_db", math.inf) < SNR_LIMITS[1]]
    if not reached:
        _draw_validation(needed, metrics)
        save_figure(figure, stem)
        return
    _draw_starts(needed, reached, "needed_snr_db", f"SNR for {aim} (dB)")
    best = min(row["needed_snr_db"] for row in reached)
    near = min(best + 2 * SHOWN_DB, SNR_LIMITS[1])  # A baseline beyond would flatten the curves.
    levels = {label: snr_db for label, snr_db in (baselines or {}).items() if snr_db < near}
    lines = [
        needed.axhline(snr_db, color="black", linestyle=style, linewidth=1, label=literal(label))
        for (label, snr_db), style in zip(levels.items(), ("--", ":", "-."), strict=False)
    ]
    if lines:
        needed.legend(handles=lines, **LEGEND_STYLE)
    highest = max([best + SHOWN_DB, *(snr_db + 1 for snr_db in levels.values())])
    needed.set_ylim(min([best, *levels.values()]) - 0.3, min(needed.get_ylim()[1] + 0.3, highest))
    save_figure(figure, stem)


def _draw_starts(panel: Axes, metrics: Metrics, column: str, name: str) -> None:
    for start in sorted({row["start"] for row in metrics}):
        points = [(row["step"], row[column]) for row in metrics if row["start"] == start]
        style = numbered_style(int(start)) | {"markersize": 2.5}
        panel.plot(*zip(*points, strict=True), label=f"start {start}", **style)
    panel.set(xlabel="step", ylabel=name)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _short(name: str) -> str:
    """The end of a name, which leaves half of a column for the plot."""
    return literal(name if len(name) <= LONGEST_NAME else "…" + name[1 - LONGEST_NAME :])


def _plot_weights(table: Table, stem: Path) -> None:
    """The RMS of each array, which shows those that have died or exploded."""
    stored = table.weights or table.parameters
    arrays = {name: w for name, w in stored.items() if w.dtype.kind in "fc" and w.size}
    sizes = [float(np.linalg.norm(w.ravel()) / math.sqrt(w.size)) for w in arrays.values()]
    named = len(arrays) <= MOST_NAMES
    figure, (panel,) = new_figure(size=(COLUMN, 1.2 + 0.105 * min(len(arrays), MOST_NAMES)))
    panel.plot(sizes, range(len(sizes)), "o", markersize=3)
    panel.set(xlabel="RMS", xscale="log" if any(sizes) else "linear", ylim=(len(sizes), -1))
    if named:
        panel.set_yticks(range(len(sizes)), [_short(name) for name in arrays])
    else:
        panel.set_ylabel("array, in the order of the state dict")
    count = sum(w.size for w in arrays.values())
    set_title(figure, f"{table.purpose}, {count:,} weights")
    save_figure(figure, stem)


def _plot_penalties(table: Table, stem: Path) -> None:
    """ρ, and each α_q as a part of its limit. The paper's values are dashed, where it has any."""
    figure, (rho, alpha) = new_figure(2, size=(COLUMN, 1.55))
    layers = range(1, table.layers + 1)
    (line,) = rho.plot(layers, table.rho, **numbered_style(0))
    entries = {"ρ": line}
    for q, ratios in enumerate((table.alpha / table.bound).T, start=1):
        (entries[f"q = {q}"],) = alpha.plot(layers[1:], ratios[1:], **numbered_style(q))
    entries["limit"] = alpha.axhline(1, color="black", linewidth=1)
    if table.system in paper.PARAMETERS:
        fixed = paper.paper_table(table.system)
        levels = [(rho, fixed.rho[0]), *((alpha, x) for x in (fixed.alpha / fixed.bound)[0])]
        for i, (panel, level) in enumerate(levels):
            style = numbered_style(i) | {"linestyle": "--", "markerfacecolor": "white"}
            panel.plot([1, table.layers], [level, level], **style)
        entries["the paper's"] = Line2D([], [], color="black", linestyle="--", linewidth=1)
    rho.set(ylabel=r"$\rho$", yscale="log")
    rho.tick_params(labelbottom=False)
    alpha.set(xlabel="layer", ylabel=r"$\alpha_q \, / \, (4^{q-1} \rho)$", ylim=(0, 1.05))
    alpha.sharex(rho)  # The α_q of layer 1 have no effect, and are left out.
    rho.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(alpha, entries)
    set_title(rho, f"PS-ADMM for {table.purpose}")
    save_figure(figure, stem)


def plot_table(table: Table, stem: Path) -> None:
    """A panel for each parameter that changes by layer, and the others in the title if few."""
    if table.weights or not table.layers:
        _plot_weights(table, stem)
        return
    if table.version == 1:
        _plot_penalties(table, stem)
        return
    by_layer = {name: values for name, values in table.parameters.items() if values.ndim}
    figure, panels = new_panels(len(by_layer))
    entries: dict[str, Line2D] = {}
    for panel, (name, values) in zip(panels, by_layer.items(), strict=True):
        for i, column in enumerate(values.reshape(table.layers, -1).T):
            (line,) = panel.plot(range(1, table.layers + 1), column, **numbered_style(i))
            entries |= {f"entry {i + 1}": line} if values.ndim > 1 else {}
        wide = values.min() > 0 and values.max() > 10 * values.min()
        panel.set(xlabel="layer", ylabel=name, yscale="log" if wide else "linear")
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        panel.yaxis.set_minor_formatter(NullFormatter())
    if entries:
        add_legend(panels[0], entries)
    whole = [f"{name} {values:.3g}" for name, values in table.parameters.items() if not values.ndim]
    set_title(figure, ", ".join([table.purpose, *(whole if len(whole) <= MOST_IN_TITLE else [])]))
    save_figure(figure, stem)
