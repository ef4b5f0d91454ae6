"""BER against SNR for one system."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from unfolded.detectors.base import LabelledDetector
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import results, weaknesses
from unfolded.evaluation.lineup import TRAINED_FOR, labels_of
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import ber_table, by, report, snr_limits
from unfolded.evaluation.workbench import Workbench
from unfolded.link.streams import Stream
from unfolded.models.registry import options_of
from unfolded.tables.seeds import differ_only_in_seed

SCAN_SYMBOLS = 2**19


@dataclass
class Ber(Study):
    varied_users = mixed_orders = True

    def check(self, bench: Workbench) -> None:
        bench.check()
        bench.check_shipped()

    def run(self, bench: Workbench) -> Outcome:
        entries = bench.entries(soft=True)
        rows, labels = bench.measure(entries, soft=True, gains=True), labels_of(entries)
        facts = _about_tables(bench)
        rows = [
            self.with_conditions(row, bench.link)
            | {"layers": _layers(bench, row["detector"])}
            | facts.get(row["detector"], {})
            for row in rows
        ]
        limits = None if bench.snr_db else snr_limits(rows, bench.target)
        plot_curves(rows, labels, bench.title, bench.folder / "ber", x_limits=limits)
        summary = results.summarized(rows, target := bench.target)
        parts = [bench.title, report(rows, labels, target.value, target.rate)]
        if seeded := [row for row in summary if row.get("seeds")]:
            table = results.summary_text(seeded, target)
            parts.append(f"The mean and the standard deviation over the tables' seeds:\n{table}")
        parts += [ber_table(rows)] if bench.snr_db else []
        return Outcome(rows, "\n\n".join([*parts, *_weaknesses(bench, entries, rows)]), summary)


def _layers(bench: Workbench, name: str) -> int | None:
    """A table's own depth. A baseline has that of the tables beside it, if they have one."""
    if curve := bench.lineup.curves[name]:
        depth = curve.table.layers if curve.table else curve.name.depth
        return bench.layers if depth is None else depth
    is_mixed = len({table.layers for table in bench.given}) > 1
    return None if is_mixed and not name.endswith("same_depth") else bench.layers


def _about_tables(bench: Workbench) -> dict[str, Row]:
    """Further columns for each given table's detector. Seeds of one training share a `curve`."""
    given = {name: curve for name, curve in bench.lineup.curves.items() if curve and curve.table}
    facts: dict[str, Row] = {}
    for name, (parts, model, table, label) in given.items():
        assert table is not None
        facts[name] = {TRAINED_FOR: table.extra[TRAINED_FOR]} if TRAINED_FOR in table.extra else {}
        alike = [
            other
            for other, curve in given.items()
            if (curve.name, options_of(curve.model)) == (parts, options_of(model)) and curve.table
            if other == name or differ_only_in_seed(table, curve.table)
        ]
        if len(alike) > 1 and not label:
            facts[name] |= {"curve": alike[0], results.SEED: table.training["seed"]}
    return facts


def _weaknesses(
    bench: Workbench, entries: Mapping[str, LabelledDetector], rows: list[Row]
) -> Iterator[str]:
    """Each table beside each baseline. Without the user's SNRs, MMSE gets a scan of all SNRs."""
    names = [name for name, curve in bench.lineup.curves.items() if curve]
    if not names:
        return
    curves = by(rows, "detector")
    baselines = {name: curve for name, curve in curves.items() if name not in (*names, "mmse")}
    if bench.snr_db:
        mmse = {"mmse": LabelledDetector(MMSE(bench.link.order), "MMSE", {})}
        reference = curves.get("mmse") or bench.measure(mmse, soft=True, part="counts-mmse")
        found = [(curves[name], reference) for name in names]
    else:
        symbols = int(min(max(bench.budget.max_bits / 10, 2**11), SCAN_SYMBOLS))
        batches = bench.link.batches(Stream.TEST, "scan", symbols)
        found = weaknesses.scan([entries[name].detector for name in names], batches)
    for name, (curve, reference) in zip(names, found, strict=True):
        subject = "the table" if len(names) == 1 else f"the table of {name}"
        others = weaknesses.beside_baselines(subject, curves[name], baselines)
        yield f"{others}\n{weaknesses.describe(subject, curve, reference, curves[name])}".strip()
