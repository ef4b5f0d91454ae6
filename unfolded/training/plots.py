"""The learning curve, and a table by layer."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unfolded.figures import literal, new_figure, save_figure
from unfolded.tables.table import Table

Metrics = Sequence[Mapping[str, float]]

MOST_NAMES = 72


def draw_validation(panel: Axes, metrics: Metrics) -> None:
    """The validation BER of each start. The SNR follows the leader, so it is drawn too."""
    _draw_starts(panel, metrics, "validation_ber", "validation BER")
    if any(row["validation_ber"] for row in metrics):
        panel.set_yscale("log", nonpositive="mask")
    snr = panel.twinx()
    steps, values = ([row[column] for row in metrics] for column in ("step", "snr_db"))
    snr.step(steps, values, ":", where="mid", color="grey")
    snr.set_ylabel("SNR (dB), dotted", color="grey")
    snr.tick_params(labelsize=9, colors="grey")


def plot_learning(metrics: Metrics, stem: Path) -> None:
    figure, (loss, ber) = new_figure(columns=2)
    _draw_starts(loss, metrics, "loss", "training loss")
    draw_validation(ber, metrics)
    loss.legend(fontsize=8)
    save_figure(figure, stem)


def _draw_starts(panel: Axes, metrics: Metrics, column: str, name: str) -> None:
    for start in sorted({row["start"] for row in metrics}):
        points = [(row["step"], row[column]) for row in metrics if row["start"] == start]
        panel.plot(*zip(*points, strict=True), ".-", label=f"start {start}")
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


def plot_table(table: Table, stem: Path) -> None:
    """A panel for each parameter that changes by layer, and the others in the title."""
    if table.weights or not table.layers:
        _plot_weights(table, stem)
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
