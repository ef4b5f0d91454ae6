"""The BER after each layer of a trained detector."""

from dataclasses import dataclass, replace

from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import style_of
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, format_ber, legend, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import literal, new_figure, save_figure
from unfolded.link.channel import Observation
from unfolded.link.simulation import Link
from unfolded.models import outputs
from unfolded.models.base import Model
from unfolded.models.table_detector import TableDetector


@dataclass
class LayersStudy(Study):
    """At one SNR. A detector that runs no table, such as MMSE, is a level line."""

    varied_users = mixed_orders = True

    def detectors(self, link: Link, model: Model) -> list[str]:
        return ["learned", *(name for name in model.rivals if name != "fixed_same_depth")]

    def run(self, bench: Workbench) -> Outcome:
        snr_db = bench.single_snr()
        whole = bench.entries(snr_db=snr_db)
        entries = {}
        facts: dict[str, Row] = {}
        for name, entry in whole.items():
            if not isinstance(entry.detector, TableDetector):
                entries[name], facts[name] = entry, {"detector": name, "layer": None}
                continue
            shared = _Outputs(entry.detector)
            for layer in range(1, len(shared.of(bench.validation[0].observe(snr_db))) + 1):
                entries[f"{name}@{layer}"] = replace(entry, detector=_After(shared, layer))
                facts[f"{name}@{layer}"] = {"detector": name, "layer": layer}
        rows = [row | facts[row["detector"]] for row in bench.measure(entries, [snr_db])]
        labels = labels_of(whole)
        _plot(rows, labels, f"{bench.title}, {snr_db:g} dB", bench)
        return Outcome(rows, f"{legend(labels)}\n\nBER at {snr_db:g} dB\n{_table(rows)}")


class _Outputs:
    """Those of a detector's layers. They are computed once for each observation."""

    def __init__(self, detector: TableDetector) -> None:
        self.detector = detector
        self._last: tuple[Observation, list[Tensor]] | None = None

    def of(self, observation: Observation) -> list[Tensor]:
        if self._last is None or self._last[0] is not observation:
            self._last = observation, self.detector.by_layer(observation)
        return self._last[1]


class _After(Detector):
    """What a detector has found after so many layers."""

    mixed_orders = True

    def __init__(self, shared: _Outputs, layer: int) -> None:
        super().__init__(shared.detector.qam)  # type: ignore[arg-type]
        self.shared, self.layer = shared, layer

    def estimate(self, observation: Observation) -> Tensor:
        return outputs.estimate(self.shared.of(observation)[self.layer - 1], self.qam)


def _table(rows: list[Row]) -> str:
    names, lines = list(by(rows, "detector")), []
    for layer, own in by(rows, "layer").items():
        cells = {row["detector"]: format_ber(row) for row in own}
        lines.append([str(layer or "all"), *(cells.get(name, "") for name in names)])
    lines.sort(key=lambda line: line[0] == "all")
    return text_table([["layer", *names], *lines])


def _plot(rows: list[Row], labels: dict[str, str], title: str, bench: Workbench) -> None:
    figure, (panel,) = new_figure(size=(5.2, 3.9 + 0.17 * len(labels)))
    for name, curve in by(rows, "detector").items():
        style, label = style_of(name, labels), literal(labels[name], 70)
        layers, bers = [row["layer"] for row in curve], [r["ber"] or r["ber_high"] for r in curve]
        if layers == [None]:
            panel.axhline(bers[0], color=style["color"], linestyle="--", linewidth=1, label=label)
            continue
        panel.plot(layers, bers, label=label, **style)
        low, high = ([row[f"ber_{edge}"] for row in curve] for edge in ("low", "high"))
        panel.vlines(layers, low, high, color=style["color"], alpha=0.5, linewidth=0.7)
    panel.set(xlabel="layer", ylabel="BER", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set_title(literal(title, 52), fontsize=10)
    figure.legend(loc="outside lower center", fontsize=8, frameon=False)
    save_figure(figure, bench.folder / "layers")
