"""BER against depth and against arithmetic, learned beside fixed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from unfolded.detectors.base import LabelledDetector
from unfolded.errors import UnfoldedError, check_range
from unfolded.evaluation.lineup import learned_entry
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import common_label, draw_curves, legend_entries
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, format_ber, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import add_legend, new_panels, save_figure, set_title
from unfolded.link.simulation import Link
from unfolded.models.base import Model
from unfolded.models.table_detector import TableDetector
from unfolded.system import MAX_LAYERS

TABLES = "tables"  # The folder that keeps them.
SAME_DEPTH = "fixed_tuned_same_depth", "fixed_same_depth"


@dataclass
class Depth(Study):
    """Trains a table of each depth at the study's SNR, unless one is given or shipped for it.

    A detector whose depth is its own, such as MMSE or learned_30, is a level line.
    """

    pools_tables = True
    layers: tuple[int, ...] = (3, 5, 7, 10, 15, 30)

    def __post_init__(self) -> None:
        for depth in self.layers or [0]:
            check_range("study.layers", depth, 1, MAX_LAYERS)

    def detectors(self, link: Link, model: Model) -> list[str]:
        return ["learned", *(name for name in SAME_DEPTH[:1] if name in model.fixed_forms), "mmse"]

    def check(self, bench: Workbench) -> None:
        bench.check_single_snr()
        depths = [(table.model, table.layers) for table in bench.given]
        if len(set(depths)) < len(depths):
            raise UnfoldedError("study=depth takes one table of each depth. Leave the others out.")
        if depths and all(depth not in self.layers for _, depth in depths):
            raise UnfoldedError(
                f"The table has {depths[0][1]} layers, so this study would not run it. Add that "
                "depth to study.layers, or leave table out."
            )
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        snr_db = bench.single_snr()
        entries: dict[str, LabelledDetector] = {}
        facts: dict[str, Row] = {}
        for kind, depth, entry, source in self._points(bench, snr_db):
            name = f"{kind}_{depth}" if depth else kind
            if depth is None and name in entries:  # Such as learned_30, which a curve has too.
                continue
            if depth and isinstance(detector := entry.detector, TableDetector):
                detector.table.save(bench.folder / TABLES / f"{name}.json", overwrite=True)
            cost = entry.detector.multiplications(bench.link.system)
            entries[name] = entry
            facts[name] = {"kind": kind, "layers": depth, "multiplications": cost and round(cost)}
            facts[name]["source"] = source
        rows = [row | facts[row["detector"]] for row in bench.measure(entries, [snr_db])]
        title = f"{bench.title}, {snr_db:g} dB"
        _plot(rows, title, bench)
        lines = [
            [
                *(r["detector"], r["source"], str(r["multiplications"] or ""), format_ber(r)),
                f"{r['ber_low']:.1e} to {r['ber_high']:.1e}",
            ]
            for r in rows
        ]
        table = text_table([["detector", "source", "multiplications", "BER", "95%"], *lines])
        return Outcome(rows, f"{title}\n\n{table}")

    def _points(
        self, bench: Workbench, snr_db: float
    ) -> Iterator[tuple[str, int | None, LabelledDetector, str]]:
        """Each one's curve, depth, detector and source. A level line has no depth."""
        curves = bench.lineup.curves
        learned = {name: c for name, c in curves.items() if c and c.name.depth is None}
        fixed = [name for name in SAME_DEPTH if name in curves]
        for depth in sorted(set(self.layers)):
            for name, (parts, model, *_) in learned.items():
                table, source = bench.tables.found_or_trained(model, depth, snr_db)
                yield name, depth, learned_entry(model, table, bench.link, parts.bits), source
            for name in fixed:
                entry = replace(bench, layers=depth).entry(name, snr_db=snr_db)
                yield "fixed" if name == fixed[0] else name, depth, entry, _source(entry)
        others = [name for name in curves if name not in (*learned, *fixed)]
        for name, entry in bench.entries(snr_db=snr_db, names=others).items():
            yield name, None, entry, "shipped" if curves[name] else _source(entry)


def _source(entry: LabelledDetector) -> str:
    if isinstance(entry.detector, TableDetector):
        return "tuned" if "tuned" in entry.label else "paper"
    return "tuned" if entry.detector.tunable else ""


def _plot(rows: list[Row], title: str, bench: Workbench) -> None:
    labels = {kind: common_label(curve) for kind, curve in by(rows, "kind").items()}
    rows = [row | {"detector": row["kind"]} for row in rows]
    axes = ("layers", "multiplications") if rows[0]["multiplications"] else ("layers",)
    figure, panels = new_panels(len(axes))
    for panel, axis in zip(panels, axes, strict=True):
        lines = draw_curves(panel, rows, labels, x=axis)
    add_legend(panels[0], legend_entries(labels.values(), lines, panels))
    set_title(panels[0], title)
    save_figure(figure, bench.folder / "depth")
