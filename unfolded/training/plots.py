"""The learning curve, and a table by layer."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unfolded.figures import new_figure, save_figure
from unfolded.table import Table

Metrics = Sequence[Mapping[str, float]]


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


def plot_table(table: Table, stem: Path) -> None:
    figure, (rho, alpha, share) = new_figure(columns=3, size=(3.8, 3.4))
    layers = range(1, table.layers + 1)
    rho.semilogy(layers, table.rho, ".-", color="black")
    for q in range(table.system.planes):  # The first layer's α has no effect.
        alpha.plot(layers[1:], table.alpha[1:, q], ".-", label=f"$q={q + 1}$")
        share.plot(layers[1:], (table.alpha / table.bound)[1:, q], ".-")
    rho.set(ylabel=r"$\rho$")
    alpha.set(ylabel=r"$\alpha_q$", yscale="log")
    share.set(ylabel=r"$\alpha_q \,/\, (4^{q-1}\rho)$", ylim=(0, 1))
    alpha.legend(fontsize=8)
    for panel in (rho, alpha, share):
        panel.set_xlabel("layer")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(str(table.system), fontsize=10)
    save_figure(figure, stem)
