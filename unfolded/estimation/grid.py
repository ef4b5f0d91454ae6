"""Brings Sionna's resource grids into the form of `rounds.py`, and back."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_whole
from unfolded.estimation.estimator import Estimate, Received
from unfolded.estimation.rounds import ENTRIES, Pilots, detect_in_rounds
from unfolded.estimation.tuning import MAX_ROUNDS, tunings_of
from unfolded.link.qam import power
from unfolded.models.table_detector import TableDetector
from unfolded.sionna.block import equalizing_weights
from unfolded.tables.table import Table

# `OFDMDetector`'s detection of blocks, from y, h, the noise and a prior.
DetectBlocks = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]


def pilots_of(grid: Any, bundle: int | None, device: Any) -> Pilots:
    """Read the pilots of a resource grid.

    Args:
        grid: Sionna's `ResourceGrid`.
        bundle: How many subcarriers share a precoder, or None for all.
        device: Where the result is put.

    Returns:
        The pilots of all streams.

    Raises:
        UnfoldedError: If a stream has no pilot.
    """
    pattern = grid.pilot_pattern
    known = pattern.mask.flatten(0, 1).bool().to(device)
    values = torch.zeros(known.shape, dtype=pattern.pilots.dtype, device=device)
    values[known] = pattern.pilots.detach().flatten().to(device)
    if not (power(values).sum((1, 2)) > 0).all():
        raise UnfoldedError(
            "rounds needs pilots for every stream, and this resource grid lacks them. Give it a "
            "pilot_pattern, or use rounds=0."
        )
    subcarriers = [int(index) for index in grid.effective_subcarrier_ind]
    return Pilots(known.permute(2, 1, 0), values.permute(2, 1, 0), subcarriers, bundle)


class GridRounds:
    """Runs the rounds on a batch of grids, a few at a time.

    Every receiver estimates the channels of all streams, but decides only its desired ones. The
    symbols of the others stay unknown.

    Args:
        rounds: How often the channel is estimated again.
        table: The detector's table, which may hold the rounds' factors.
        grid: Sionna's `ResourceGrid`.
        bundle: How many subcarriers share a precoder, or None for all.
        desired: The numbers of each receiver's streams, [receivers, U].
    """

    def __init__(
        self, rounds: int, table: Table, grid: Any, bundle: int | None, desired: Tensor
    ) -> None:
        check_whole("rounds", rounds, 0, MAX_ROUNDS)
        self.rounds, self.grid, self.bundle, self.desired = int(rounds), grid, bundle, desired
        tunings_of(table, rounds)  # It may refuse the table's numbers.
        self.streams = pilots_of(grid, bundle, desired.device).known.shape[-1]

    def llrs(
        self,
        detect_blocks: DetectBlocks,
        detector: TableDetector,
        y: Tensor,
        h: Tensor,
        errors: Tensor,
        thermal: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        """Detect a batch of grids.

        Args:
            detect_blocks: The block's detection, for a given channel.
            detector: The detector behind it, which supplies the table and the constellation.
            y: The received grids, [batch, receivers, B, symbols, subcarriers].
            h: The first estimate, [batch, receivers, B, streams, symbols, subcarriers].
            errors: The variance of its error, which broadcasts against h.
            thermal: The noise variance, which broadcasts against the first three axes of h.
            prior: A-priori LLRs in the shape of the result, or None.

        Returns:
            LLRs, [batch, receivers, U, symbols, subcarriers, 2Q].
        """
        _check_inputs({"y": y, "h_hat": h, "err_var": errors, "no": thermal}, prior)
        pilots = pilots_of(self.grid, self.bundle, y.device)  # They may change in each slot.
        tunings = tunings_of(detector.table, self.rounds)
        detect = partial(self._detect, detect_blocks)
        batch, receivers, antennas, streams, symbols, width = h.shape
        thermal = thermal.expand(batch, receivers, -1)
        n0 = thermal.mean(-1)
        errors = errors.mean(4).mean(2).expand(batch, receivers, streams, -1)
        if h.stride(4) == 0:
            h = h[:, :, :, :, :1]
        if thermal.shape[-1] > 1:
            weights = equalizing_weights(thermal, n0[..., None])[..., None, None]
            y, h = y * weights, h * weights[..., None]

        found = []
        step = max(ENTRIES // (receivers * antennas * streams * symbols * width), 1)
        for first in range(0, batch, step):
            slots = slice(first, first + step)
            received = Received(
                y[slots].flatten(0, 1).permute(0, 3, 2, 1),
                h[slots].flatten(0, 1).permute(0, 4, 3, 2, 1),
                errors[slots].flatten(0, 1).mT,
                n0[slots].flatten(),
                None if prior is None else self._among_all(prior[slots]),
            )
            llr = detect_in_rounds(detect, received, pilots, detector.qam, tunings)
            found.append(self._desired_of(llr))
        return torch.cat(found)

    def _detect(
        self, detect_blocks: DetectBlocks, estimate: Estimate, prior: Tensor | None
    ) -> Tensor:
        r, h, noise = (x.unflatten(0, (-1, len(self.desired))) for x in estimate)
        y, h, noise = r.permute(0, 1, 4, 3, 2), h.permute(0, 1, 5, 4, 3, 2), noise.mT[:, :, None]
        if prior is None and h.shape[4] == 1:  # The symbols of a subcarrier share its channel.
            llr = detect_blocks(y.mT[:, :, :, None], h, noise, None)
            return self._among_all(llr[:, :, :, 0].transpose(3, 4))
        h = h.expand(-1, -1, -1, -1, y.shape[3], -1)
        desired = None if prior is None else self._desired_of(prior)[..., None, :]
        return self._among_all(detect_blocks(y[..., None], h, noise, desired)[..., 0, :])

    def _among_all(self, llr: Tensor) -> Tensor:
        """From the block's [batch, receivers, U, T, F, 2Q] to [P, F, T, streams, 2Q]."""
        if self.desired.shape[1] < self.streams:
            everyone = llr.new_zeros(*llr.shape[:2], self.streams, *llr.shape[3:])
            everyone[:, self._receivers(), self.desired] = llr
            llr = everyone
        return llr.flatten(0, 1).transpose(1, 3)

    def _desired_of(self, llr: Tensor) -> Tensor:
        """The inverse of `_among_all`."""
        everyone = llr.transpose(1, 3).unflatten(0, (-1, len(self.desired)))
        if self.desired.shape[1] == everyone.shape[2]:
            return everyone
        return everyone[:, self._receivers(), self.desired]

    def _receivers(self) -> Tensor:
        return torch.arange(len(self.desired), device=self.desired.device)[:, None]


def _check_inputs(inputs: dict[str, Tensor], prior: Tensor | None) -> None:
    for name, x in inputs.items():
        if not x.sum().isfinite() or (not x.is_complex() and (x < 0).any()):
            raise UnfoldedError(f"{name} has a NaN, an infinity or a negative variance. Mend it.")
    if prior is not None and prior.isnan().any():
        raise UnfoldedError("prior has a NaN. Give LLRs, with zeros where nothing is known.")
