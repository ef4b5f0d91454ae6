"""The learning curve, and a table by layer."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unfolded.evaluation.probe import SNR_LIMITS
from unfolded.figures import literal, new_figure, save_figure
from unfolded.models.ps_admm import paper
from unfolded.tables.table import Table

Metrics = Sequence[Mapping[str, float]]

MOST_NAMES = 72
SHOWN_DB = 6.0  # Of the learning curve, above the best SNR.


def _draw_validation(panel: Axes, metrics: Metrics) -> None:
    """The validation BER of each start. The SNR follows the leader, so it is drawn too."""
    _draw_starts(panel, metrics, "validation_ber", "validation BER")
    if any(row["validation_ber"] for row in metrics):
        panel.set_yscale("log", nonpositive="mask")
    snr = panel.twinx()
    steps, values = ([row[column] for row in metrics] for column in ("step", "snr_db"))
    snr.step(steps, values, ":", where="mid", color="grey")
    snr.set_ylabel("SNR (dB), dotted", color="grey")
    snr.tick_params(labelsize=9, colors="grey")


def plot_learning(
    metrics: Metrics,
    stem: Path,
    baselines: Mapping[str, float] | None = None,
    aim: str = "BER 1e-3",
) -> None:
    """The loss, and the SNR that each start needs beside that of `baselines`, by label."""
    figure, (loss, needed) = new_figure(columns=2)
    _draw_starts(loss, metrics, "loss", "training loss, at a moving SNR")
    loss.legend(fontsize=8)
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
        needed.legend(handles=lines, fontsize=8)
    highest = max([best + SHOWN_DB, *(snr_db + 1 for snr_db in levels.values())])
    needed.set_ylim(min([best, *levels.values()]) - 0.3, min(needed.get_ylim()[1] + 0.3, highest))
    save_figure(figure, stem)


def _draw_starts(panel: Axes, metrics: Metrics, column: str, name: str) -> None:
    for start in sorted({row["start"] for row in metrics}):
        points = [(row["step"], row[column]) for row in metrics if row["start"] == start]
        panel.plot(
            *zip(*points, strict=True), ".-", color=f"C{int(start) % 10}", label=f"start {start}"
        )
    panel.set(xlabel="step", ylabel=name)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _plot_weights(table: Table, stem: Path) -> None:
    """The RMS of each array, which shows those that have died or exploded."""
    stored = table.weights or table.parameters
    arrays = {name: w for name, w in stored.items() if w.dtype.kind in "fc" and w.size}
    sizes = [float(np.linalg.norm(w.ravel()) / math.sqrt(w.size)) for w in arrays.values()]
    named = len(arrays) <= MOST_NAMES
    figure, (panel,) = new_figure(size=(6.0, 1.5 + 0.13 * min(len(arrays), MOST_NAMES)))
    panel.plot(sizes, range(len(sizes)), "o", markersize=3)
    panel.set(xlabel="RMS", xscale="log" if any(sizes) else "linear", ylim=(len(sizes), -1))
    if named:
        panel.set_yticks(range(len(sizes)), [literal(name) for name in arrays], fontsize=7)
    else:
        panel.set_ylabel("array, in the order of the state dict")
    count = sum(w.size for w in arrays.values())
    figure.suptitle(literal(f"{table.purpose}, {count:,} weights"), fontsize=10)
    save_figure(figure, stem)


def _plot_penalties(table: Table, stem: Path) -> None:
    """ρ, and each α_q as a part of its limit. The paper's values are dashed, where it has any."""
    figure, (rho, alpha) = new_figure(columns=2, size=(4.5, 3.3))
    layers = range(1, table.layers + 1)
    rho.plot(layers, table.rho, ".-", label="learned")
    for q, ratios in enumerate((table.alpha / table.bound).T):
        alpha.plot(layers[1:], ratios[1:], ".-", color=f"C{q + 1}", label=f"q = {q + 1}")
    alpha.axhline(1, color="black", linewidth=1, label="limit")
    if table.system in paper.PARAMETERS:
        fixed = paper.paper_table(table.system)
        rho.axhline(fixed.rho[0], linestyle="--", linewidth=1, label="the paper's")
        for q, ratio in enumerate((fixed.alpha / fixed.bound)[0]):
            label = f"the paper's, q = {q + 1}"
            alpha.axhline(ratio, color=f"C{q + 1}", linestyle="--", linewidth=1, label=label)
    rho.set(ylabel=r"$\rho$", yscale="log")
    alpha.set(ylabel=r"$\alpha_q \, / \, (4^{q-1} \rho)$", ylim=(0, 1.05))
    alpha.sharex(rho)  # The α_q of layer 1 have no effect, and are left out.
    for panel in (rho, alpha):
        panel.set_xlabel("layer")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    rho.legend(fontsize=8)
    alpha.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle(f"PS-ADMM for {table.purpose}", fontsize=10)
    save_figure(figure, stem)


def plot_table(table: Table, stem: Path) -> None:
    """A panel for each parameter that changes by layer, and the others in the title."""
    if table.weights or not table.layers:
        _plot_weights(table, stem)
        return
    if table.version == 1:
        _plot_penalties(table, stem)
        return
    by_layer = {name: values for name, values in table.parameters.items() if values.ndim}
    columns = min(len(by_layer), math.ceil(math.sqrt(len(by_layer))))
    figure, panels = new_figure(math.ceil(len(by_layer) / columns), columns, (3.8, 3.0))
    for panel, (name, values) in zip(panels, by_layer.items(), strict=False):
        lines = panel.plot(range(1, table.layers + 1), values, ".-")
        wide = values.min() > 0 and values.max() > 10 * values.min()
        panel.set(xlabel="layer", ylabel=name, yscale="log" if wide else "linear")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if values.ndim > 1:
            panel.legend(lines, [f"{name}_{i + 1}" for i in range(len(lines))], fontsize=8)
    for panel in panels[len(by_layer) :]:
        panel.set_visible(False)
    whole = [f"{name} {values:.3g}" for name, values in table.parameters.items() if not values.ndim]
    figure.suptitle(literal(", ".join([table.purpose, *whole]), 45 * columns), fontsize=10)
    save_figure(figure, stem)
