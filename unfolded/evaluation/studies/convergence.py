"""The paper's Fig. 4, the residual by iteration, and its footnote on starting values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_range
from unfolded.evaluation.monte_carlo import Row, draw_test_batch
from unfolded.evaluation.plots import numbered_style
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import COLUMN, FONT_SIZE, LEGEND_STYLE, new_figure, save_figure, set_title
from unfolded.link.channel import Observation
from unfolded.link.streams import Stream
from unfolded.models.ps_admm import iteration, paper
from unfolded.models.ps_admm.detector import PSADMM
from unfolded.progress import progress_bar
from unfolded.tables.table import Table

STARTS = {"zeros": 0j, "ones": 1 + 1j, "minus ones": -1 - 1j, "random": None}


@dataclass
class Convergence(Study):
    """Each pair of `rho` and `alpha` from zero, and the first pair from every start.

    α_q is 4^(q-1)·α. The residual is the median over the vectors of so many `batches`.
    """

    rho: tuple[float, ...] = (120, 120, 120, 200, 500, 800)
    alpha: tuple[float, ...] = (80, 40, 110, 80, 80, 80)
    iterations: int = 60
    batches: int = 8

    def __post_init__(self) -> None:
        check_range("study.batches", self.batches, 1, 256)
        if not self.rho or len(self.rho) != len(self.alpha):
            raise UnfoldedError("study.rho and study.alpha form pairs. Give as many of each.")

    def check(self, bench: Workbench) -> None:
        bench.check_single_snr()
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        snr_db, link = bench.single_snr(), bench.link
        pairs = list(zip(self.rho, self.alpha, strict=True))
        runs = [(*pair, "zeros") for pair in pairs] + [(*pairs[0], s) for s in list(STARTS)[1:]]
        seen = [
            draw_test_batch(link, bench.budget, i)[0].observe(snr_db) for i in range(self.batches)
        ]
        rng = link.rng(Stream.TEST, "starts")
        rows = []
        for rho, alpha, start in progress_bar("Convergence", runs):
            alphas = [alpha * 4**i for i in range(link.system.planes)]
            detector = PSADMM(Table.constant(link.system, rho, alphas, self.iterations))
            traces = torch.cat([_trace(detector, one, start, rng) for one in seen], dim=-1)
            for k, (residuals, errors) in enumerate(traces, start=1):
                row = {"rho": rho, "alpha": alpha, "start": start, "iteration": k}
                row |= {"snr_db": snr_db, **link.sizes}
                row["residual"] = float(residuals.median())
                row["converged"] = float((residuals < paper.TOLERANCE).float().mean())
                row["ber"] = float(errors.mean()) / link.system.bits_per_vector
                rows.append(row)
        _plot(rows, f"{bench.title}, {snr_db:g} dB", bench)
        shown = min(paper.ITERATIONS, self.iterations)
        columns = ["rho", "alpha", "start", "iteration", "residual", "converged", "ber"]
        lines = [[_text(row[c]) for c in columns] for row in rows if row["iteration"] == shown]
        return Outcome(rows, text_table([columns, *lines]))


def _trace(detector: PSADMM, seen: Observation, start: str, rng: torch.Generator) -> Tensor:
    """The residual and the bit errors of each vector: [iterations, 2, C·T]."""
    assert seen.sent is not None
    like = seen.matched

    def initial() -> Tensor:
        if (value := STARTS[start]) is not None:
            return torch.full_like(like, value)
        return torch.view_as_complex(2 * torch.rand(*like.shape, 2, generator=rng) - 1).to(like)

    planes = tuple(initial() for _ in range(detector.qam.planes))
    state = iteration.State(planes, initial(), initial())
    trace = []
    for before, after in iteration.iterate(like, *detector.prepare(seen.channel), state):
        errors = detector.qam.bit_errors(after.x0, seen.sent).sum(-1)
        trace.append(torch.stack([iteration.residual(before, after), errors]).flatten(1))
    return torch.stack(trace)


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.3g}"


def _plot(rows: list[Row], title: str, bench: Workbench) -> None:
    figure, (penalties, starts, ber) = new_figure(3, size=(COLUMN, 1.9))
    named = [row | {"pair": rf"$\rho={row['rho']:g},\ \alpha={row['alpha']:g}$"} for row in rows]
    first = [row for row in named if row["pair"] == named[0]["pair"]]
    for panel, curves, column, heading in (
        (penalties, by(by(named, "start")["zeros"], "pair"), "residual", "From zero"),
        (starts, by(first, "start"), "residual", named[0]["pair"]),
        (ber, by(first, "start"), "ber", named[0]["pair"]),
    ):
        for i, (label, curve) in enumerate(curves.items()):
            values = [row[column] or float("nan") for row in curve]
            style = numbered_style(i) | {"markevery": (0.03 * i, 0.2)}
            panel.plot([row["iteration"] for row in curve], values, label=label, **style)
        name = "BER" if column == "ber" else "median residual"
        panel.set(xlabel="iteration", ylabel=name, yscale="log")
        panel.set_title(heading, fontsize=FONT_SIZE)
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, **LEGEND_STYLE)
    for panel in (penalties, starts):
        panel.axhline(paper.TOLERANCE, color="black", linestyle=":", linewidth=0.8)
    set_title(figure, title)
    save_figure(figure, bench.folder / "convergence")
