"""What the coded studies share: Sionna's 5G LDPC code, and following a block error rate down."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.base import Entry
from unfolded.errors import UnfoldedError
from unfolded.evaluation import probe
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.statistics import rate_interval
from unfolded.evaluation.workbench import Workbench
from unfolded.link.channel import Observation
from unfolded.link.simulation import Link
from unfolded.progress import progress_bar
from unfolded.system import planes_of

TARGET_BLER = 1e-1
MAX_POINTS = 30


class Code:
    """One codeword of so many `symbols` for each user, at that user's order."""

    def __init__(self, link: Link, symbols: int, rate: float, iterations: int) -> None:
        with torch.random.fork_rng(devices=[]):  # Importing Sionna reseeds torch.
            from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

        self.link, self.symbols = link, symbols
        orders = np.broadcast_to(link.order, link.system.users)
        place = {"precision": "single", "device": str(link.device)}
        self.groups = []
        self.message_bits = np.zeros(len(orders))
        for order in np.unique(orders).tolist():
            n = symbols * (width := 2 * planes_of(order))
            try:
                encoder = LDPC5GEncoder(round(rate * n), n, width, **place)
            except ValueError as error:
                raise UnfoldedError(
                    f"5G has no LDPC code of length {n} and rate {rate} ({error}) "
                    "Change study.rate or the size of a frame."
                ) from None
            decoder = LDPC5GDecoder(encoder, num_iter=iterations, **place)
            self.groups.append((np.flatnonzero(orders == order), width, encoder, decoder))
            self.message_bits[orders == order] = encoder.k

    def __str__(self) -> str:
        return "LDPC " + ", ".join(
            f"({encoder.n}, {encoder.k})" for _, _, encoder, _ in self.groups
        )

    def encode(self, rng: torch.Generator) -> tuple[list[Tensor], Tensor]:
        """Random messages, and their symbols [symbols, U]."""
        link, messages = self.link, []
        labels = torch.zeros(
            link.system.users, self.symbols, 2 * link.qam.planes, device=link.device
        )
        for users, width, encoder, _ in self.groups:
            message = (
                torch.randint(2, (len(users), encoder.k), generator=rng).float().to(link.device)
            )
            labels[users, :, :width] = encoder(message).view(len(users), -1, width)
            messages.append(message)
        return messages, link.qam.modulate(labels.transpose(0, 1))

    def failures(self, llr: Tensor, messages: Sequence[Tensor]) -> np.ndarray:
        """Whose codeword decodes wrongly, from LLRs [..., U, 2Q] in the order of the symbols."""
        by_user = llr.flatten(0, -3).transpose(0, 1)
        wrong = np.zeros(len(by_user), bool)
        for (users, width, _, decoder), message in zip(self.groups, messages, strict=True):
            decoded = decoder(by_user[users, :, :width].flatten(1))
            wrong[users] = (decoded != message).any(-1).cpu()
        return wrong


def llrs(name: str, entry: Entry, observation: Observation) -> Tensor:
    if (llr := entry.detector.soft(observation)) is None:
        raise UnfoldedError(f"{name} has no soft output. Take it out of detectors.")
    return llr


def rates(wrong: np.ndarray) -> Row:
    """From the failures [frames, U]. A frame is the independent unit."""
    frames, users = wrong.shape
    low, high = rate_interval(1.0 * wrong.sum(1), np.full(frames, users), frames, worst_rate=1.0)
    counts = {"blocks": wrong.size, "block_errors": int(wrong.sum())}
    return counts | {"bler": float(wrong.mean()), "bler_low": low, "bler_high": high}


def grid(
    bench: Workbench, entries: Mapping[str, Entry], rate: float, step_db: float
) -> list[float]:
    """The user's SNRs, or some that rise from an uncoded BER that no code of this rate can mend."""
    if bench.snr_db:
        return sorted(bench.snr_db)
    detector = next(iter(entries.values())).detector
    first = probe.operating_snr(detector, bench.validation, 0.32 * (1 - rate))
    return [step_db * (math.floor(first / step_db) + i) for i in range(MAX_POINTS)]


def follow(
    bench: Workbench,
    name: str,
    entries: Mapping[str, Entry],
    snrs: Sequence[float],
    measure: Callable[[Mapping[str, Entry], float], list[Row]],
    last_bler: float,
) -> list[Row]:
    """Measure at each SNR. On a grid of ours, a curve ends below `last_bler` or on its floor."""
    curves: dict[str, list[Row]] = {own: [] for own in entries}
    running = dict(entries)
    for snr in progress_bar(name.capitalize(), snrs):
        for row in bench.remember(f"{name}-{snr}", partial(measure, running, snr)):
            curve = curves[row["detector"]]
            curve.append(row | bench.columns(entries[row["detector"]]))
            flat = len(curve) > 4 and 0.9 * curve[-3]["bler"] < row["bler"] < 0.9
            if not bench.snr_db and (row["bler"] <= last_bler or flat):
                running = {own: entry for own, entry in running.items() if own != row["detector"]}
        if not running:
            break
    return [row for curve in curves.values() for row in curve]
