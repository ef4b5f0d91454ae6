"""The receiver with rounds beside Sionna's LMMSE, by the transport blocks that real links lose."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unfolded.errors import UnfoldedError, check_choice, check_range, counted, require_sionna
from unfolded.estimation.pusch import LINKS, PLACE, Pusch
from unfolded.estimation.tuning import MAX_ROUNDS
from unfolded.evaluation.lineup import LearnedCurve
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import (
    COLUMN,
    FONT_SIZE,
    LEGEND_STYLE,
    PAGE,
    new_figure,
    save_figure,
    set_title,
)
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model
from unfolded.progress import progress_bar
from unfolded.tables.shipped import pretrained

ABOVE_DB, HIGHEST_DB = (-4, 0, 10), 80  # Each link runs so far above its own SNR, and at the last.
MARGIN = 0.05  # To be worse is to lose this share of the blocks more than the better baseline.
RECEIVERS = {"lmmse": ("LMMSE", "X"), "no_rounds": ("no rounds", "s"), "rounds": ("rounds", "o")}
COLOURS = "#777777", "#E69F00", "#E7001E"


@dataclass
class SlotStress(Study):
    """On each of the `links`, or on all, about so many transport `blocks` at each SNR."""

    sizes = {"antennas": 8, "users": 4}
    default_model, uses_channel = "adaptive", False
    links: tuple[str, ...] = ()
    blocks: int = 64
    rounds: int = 2

    def __post_init__(self) -> None:
        require_sionna()
        self.links = (self.links,) if isinstance(self.links, str) else self.links
        for name in self.links:
            check_choice("study.links", name, LINKS)
        check_range("study.blocks", self.blocks, 1, 1e5)
        check_range("study.rounds", self.rounds, 1, MAX_ROUNDS)

    def detectors(self, link: Link, model: Model) -> list[str]:
        return ["learned_p8"]

    def check(self, bench: Workbench) -> None:
        curves = list(bench.lineup.curves.values())
        if len(curves) != 1 or not curves[0] or not curves[0].model.mixed_orders:
            raise UnfoldedError(
                "study=slot_stress runs one table that serves any system. Use model=adaptive, and "
                "one name such as detectors=learned_p8."
            )
        if bench.link.impairments:
            raise UnfoldedError(
                "study=slot_stress has its own impairments. Use study=slot for yours."
            )

    def run(self, bench: Workbench) -> Outcome:
        rows: list[Row] = []
        for name in progress_bar("Links", self.links or list(LINKS)):
            rows += bench.journal.remember(name, partial(self._measure, bench, name))
        _plot(rows, bench)
        return Outcome(rows, self._report(rows))

    @torch.no_grad()
    def _measure(self, bench: Workbench, name: str) -> list[Row]:
        link, (curve,) = LINKS[name], bench.lineup.curves.values()
        assert curve is not None
        receivers = self._receivers(link, curve, bench.layers)
        snrs = bench.snr_db or [*(link.snr_db + above for above in ABOVE_DB), HIGHEST_DB]
        lost, blocks = np.zeros((len(snrs), len(receivers))), 0
        for number, slots in enumerate(torch.arange(math.ceil(self.blocks / link.users)).split(16)):
            sent = link.draw(len(slots), bench.link.rng(Stream.TEST, name, number))
            blocks += len(slots) * link.users
            for lost_at_snr, snr_db in zip(lost, snrs, strict=True):
                y, n0 = link.receive(sent, snr_db)
                failed = [(receive(y, n0) != sent.bits).any(-1) for receive in receivers]
                lost_at_snr += [int(of_receiver.sum()) for of_receiver in failed]
        return [
            {"link": name, "snr_db": snr_db, "blocks": blocks}
            | dict(zip(RECEIVERS, shares, strict=True))
            | {"worse": shares[2] > min(shares[:2]) + MARGIN}
            for snr_db, shares in zip(snrs, (lost / blocks).tolist(), strict=True)
        ]

    def _receivers(self, link: Pusch, curve: LearnedCurve, layers: int) -> list[Any]:
        """Sionna's `PUSCHReceiver` for each of `RECEIVERS`."""
        from unfolded.sionna import OFDMDetector  # It imports Sionna without reseeding.

        depth = layers if curve.name.depth is None else curve.name.depth
        sizes = link.antennas, link.users * link.layers
        table = curve.table or pretrained(*sizes, layers=depth, model=curve.model.name)
        detector = curve.model.detector(replace(table, qam=None), 2**link.bits_per_symbol)
        arguments = detector, "bit", *link.grid, link.bits_per_symbol
        ours = partial(OFDMDetector, *arguments, bundle=link.bundle, **PLACE)
        return [link.receiver(block) for block in (None, ours(), ours(rounds=self.rounds))]

    def _report(self, rows: list[Row]) -> str:
        lines = [["link", "SNR", "LMMSE", "no rounds", counted(self.rounds, "round"), ""]]
        for row in rows:
            shares = (f"{row[name]:.2f}" for name in RECEIVERS)
            lines.append([row["link"], f"{row['snr_db']:g}", *shares, "WORSE" * row["worse"]])
        worse = sum(row["worse"] for row in rows)
        return (
            f"The share of transport blocks lost, at one user's SNR in dB\n{text_table(lines)}\n\n"
            f"At {worse} of {len(rows)} points, the rounds lose over {MARGIN} more of the blocks "
            "than the better\nof LMMSE and the detector without rounds."
        )


def _plot(rows: list[Row], bench: Workbench) -> None:
    links = by(rows, "link")
    columns = min(len(links), 4)
    size = min(COLUMN, PAGE / columns), 1.2 + 1.2 / math.ceil(len(links) / columns)
    figure, panels = new_figure(math.ceil(len(links) / columns), columns, size)
    for panel, (name, of_link) in zip(panels, links.items(), strict=False):
        snrs = [f"{row['snr_db']:g}" for row in of_link]
        for (column, (label, marker)), colour in zip(RECEIVERS.items(), COLOURS, strict=True):
            style: Any = {"marker": marker, "color": colour, "markersize": 4, "linewidth": 1}
            panel.plot(snrs, [row[column] for row in of_link], label=label, **style)
        panel.set_ylim(-0.05, 1.05)
        set_title(panel, name)
    for panel in panels[len(links) :]:
        panel.set_visible(False)
    figure.supxlabel("one user's SNR (dB)", fontsize=FONT_SIZE)
    figure.supylabel("share of transport blocks lost", fontsize=FONT_SIZE)
    above: Any = {"loc": "outside upper center", "ncols": min(columns, 3), "frameon": False}
    figure.legend(*panels[0].get_legend_handles_labels(), **above, **LEGEND_STYLE)
    save_figure(figure, bench.folder / "slot_stress")
