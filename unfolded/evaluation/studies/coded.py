"""Block error rate behind Sionna's 5G LDPC code."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from unfolded.detectors.base import Entry
from unfolded.errors import check_range, require_sionna
from unfolded.evaluation import coding
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import report
from unfolded.evaluation.workbench import Workbench, labels_of
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream

STEP_DB, LAST_BLER = 0.5, 1e-2


@dataclass
class Coded(Study):
    """In a frame, each user sends one codeword over `channels` matrices of `vectors` symbols each.

    Without a given or shipped table, one is trained. Without given SNRs, each curve is followed
    until its block error rate is below 1e-2.
    """

    sizes = {"antennas": 64, "users": 32}
    rate: float = 0.75
    channels: int = 16
    vectors: int = 12
    frames: int = 24
    decoder_iterations: int = 20

    def __post_init__(self) -> None:
        require_sionna()
        check_range("study.rate", self.rate, 0.2, 0.94)
        for name in ("channels", "vectors", "frames", "decoder_iterations"):
            check_range(f"study.{name}", getattr(self, name), 1, 1e6)

    def run(self, bench: Workbench) -> Outcome:
        code = coding.Code(
            bench.link, self.channels * self.vectors, self.rate, self.decoder_iterations
        )
        entries = bench.entries(soft=True, train=True)
        snrs = coding.grid(bench, entries, self.rate, STEP_DB)
        measure = partial(self._point, bench.link, code)
        rows = coding.follow(bench, "coded", entries, snrs, measure, LAST_BLER)
        title, labels = f"{bench.title}, {code}", labels_of(entries)
        plot_curves(rows, labels, title, bench.folder / "coded", "bler")
        return Outcome(rows, f"{title}\n{report(rows, labels, coding.TARGET_BLER, 'bler')}")

    @torch.no_grad()
    def _point(
        self, link: Link, code: coding.Code, entries: Mapping[str, Entry], snr_db: float
    ) -> list[Row]:
        wrong: dict[str, list[np.ndarray]] = {name: [] for name in entries}
        for frame in range(self.frames):
            rng = link.rng(Stream.TEST, "frame", frame)
            messages, symbols = code.encode(rng)
            x = symbols.unflatten(0, (self.channels, self.vectors))
            seen = link.send(link.sample(Stream.TEST, self.channels, rng), x, rng).observe(snr_db)
            for name, entry in entries.items():
                wrong[name].append(code.failures(coding.llrs(name, entry, seen), messages))
        return [
            {"detector": name, "snr_db": snr_db, **coding.rates(np.stack(frames))}
            for name, frames in wrong.items()
        ]
