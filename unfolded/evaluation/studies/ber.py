"""BER against SNR for one system."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from unfolded.detectors.base import Entry
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import weaknesses
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import ber_table, by, report
from unfolded.evaluation.workbench import Workbench
from unfolded.link.streams import Stream

SCAN_SYMBOLS = 2**19


@dataclass
class Ber(Study):
    varied_users = mixed_orders = True

    def run(self, bench: Workbench) -> Outcome:
        entries = bench.entries(soft=True)
        rows, labels = bench.measure(entries, soft=True), labels_of(entries)
        plot_curves(rows, labels, bench.title, bench.folder / "ber")
        parts = [bench.title, report(rows, labels), *([ber_table(rows)] if bench.snr_db else [])]
        return Outcome(rows, "\n\n".join([*parts, *_beside_mmse(bench, entries, rows)]))


def _beside_mmse(bench: Workbench, entries: Mapping[str, Entry], rows: list[Row]) -> Iterator[str]:
    """Each table's weaknesses: at the user's SNRs, or else over a scan of all SNRs."""
    names = [name for name, curve in bench.lineup.curves.items() if curve]
    if not names:
        return
    if bench.snr_db:
        curves = by(rows, "detector")
        mmse = {"mmse": Entry(MMSE(bench.link.order), "MMSE", {})}
        reference = curves.get("mmse") or bench.measure(mmse, soft=True, part="counts-mmse")
        found = [(curves[name], reference) for name in names]
    else:
        symbols = int(min(max(bench.budget.max_bits / 10, 2**11), SCAN_SYMBOLS))
        batches = bench.link.batches(Stream.TEST, "scan", symbols)
        found = weaknesses.scan([entries[name].detector for name in names], batches)
    for name, (curve, reference) in zip(names, found, strict=True):
        subject = "the table" if len(names) == 1 else f"the table of {name}"
        yield weaknesses.describe(subject, curve, reference)
