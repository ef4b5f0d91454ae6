"""The paper's Figs. 2 and 3: BER and iteration count against ρ and α."""

from dataclasses import dataclass
from typing import Any

import matplotlib

from unfolded.detectors.base import LabelledDetector
from unfolded.errors import UnfoldedError
from unfolded.evaluation.monte_carlo import Row, draw_test_batch
from unfolded.evaluation.plots import numbered_style
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, format_ber, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import COLUMN, LEGEND_STYLE, new_figure, save_figure, set_title
from unfolded.models.ps_admm import iteration, paper
from unfolded.models.ps_admm.detector import PSADMM
from unfolded.progress import progress_bar
from unfolded.tables.table import Table

SYMBOLS = {"rho": r"\rho", "alpha": r"\alpha"}


@dataclass
class PenaltiesStudy(Study):
    """Every pair with α < ρ, where α_q = 4^(q-1)·α.

    The BER is that under the paper's stop rule. The iteration count is the mean number that it
    takes to get the residual below the paper's tolerance, capped at `max_iterations`.
    """

    rho: tuple[float, ...] = (40, 60, 90, 120, 160, 200, 300, 500)
    alpha: tuple[float, ...] = (0, 20, 40, 60, 70, 80, 100, 140)
    max_iterations: int = 100

    def check(self, bench: Workbench) -> None:
        bench.check_single_snr()
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        snr_db = bench.single_snr()
        pairs = {f"rho={r:g} alpha={a:g}": (r, a) for r in self.rho for a in self.alpha if a < r}
        if not pairs:
            raise UnfoldedError("No study.alpha is below any study.rho. Add one that is.")
        system = bench.link.system

        def detector(name: str, layers: int) -> PSADMM:
            rho, alpha = pairs[name]
            alphas = [alpha * 4**i for i in range(system.planes)]
            return PSADMM(Table.constant(system, rho, alphas, layers), tolerance=paper.TOLERANCE)

        slow = {name: detector(name, self.max_iterations) for name in pairs}
        entries = {
            name: LabelledDetector(detector(name, paper.ITERATIONS), name, {}) for name in pairs
        }
        rows = bench.measure(entries, [snr_db])
        seen = draw_test_batch(bench.link, bench.budget, 0)[0].observe(snr_db)
        for row in progress_bar("Counting iterations", rows):
            solve, penalties = slow[row["detector"]].prepare(seen.channel)
            _, counts = iteration.run_until(seen.matched, solve, penalties, paper.TOLERANCE)
            row["rho"], row["alpha"] = pairs[row["detector"]]
            row["iterations"] = float(counts.float().mean())
            row["converged"] = float((counts < self.max_iterations).float().mean())
        _plot(rows, f"{bench.title}, {snr_db:g} dB", bench)
        best = sorted(rows, key=lambda row: row["ber"])[:10]
        lines = [[r["detector"], format_ber(r), f"{r['iterations']:.1f}"] for r in best]
        return Outcome(rows, text_table([["best penalties", "BER", "iterations"], *lines]))


def _plot(rows: list[Row], title: str, bench: Workbench) -> None:
    figure, panels = new_figure(2, 2, (COLUMN / 2, 2.1))
    for column, (varied, constant) in enumerate([("rho", "alpha"), ("alpha", "rho")]):
        ber, count = panels[column], panels[2 + column]
        curves = sorted(by(rows, constant).items())
        for i, (value, curve) in enumerate(curves):
            style = numbered_style(i) | {
                "color": matplotlib.colormaps["viridis"](0.8 * i / len(curves))
            }
            label = f"${SYMBOLS[constant]}$={value:g}"
            x = [row[varied] for row in curve]
            ber.plot(x, [row["ber"] or row["ber_high"] for row in curve], **style)
            count.plot(x, [row["iterations"] for row in curve], label=label, **style)
        ber.set(xlabel=f"${SYMBOLS[varied]}$", yscale="log")
        count.set(xlabel=f"${SYMBOLS[varied]}$")
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.42, -0.25), "frameon": False}
        count.legend(ncols=2, **below, **LEGEND_STYLE | {"handlelength": 1.2})
    panels[0].set_ylabel("BER")
    panels[2].set_ylabel("mean iterations")
    set_title(figure, title)
    save_figure(figure, bench.folder / "penalties")
