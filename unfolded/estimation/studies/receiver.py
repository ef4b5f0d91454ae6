"""Runs a detector on a slot: a learned table through its Sionna block, and any other by element."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.estimation.estimator import Estimate, Received
from unfolded.estimation.ofdm import DATA_SYMBOLS, PILOT_SYMBOLS, SYMBOLS, Reception, Slot
from unfolded.estimation.rounds import Pilots, detect_in_rounds
from unfolded.estimation.tuning import tunings_of
from unfolded.evaluation.block_errors import Receiver, soft_output
from unfolded.evaluation.coding import Detect
from unfolded.link.channel import Channel, Observation
from unfolded.link.devices import indexed
from unfolded.models.table_detector import TableDetector


@dataclass(frozen=True)
class EstimatingReceiver(Receiver):
    """It estimates the channel again in so many `rounds`, or gets the `interpolated` estimate."""

    rounds: int = 0
    interpolated: bool = False


class SlotReceiver:
    """Runs detectors on a slot.

    LLRs and priors are [data symbols, U, 2Q], subcarrier by subcarrier in each OFDM symbol.

    Args:
        slot: The slot.
        share: How many symbols and subcarriers share a factorisation, or empty.
    """

    def __init__(self, slot: Slot, share: tuple[int, ...] = ()) -> None:
        self.slot, self.share = slot, (share[0], share[1]) if share else None
        self._blocks: dict[tuple[TableDetector, int], Any] = {}

    def detect(self, receiver: EstimatingReceiver, seen: Reception) -> Detect:
        """Prepare the detection of one received slot.

        Args:
            receiver: The detector and its rounds. With rounds, it is told only the error that the
                estimator expects.
            seen: The received slot.

        Returns:
            A function from a prior, or None, to the LLRs.
        """
        if receiver.rounds:
            seen = seen.without_genie()
        scale = receiver.noise_scale
        seen = seen._replace(n0=scale * seen.n0, errors=scale * seen.errors)
        if isinstance(detector := receiver.entry.detector, TableDetector):
            return self._through_block(self._block(detector, receiver.rounds), seen)
        return (self._in_rounds if receiver.rounds else self._by_element)(receiver, seen)

    def _through_block(self, block: Any, seen: Reception) -> Detect:
        energy = self.slot.energy.to(seen.n0)  # Sionna's symbols have unit energy.
        h = (seen.h * energy.sqrt()).permute(2, 3, 0, 1)[None, None, :, :, None].contiguous()
        h = h.expand(*h.shape[:-2], SYMBOLS, -1)
        errors = (seen.errors * energy).permute(2, 0, 1)[:, None]
        y = seen.r.permute(2, 0, 1)[None, None]

        def llrs(prior: Tensor | None) -> Tensor:
            flat = None if prior is None else prior.transpose(0, 1).flatten(1)[None, :, None]
            llr = block(y, h, flat, errors, seen.n0)
            return llr.view(len(energy), self.slot.data_symbols, -1).transpose(0, 1)

        return llrs

    def _block(self, detector: TableDetector, rounds: int) -> Any:
        from unfolded.sionna import OFDMDetectorWithPrior  # It imports Sionna without reseeding.

        if (detector, rounds) not in self._blocks:
            link = self.slot.link
            bits = np.log2(np.broadcast_to(link.order, link.system.users)).astype(int).tolist()
            place: Any = {"precision": "single", "device": indexed(link.device)}
            grid, streams = self.grid(place)
            self._blocks[detector, rounds] = OFDMDetectorWithPrior(
                detector, "bit", grid, streams, bits, share=self.share, rounds=rounds, **place
            )
        return self._blocks[detector, rounds]

    def grid(self, place: dict[str, str]) -> tuple[Any, Any]:
        """The slot as Sionna's `ResourceGrid` and `StreamManagement`."""
        from sionna.phy import mimo, ofdm

        users, width = len(self.slot.energy), len(self.slot.frequencies)
        mask = np.zeros((users, 1, SYMBOLS, width), bool)
        mask[:, :, list(PILOT_SYMBOLS)] = True
        values = pilots_of(self.slot).values[:, list(PILOT_SYMBOLS)].permute(2, 1, 0).cpu()
        pilots = ofdm.PilotPattern(mask, values.flatten(1)[:, None].numpy(), **place)
        grid = ofdm.ResourceGrid(
            SYMBOLS, width, self.slot.spacing, users, pilot_pattern=pilots, **place
        )
        return grid, mimo.StreamManagement(np.ones((1, users), int), 1)

    def _in_rounds(self, receiver: EstimatingReceiver, seen: Reception) -> Detect:
        """The block's rounds with their default numbers, around any detector."""
        qam, tunings = self.slot.link.qam, tunings_of(None, receiver.rounds)
        detect = partial(detect_estimate, partial(soft_output, receiver), self.slot)

        def llrs(prior: Tensor | None) -> Tensor:
            received = as_received(self.slot, seen, prior)
            return of_data(detect_in_rounds(detect, received, pilots_of(self.slot), qam, tunings))

        return llrs

    def _by_element(self, receiver: EstimatingReceiver, seen: Reception) -> Detect:
        """A channel that stands still serves all symbols of its subcarrier."""
        still = len(seen.h) == len(seen.errors) == 1
        n0 = seen.n0 + seen.errors @ self.slot.energy.to(seen.n0)

        def rows(x: Tensor) -> Tensor:
            """From [data symbols, subcarriers, ...] to [C, T, ...]."""
            return x.transpose(0, 1) if still else x.flatten(0, 1)[:, None]

        def of_channels(x: Tensor) -> Tensor:
            return x[0] if still else x.expand(SYMBOLS, *x.shape[1:])[DATA_SYMBOLS].flatten(0, 1)

        channel, noise = Channel(of_channels(seen.h).contiguous()), of_channels(n0)[:, None, None]
        sent = rows(seen.x)
        observation = Observation.of(channel, rows(seen.r[DATA_SYMBOLS]), noise, sent)

        def llrs(prior: Tensor | None) -> Tensor:
            if prior is not None:
                prior = rows(prior.unflatten(0, (len(DATA_SYMBOLS), -1)))
            llr = soft_output(receiver, replace(observation, prior=prior))
            return torch.flatten(llr.transpose(0, 1), 0, 1)

        return llrs


