"""The BER after each layer of a trained detector."""

from dataclasses import dataclass, replace

from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, format_ber, legend, text_table
from unfolded.evaluation.workbench import Workbench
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

    def check(self, bench: Workbench) -> None:
        bench.check_single_snr()
        bench.check()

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
        title = f"{bench.title}, {snr_db:g} dB"
        plot_curves(rows, labels, title, bench.folder / "layers", x="layer")
        return Outcome(rows, f"{legend(labels)}\n\nBER at {snr_db:g} dB\n{_table(rows)}")


class _Outputs:
    """The estimates of a detector's layers. They are computed once for each observation."""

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
    for layer, layer_rows in by(rows, "layer").items():
        cells = {row["detector"]: format_ber(row) for row in layer_rows}
        lines.append([str(layer or "all"), *(cells.get(name, "") for name in names)])
    lines.sort(key=lambda line: line[0] == "all")
    return text_table([["layer", *names], *lines])
