"""Runs a detector on a slot: a learned table through its Sionna block, and any other by element."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.evaluation.block_errors import Receiver, soft_output
from unfolded.evaluation.coding import Detect
from unfolded.link.channel import Channel, Observation
from unfolded.link.ofdm import DATA_SYMBOLS, PILOT_SYMBOLS, SYMBOLS, Reception, Slot
from unfolded.models.table_detector import TableDetector


class SlotReceiver:
    """LLRs and priors are [data symbols, U, 2Q], subcarrier by subcarrier in each OFDM symbol."""

    def __init__(self, slot: Slot, share: tuple[int, ...] = ()) -> None:
        self.slot, self.share = slot, (share[0], share[1]) if share else None
        self._blocks: dict[TableDetector, Any] = {}

    def detect(self, receiver: Receiver, seen: Reception) -> Detect:
        scale = receiver.noise_scale
        seen = seen._replace(n0=scale * seen.n0, errors=scale * seen.errors)
        if isinstance(detector := receiver.entry.detector, TableDetector):
            return self._through_block(detector, seen)
        return self._by_element(receiver, seen)

    def _through_block(self, detector: TableDetector, seen: Reception) -> Detect:
        energy = self.slot.energy.to(seen.n0)  # Sionna's symbols have unit energy.
        h = (seen.h * energy.sqrt()).permute(2, 3, 0, 1)[None, None, :, :, None].contiguous()
        h = h.expand(*h.shape[:-2], SYMBOLS, -1)
        errors = (seen.errors * energy).permute(2, 0, 1)[:, None]
        y, block = seen.r.permute(2, 0, 1)[None, None], self._block(detector)

        def llrs(prior: Tensor | None) -> Tensor:
            flat = None if prior is None else prior.transpose(0, 1).flatten(1)[None, :, None]
            llr = block(y, h, flat, errors, seen.n0)
            return llr.view(len(energy), self.slot.data_symbols, -1).transpose(0, 1)

        return llrs

    def _block(self, detector: TableDetector) -> Any:
        from unfolded.sionna import OFDMDetectorWithPrior  # It imports Sionna without reseeding.

        if detector not in self._blocks:
            link = self.slot.link
            bits = np.log2(np.broadcast_to(link.order, link.system.users)).astype(int).tolist()
            place: Any = {"precision": "single", "device": str(link.device)}
            grid, streams = self._grid(place)
            block = OFDMDetectorWithPrior(
                detector, "bit", grid, streams, bits, share=self.share, **place
            )
            self._blocks[detector] = block
        return self._blocks[detector]

    def _grid(self, place: dict[str, str]) -> tuple[Any, Any]:
        from sionna.phy import mimo, ofdm

        users, width = len(self.slot.energy), len(self.slot.frequencies)
        mask = np.zeros((users, 1, SYMBOLS, width), bool)
        mask[:, :, list(PILOT_SYMBOLS)] = True
        pilots = ofdm.PilotPattern(mask, np.ones((users, 1, mask[0].sum()), "c8"), **place)
        grid = ofdm.ResourceGrid(
            SYMBOLS, width, self.slot.spacing, users, pilot_pattern=pilots, **place
        )
        return grid, mimo.StreamManagement(np.ones((1, users), int), 1)

    def _by_element(self, receiver: Receiver, seen: Reception) -> Detect:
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
            own = None if prior is None else rows(prior.unflatten(0, (len(DATA_SYMBOLS), -1)))
            llr = soft_output(receiver, replace(observation, prior=own))
            return torch.flatten(llr.transpose(0, 1), 0, 1)

        return llrs
