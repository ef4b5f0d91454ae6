"""Error-rate curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by
from unfolded.figures import literal, new_figure, save_figure

# The colours of Okabe and Ito, which stay apart for colour-blind readers, and four more.
COLOURS = (
    *("#D55E00", "#0072B2", "#56B4E9", "#009E73", "#CC79A7", "#E69F00"),
    *("#7F3C8D", "#8C564B", "#999933", "#777777", "#882255", "#000000"),
)
MARKERS = "osD^P<>X*hpd"


def draw_curves(
    panel: Axes, rows: Sequence[Row], labels: Mapping[str, str], rate: str = "ber"
) -> None:
    """A curve with its 95% band for each of `labels`, which also fixes their styles.

    A point without errors appears as an open triangle at its upper bound, where that says more
    than the points before it.
    """
    curves = by(rows, "detector")
    for i, (name, label) in enumerate(labels.items()):
        colour, curve = COLOURS[i % len(COLOURS)], curves.get(name, [])
        seen = [row for row in curve if row[rate] > 0]
        snr, value, low, high = (
            [row[column] for row in seen]
            for column in ("snr_db", rate, f"{rate}_low", f"{rate}_high")
        )
        style = {"marker": MARKERS[i % len(MARKERS)], "markersize": 3.5, "linewidth": 1.2}
        panel.plot(snr, value, color=colour, label=literal(label, 70), zorder=30 - i, **style)  # type: ignore[arg-type]
        panel.fill_between(snr, low, high, color=colour, alpha=0.15, linewidth=0)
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
