"""BER against depth and against arithmetic, learned beside fixed."""

from dataclasses import dataclass, replace

from matplotlib.ticker import EngFormatter

from unfolded.errors import check_range
from unfolded.evaluation.plots import style_of
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, format_ber, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import literal, new_figure, save_figure
from unfolded.models.table_detector import TableDetector
from unfolded.system import MAX_LAYERS


@dataclass
class Depth(Study):
    """Uses a given or shipped table where one has the depth, and trains the others."""

    layers: tuple[int, ...] = (3, 5, 7, 10, 15, 30)

    def __post_init__(self) -> None:
        for depth in self.layers or [0]:
            check_range("study.layers", depth, 1, MAX_LAYERS)

    def run(self, bench: Workbench) -> Outcome:
        snr_db, system = bench.single_snr(), bench.link.system
        entries, facts = {}, {}
        for depth in sorted(self.layers):
            table, source = bench.tables.found_or_trained(bench.model, depth)
            kinds = {"learned": (bench.learned(table), source)}
            if "fixed_same_depth" in bench.model.fixed_forms:
                fixed = replace(bench, layers=depth).entry("fixed_same_depth")
                kinds["fixed"] = fixed, "tuned" if "tuned" in fixed.label else "paper"
            for kind, (entry, origin) in kinds.items():
                assert isinstance(entry.detector, TableDetector)
                cost = bench.model.multiplications(entry.detector.table, system)
                entries[f"{kind}_{depth}"] = entry
                facts[f"{kind}_{depth}"] = {
                    "kind": kind,
                    "layers": depth,
                    "multiplications": cost and round(cost),
                    "source": origin,
                }
        rows = [row | facts[row["detector"]] for row in bench.measure(entries, [snr_db])]

        axes = ("layers", "multiplications") if rows[0]["multiplications"] else ("layers",)
        figure, panels = new_figure(columns=len(axes))
        for panel, axis in zip(panels, axes, strict=True):
            for kind, curve in by(rows, "kind").items():
                x, ber = [row[axis] for row in curve], [r["ber"] or r["ber_high"] for r in curve]
                style = style_of(kind)
                panel.semilogy(x, ber, label=f"{kind} {bench.model.label}", **style)
                low, high = ([row[f"ber_{edge}"] for row in curve] for edge in ("low", "high"))
                panel.vlines(x, low, high, color=style["color"], alpha=0.5, linewidth=0.7)
            panel.set(xlabel=axis, ylabel="BER")
        panels[0].legend(fontsize=8)
        for panel in panels[1:]:
            panel.set(xlim=0, xlabel="complex multiplications on a new channel")
            panel.xaxis.set_major_formatter(EngFormatter())
        figure.suptitle(literal(f"{bench.title}, {snr_db:g} dB"), fontsize=10)
        save_figure(figure, bench.folder / "depth")
        lines = [
            [r["detector"], r["source"], str(r["multiplications"] or ""), format_ber(r)]
            for r in rows
        ]
        return Outcome(rows, text_table([["detector", "source", "multiplications", "BER"], *lines]))