def pilots_of(slot: Slot) -> Pilots:
    """Return a slot's pilots as the rounds take them, for symbols of unit energy."""
    values = (slot.pilots / slot.energy.sqrt()).transpose(0, 1).to(slot.link.device)
    known = torch.zeros_like(values, dtype=torch.bool)
    known[:, list(PILOT_SYMBOLS)] = True
    return Pilots(known, values, range(len(values)))


def as_received(slot: Slot, seen: Reception, prior: Tensor | None = None) -> Received:
    """A reception as the rounds take it. The prior is [data symbols, U, 2Q]."""
    energy = slot.energy.to(seen.n0)
    r, h = seen.r.transpose(0, 1), (seen.h * energy.sqrt()).permute(1, 0, 3, 2)
    if prior is not None:
        on_grid = prior.new_zeros(1, *r.shape[:2], *prior.shape[1:])
        on_grid[0, :, DATA_SYMBOLS] = prior.unflatten(0, (len(DATA_SYMBOLS), -1)).transpose(0, 1)
        prior = on_grid
    return Received(r[None], h[None], (seen.errors * energy).mean(0)[None], seen.n0[None], prior)


def detect_estimate(
    soft: Callable[[Observation], Any], slot: Slot, estimate: Estimate, prior: Tensor | None
) -> Tensor:
    """Detect in one round.

    Args:
        soft: A detector's method `soft`.
        slot: The slot, which has the users' energies.
        estimate: The round's estimate.
        prior: A-priori LLRs in the shape of the result, or None.

    Returns:
        LLRs, [P, F, T, U, 2Q].
    """
    h = (estimate.h / slot.energy.to(estimate.noise).sqrt()[:, None]).flatten(0, 2).mT
    r = estimate.r.reshape(len(h), -1, h.shape[1])
    observation = Observation.of(Channel(h.contiguous()), r, estimate.noise.reshape(-1, 1, 1))
    if prior is not None:
        observation = replace(observation, prior=prior.reshape(*r.shape[:2], *prior.shape[3:]))
    llr = soft(observation)
    return llr.reshape(*estimate.r.shape[:3], *llr.shape[2:])


def of_data(llr: Tensor) -> Tensor:
    """Take the data's LLRs [data symbols, U, 2Q] out of a whole grid's [1, F, T, U, 2Q]."""
    return llr[0, :, DATA_SYMBOLS].transpose(0, 1).flatten(0, 1)
