"""BER against depth and against arithmetic, learned beside fixed."""

from dataclasses import dataclass

from matplotlib.ticker import EngFormatter

from unfolded.detectors.theory import multiplications
from unfolded.errors import check_range
from unfolded.evaluation.plots import COLOURS
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, text_table
from unfolded.evaluation.workbench import Workbench, learned_entry
from unfolded.figures import new_figure, save_figure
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
            table, source = bench.table_or_train(depth)
            fixed = bench.fixed_entry(depth)
            for kind, entry, inverses, origin in (
                ("learned", learned_entry(table), len(set(table.rho)), source),
                ("fixed", fixed, 1, "tuned" if "tuned" in fixed.label else "paper"),
            ):
                name, cost = f"{kind}_{depth}", round(multiplications(system, depth, inverses))
                entries[name] = entry
                facts[name] = {"kind": kind, "layers": depth, "multiplications": cost}
                facts[name] |= {"source": origin}
        rows = [row | facts[row["detector"]] for row in bench.measure(entries, [snr_db])]

        figure, panels = new_figure(columns=2)
        for panel, axis in zip(panels, ("layers", "multiplications"), strict=True):
            for colour, (kind, curve) in zip(COLOURS, by(rows, "kind").items(), strict=False):
                x, ber = [row[axis] for row in curve], [r["ber"] or r["ber_high"] for r in curve]
                panel.semilogy(x, ber, "o-", color=colour, label=f"{kind} PS-ADMM", markersize=4)
                low, high = ([row[f"ber_{edge}"] for row in curve] for edge in ("low", "high"))
                panel.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
            panel.set(xlabel=axis, ylabel="BER")
        panels[0].legend(fontsize=8)
        panels[1].set(xlim=0, xlabel="complex multiplications, one inverse per ρ")
        panels[1].xaxis.set_major_formatter(EngFormatter())
        figure.suptitle(f"{bench.title}, {snr_db:g} dB", fontsize=10)
        save_figure(figure, bench.folder / "depth")
        lines = [
            [r["detector"], r["source"], f"{r['multiplications']:.3g}", f"{r['ber']:.2e}"]
            for r in rows
        ]
        return Outcome(rows, text_table([["detector", "source", "multiplications", "BER"], *lines]))
