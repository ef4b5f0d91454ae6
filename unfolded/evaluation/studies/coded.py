"""Block error rate behind Sionna's 5G LDPC code."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from unfolded.detectors import probe
from unfolded.errors import UnfoldedError, check_range, require_sionna
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.statistics import rate_interval
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import report
from unfolded.evaluation.workbench import Entry, Workbench, labels_of, learned_entry
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream

TARGET_BLER, LAST_BLER = 1e-1, 1e-2
STEP_DB, MAX_POINTS = 0.5, 30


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
        encoder, decoder = self._code(bench.link)
        entries = {
            name: learned_entry(bench.table_or_train(bench.layers)[0])
            if name == "learned"
            else bench.entry(name)
            for name in bench.names
        }
        snrs = sorted(bench.snr_db) if bench.snr_db else self._grid(bench, entries)
        rows: list[Row] = []
        running = dict(entries)
        for snr in tqdm(snrs, desc="Coded link", unit="point"):
            measure = partial(self._point, bench.link, encoder, decoder, running, snr)
            point = bench.remember(f"coded-{snr}", measure)
            rows += point
            if not bench.snr_db:
                unfinished = (row["detector"] for row in point if row["bler"] > LAST_BLER)
                running = {name: entries[name] for name in unfinished}
            if not running:
                break
        rows.sort(key=lambda row: list(entries).index(row["detector"]))
        title = f"{bench.title}, LDPC ({encoder.n}, {encoder.k})"
        plot_curves(rows, labels_of(entries), title, bench.folder / "coded", "bler")
        return Outcome(rows, f"{title}\n{report(rows, labels_of(entries), TARGET_BLER, 'bler')}")

    def _code(self, link: Link) -> tuple[Any, Any]:
        from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

        label_bits, device = 2 * link.qam.planes, str(link.device)
        n = self.channels * self.vectors * label_bits
        try:
            encoder = LDPC5GEncoder(round(self.rate * n), n, label_bits, device=device)
        except ValueError as error:
            raise UnfoldedError(
                f"5G has no LDPC code of length {n} and rate {self.rate} ({error}) "
                "Change study.rate, study.channels or study.vectors."
            ) from None
        return encoder, LDPC5GDecoder(encoder, num_iter=self.decoder_iterations, device=device)

    def _grid(self, bench: Workbench, entries: Mapping[str, Entry]) -> list[float]:
        """From an uncoded BER that no code of this rate can mend."""
        detector = next(iter(entries.values())).detector
        first = probe.operating_snr(detector, bench.validation, 0.32 * (1 - self.rate))
        return [STEP_DB * (math.floor(first / STEP_DB) + i) for i in range(MAX_POINTS)]

    @torch.no_grad()
    def _point(
        self, link: Link, encoder: Any, decoder: Any, entries: Mapping[str, Entry], snr_db: float
    ) -> list[Row]:
        users = link.system.users
        errors = {name: np.zeros(self.frames) for name in entries}
        for frame in range(self.frames):
            rng = link.rng(Stream.TEST, "frame", frame)
            message = torch.randint(2, (users, encoder.k), generator=rng).float().to(link.device)
            labels = encoder(message).view(users, self.channels, self.vectors, -1)
            x = link.qam.modulate(labels).permute(1, 2, 0).contiguous()
            seen = link.send(link.sample(Stream.TEST, self.channels, rng), x, rng).observe(snr_db)
            for name, entry in entries.items():
                if (llr := entry.detector.soft(seen)) is None:
                    raise UnfoldedError(f"{name} has no soft output. Take it out of detectors.")
                decoded = decoder(llr.permute(2, 0, 1, 3).reshape(users, -1))
                errors[name][frame] = int((decoded != message).any(-1).sum())
        return [
            {"detector": name, "snr_db": snr_db, **_rates(counts, users)}
            for name, counts in errors.items()
        ]


def _rates(errors: np.ndarray, users: int) -> Row:
    """From the block errors of each frame, which is the independent unit."""
    frames, total = len(errors), int(errors.sum())
    low, high = rate_interval(errors, np.full(frames, users), frames, worst_rate=1.0)
    blocks = frames * users
    counts = {"blocks": blocks, "block_errors": total}
    return counts | {"bler": total / blocks, "bler_low": low, "bler_high": high}
