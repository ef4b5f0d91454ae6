"""The paper's Fig. 1: BER against SNR on its twelve systems."""

from dataclasses import dataclass, replace

from matplotlib.artist import Artist

from unfolded.evaluation import conditions
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import draw_curves, legend_entries
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import report
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import COLUMN, PAGE, add_legend, new_figure, save_figure, set_title
from unfolded.link.simulation import Link
from unfolded.progress import progress_bar
from unfolded.system import System

WIDEST_DB = 24  # Linear detectors need far more on square systems, and would crowd out the rest.


@dataclass
class PaperBer(Study):
    """A panel for each of `qams` and `users`, with the shipped tables."""

    users: tuple[int, ...] = (16, 32, 64, 128)
    qams: tuple[int, ...] = (4, 16, 64)

    def with_conditions(self, row: Row, link: Link) -> Row:
        return row  # It has those of its own system.

    def run(self, bench: Workbench) -> Outcome:
        antennas = bench.link.system.antennas
        systems = [System(antennas, users, qam) for qam in self.qams for users in self.users]
        size = (min(COLUMN, PAGE / len(self.users)), 2.0)
        figure, panels = new_figure(len(self.qams), len(self.users), size)
        rows, reports, target = [], [], bench.target
        keys: dict[str, Artist] = {}
        for system, panel in zip(progress_bar("Systems", systems), panels, strict=True):
            one = replace(bench, link=replace(bench.link, system=system), given=())
            entries = one.entries()
            measured, labels = one.measure(entries, gains=True), labels_of(entries)
            lines = draw_curves(panel, measured, labels)
            keys = keys or legend_entries(labels.values(), lines, [])
            is_usual = conditions.channel_text(one.link) == conditions.DEFAULT_CHANNEL
            set_title(panel, str(system) if is_usual else one.title)
            left, right = panel.get_xlim()
            panel.set(xlim=(left, min(right, left + WIDEST_DB)), ylim=(1e-5, 0.6))
            rows += [conditions.with_conditions(row, one.link) for row in measured]
            reports.append(f"{system}\n{report(measured, labels, target.value, target.rate)}")
        add_legend(panels[0], keys | legend_entries([], [], panels))
        save_figure(figure, bench.folder / "paper_ber")
        return Outcome(rows, "\n\n".join(reports))
