"""Block error rate and throughput in a 5G slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.base import Entry
from unfolded.errors import check_choice, check_range, require_sionna
from unfolded.evaluation import coding
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import COLOURS, MARKERS, draw_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, report
from unfolded.evaluation.workbench import Workbench, labels_of
from unfolded.figures import literal, new_figure, save_figure
from unfolded.link import ofdm
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model

STEP_DB, LAST_BLER = 1.0, 0.08
# With estimated channels the curves come later, and are flat enough for twice the step.
ESTIMATION_LOSS_DB = 4


@dataclass
class Slot(Study):
    """In each of so many `frames`, every user sends one codeword over a slot of a new drop.

    The receiver's channel is "perfect", or "estimated" from the pilots.
    """

    sizes = {"antennas": 64, "users": 16}
    mixed_orders = True
    rate: float = 0.75
    csi: tuple[str, ...] = ("perfect", "estimated")
    subcarriers: int = 48
    subcarrier_spacing: float = 30e3
    delay_spread: float = 300e-9
    frames: int = 24
    decoder_iterations: int = 20

    def __post_init__(self) -> None:
        require_sionna()
        check_range("study.rate", self.rate, 0.2, 0.94)
        check_range("study.subcarrier_spacing", self.subcarrier_spacing, 1e3, 1e6)
        check_range("study.delay_spread", self.delay_spread, 0, 1e-4)
        for name in ("subcarriers", "frames", "decoder_iterations"):
            check_range(f"study.{name}", getattr(self, name), 1, 1e4)
        for knowledge in self.csi or [None]:
            check_choice("study.csi", knowledge, ("perfect", "estimated"))

    def detectors(self, link: Link, model: Model) -> list[str]:
        if link.orders:  # Neither PS-ADMM nor Sionna's detectors take mixed orders.
            return ["adaptive", "adaptive_x4", "mmse", "ep"]
        models = dict.fromkeys(["adaptive", "adaptive_x4", model.name, "ps_admm"])
        models = {name: None for name in models if link.system.qam < 1024 or name != "ps_admm"}
        return [*models, "sionna_lmmse", "sionna_ep", "sionna_kbest"]

    def check(self, bench: Workbench) -> None:
        ofdm.Slot(bench.link, self.subcarriers, self.subcarrier_spacing, self.delay_spread)
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        link = bench.link
        slot = ofdm.Slot(link, self.subcarriers, self.subcarrier_spacing, self.delay_spread)
        code = coding.Code(link, slot.data_symbols, self.rate, self.decoder_iterations)
        entries = bench.entries(soft=True, train=True)

        @cache
        def frame(number: int) -> tuple[list[Tensor], ofdm.Transmission]:
            rng = link.rng(Stream.TEST, "slot", number)
            messages, symbols = code.encode(rng)
            return messages, slot.send(symbols, rng)

        @torch.no_grad()
        def point(csi: str, running: Mapping[str, Entry], snr_db: float) -> list[Row]:
            wrong: dict[str, list[np.ndarray]] = {name: [] for name in running}
            for messages, sent in map(frame, range(self.frames)):
                seen = slot.observe(sent, snr_db, csi == "estimated")
                for name, entry in running.items():
                    llr = coding.llrs(name, entry, seen).transpose(0, 1)
                    wrong[name].append(code.failures(llr, messages))
            return [
                {"detector": name, "csi": csi, "snr_db": snr_db, **self._rates(frames, code)}
                for name, frames in wrong.items()
            ]

        snrs = coding.grid(bench, entries, self.rate, STEP_DB)
        rows = []
        for csi in dict.fromkeys(self.csi):
            late = csi == "estimated" and not bench.snr_db
            own = [snr + ESTIMATION_LOSS_DB for snr in snrs[::2]] if late else snrs
            rows += coding.follow(bench, csi, entries, own, partial(point, csi), LAST_BLER)
        title, labels = f"{bench.title}, {code}", labels_of(entries)
        _plot(rows, labels, title, bench)
        reports = [
            f"With {csi} channels:\n{report(own, labels, coding.TARGET_BLER, 'bler')}"
            for csi, own in by(rows, "csi").items()
        ]
        return Outcome(rows, "\n\n".join([title, *reports]))

    def _rates(self, frames: Sequence[np.ndarray], code: coding.Code) -> Row:
        """The throughput is in delivered bits per resource element, pilots included."""
        wrong = np.stack(frames)
        delivered = float((~wrong * code.message_bits).sum(1).mean())
        return coding.rates(wrong) | {"throughput": delivered / (ofdm.SYMBOLS * self.subcarriers)}


def _plot(rows: list[Row], labels: Mapping[str, str], title: str, bench: Workbench) -> None:
    cases = by(rows, "csi")
    figure, panels = new_figure(len(cases), 2, (4.4, 3.3 + 0.6 / len(cases)))
    for (csi, own), (errors, throughput) in zip(cases.items(), panels.reshape(-1, 2), strict=True):
        draw_curves(errors, own, labels, "bler")
        for i, name in enumerate(labels):
            points = [(row["snr_db"], row["throughput"]) for row in own if row["detector"] == name]
            style = {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}
            throughput.plot(*zip(*points, strict=True), markersize=3.5, linewidth=1.2, **style)
        throughput.set(xlabel="SNR (dB)", ylabel="bits per resource element")
        for panel in (errors, throughput):
            panel.set_title(f"{csi} channels", fontsize=9)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    figure.suptitle(literal(title, 95), fontsize=10)
    save_figure(figure, bench.folder / "slot")
