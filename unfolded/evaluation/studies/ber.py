"""BER against SNR for one system."""

from dataclasses import dataclass

from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import ber_table, report
from unfolded.evaluation.workbench import Workbench


@dataclass
class Ber(Study):
    varied_users = mixed_orders = True

    def run(self, bench: Workbench) -> Outcome:
        entries = bench.entries(soft=True)
        rows, labels = bench.measure(entries, soft=True), labels_of(entries)
        plot_curves(rows, labels, bench.title, bench.folder / "ber")
        tables = [bench.title, report(rows, labels), *([ber_table(rows)] if bench.snr_db else [])]
        return Outcome(rows, "\n\n".join(tables))
