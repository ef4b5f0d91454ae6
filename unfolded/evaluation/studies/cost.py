"""The SNR that each detector needs, against its multiplications and its time."""

import math
import textwrap
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.errors import check_range, counted
from unfolded.evaluation import multiplications, results
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.monte_carlo import BATCH_MATRIX_ENTRIES, Row
from unfolded.evaluation.plots import draw_curves, legend_entries
from unfolded.evaluation.results import MULTIPLICATIONS, REQUIRED, SOFT, TIME, VECTORS
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import Needed, Target, by, report, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import add_legend, new_panels, save_figure, set_title
from unfolded.kernel import native
from unfolded.link.channel import Channel, Observation
from unfolded.link.streams import Stream
from unfolded.models.table_detector import TableDetector
from unfolded.progress import WIDTH, progress_bar

TIMED_SYMBOLS = 2**15  # In one call, so that Python's overhead is small beside the work.
DRAWN_CHANNELS, FEWEST_CALLS = 32, 3


@dataclass
class Cost(Study):
    """Both costs are for each vector, with the demapper, where so many `vectors` share a channel.

    A baseline that is tuned for each SNR is counted and timed as it runs closest to the target.
    Each detector is timed for so many `seconds`, and its fastest call counts.
    """

    vectors: int = 1
    seconds: float = 0.5

    def __post_init__(self) -> None:
        check_range("study.vectors", self.vectors, 1, 4096)
        check_range("study.seconds", self.seconds, 0, 600)

    def check(self, bench: Workbench) -> None:
        bench.check()
        bench.check_shipped()

    def run(self, bench: Workbench) -> Outcome:
        entries, target = bench.entries(soft=True), bench.target
        rows, labels = bench.measure(entries, gains=True), labels_of(entries)
        costs = {
            name: self._costs(entries[name], _closest_snr(curve, target), bench)
            for name, curve in progress_bar("Timing", by(rows, "detector").items(), leave=False)
        }
        rows = [self.with_conditions(row, bench.link) | costs[row["detector"]] for row in rows]
        summary = results.summarized(rows, target)
        title = f"{bench.title}, {counted(self.vectors, 'vector')} per channel"
        _plot(summary, labels, title, bench)
        needed = report(rows, labels, target.value, target.rate)
        return Outcome(rows, "\n\n".join([title, needed, _report(costs, bench)]), summary)

    def _costs(self, entry: LabelledDetector, snr_db: float, bench: Workbench) -> Row:
        detector, link = entry.at(snr_db).detector, bench.link
        seen = _timed_input(bench, self.vectors, snr_db)
        seconds, has_llrs = _timed(detector, seen, self.seconds)
        count = multiplications.count(detector, link.system, self.vectors, snr_db)
        note = ""
        if multiplications.is_stated(detector):
            note = (
                "as its class states it"
                if count
                else "its class counts only one vector per channel"
            )
        elif count is None:
            note = "no count is known for its code"
        return {
            VECTORS: self.vectors,
            MULTIPLICATIONS: None if count is None else round(count),
            TIME: float(f"{1e6 * seconds / (len(seen.r) * self.vectors):.4g}"),
            SOFT: "LLRs" if has_llrs else "decisions",
            "count_note": note,
        }


def _closest_snr(curve: Sequence[Row], target: Target) -> float:
    """The measured SNR that is closest to the one needed, or to its bound."""
    value, low, high = Needed.of(curve, target.value, target.rate)
    ends = (end for end in (value, high, low) if end is not None and math.isfinite(end))
    needed = next(ends, curve[0]["snr_db"])
    return min((row["snr_db"] for row in curve), key=lambda snr_db: abs(snr_db - needed))


def _timed_input(bench: Workbench, vectors: int, snr_db: float) -> Observation:
    """The vectors for one call. Some kinds of channel are slow to draw, so a few are repeated."""
    link, system = bench.link, bench.link.system
    most = min(
        TIMED_SYMBOLS // (vectors * system.users),
        BATCH_MATRIX_ENTRIES // (system.antennas * system.users),
        bench.budget.max_bits // (vectors * system.bits_per_vector),
    )
    count, rng = max(int(most), 1), link.rng(Stream.TEST, "cost")
    drawn = link.sample(Stream.TEST, min(count, DRAWN_CHANNELS), rng)
    batch, index = link.send(drawn, vectors, rng), torch.arange(count) % len(drawn)
    seen = batch.observe(snr_db)
    return Observation(seen.channel[index], seen.r[index], seen.n0[index], batch.x[index])


@torch.no_grad()
def _timed(detector: Detector, seen: Observation, seconds: float) -> tuple[float, bool]:
    """The seconds of the fastest call, and whether the detector gives LLRs."""

    r, h, n0 = seen.r.mT, seen.channel.h, seen.n0[:, 0, 0]

    def call() -> tuple[float, bool]:
        # A channel keeps its factorisations, so each call gets a new one.
        fresh = Observation(Channel(h), seen.r, seen.n0, seen.sent)
        llrs: Any
        start = time.perf_counter()
        if isinstance(detector, TableDetector) and detector.model.has_soft_output:
            llrs = detector.llr(r, h, n0)  # As a user calls it, so the kernel does the factorising.
        else:
            llrs = detector.soft(fresh)
        output = detector.qam.slice(detector.estimate(fresh)) if llrs is None else llrs
        output[0, 0, 0].sum().item()  # This waits for a GPU.
        return time.perf_counter() - start, llrs is not None

    calls: list[tuple[float, bool]] = []
    end = time.perf_counter() + seconds
    while len(calls) < FEWEST_CALLS or time.perf_counter() < end:
        calls.append(call())
    return min(calls)


def _report(costs: Mapping[str, Row], bench: Workbench) -> str:
    lines = [["detector", "gives", "multiplications", "microseconds"]]
    for name, cost in costs.items():
        count = "" if cost[MULTIPLICATIONS] is None else f"{cost[MULTIPLICATIONS]:,}"
        lines.append([name, cost[SOFT], count, f"{cost[TIME]:g}"])
    notes = [f"{name}: {cost['count_note']}." for name, cost in costs.items() if cost["count_note"]]
    device = bench.validation[0].x.device
    timing = f"The times are those of this package's code on {device}"
    if device.type == "cpu":
        timing += f", with {counted(torch.get_num_threads(), 'thread')}"
        timing += (
            ". The C kernel runs kbest, mmse_pic, and our PS-ADMM and adaptive models in floating "
            "point. The others run in torch, which is slower for the same work"
        ) * (native.instruction_set() != "torch")
    heading = "The cost of one vector, in complex multiplications and in time:"
    return "\n".join([heading, text_table(lines), "", *notes, textwrap.fill(f"{timing}.", WIDTH)])


def _plot(summary: Sequence[Row], labels: Mapping[str, str], title: str, bench: Workbench) -> None:
    """A detector without a count is a level line in that panel."""
    is_counted = any(row[MULTIPLICATIONS] for row in summary)
    axes = (MULTIPLICATIONS, TIME) if is_counted else (TIME,)
    figure, panels = new_panels(len(axes))
    for panel, axis in zip(panels, axes, strict=True):
        lines = draw_curves(panel, summary, labels, REQUIRED, axis)
        panel.set_ylabel(f"SNR for {bench.target} (dB)")
    unknown = {row["detector"] for row in summary if row[REQUIRED] is None}
    names = (label + " (SNR not found)" * (name in unknown) for name, label in labels.items())
    add_legend(panels[0], legend_entries(names, lines, panels))
    set_title(panels[0], title)
    save_figure(figure, bench.folder / "cost")
