"""Fits the soft read-out of a finished table by bit cross-entropy."""

from dataclasses import astuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded.detectors import probe
from unfolded.detectors.ps_admm import PSADMM
from unfolded.detectors.readout import read_out
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.table import Readout, Table

CODED_BERS = (0.12, 0.005)  # The uncoded BERs between which codes of rate 1/2 to 9/10 work.
SIGNED = 3  # The leading coefficients may be negative. The others are fitted as logarithms.


def fit_readout(table: Table, link: Link, symbols: int) -> Readout:
    """Minimise the cross-entropy on so many training symbols, by L-BFGS."""
    detector = PSADMM(table)
    batches = link.batches(Stream.TRAIN, "readout", symbols)
    low, high = (probe.operating_snr(detector, batches, target) for target in CODED_BERS)
    examples = []
    for batch in batches:
        snr_db = torch.linspace(low, high, len(batch.x))[:, None, None]
        observation = batch.observe(snr_db)
        bits = link.qam.bits(batch.x).float()
        examples.append((observation, *detector.last_layer(observation), bits))

    start = torch.tensor(astuple(Readout()), device=link.device)
    free = torch.cat([start[:SIGNED], start[SIGNED:].log()]).requires_grad_()
    optimizer = torch.optim.LBFGS([free], max_iter=30, line_search_fn="strong_wolfe")

    def coefficients() -> Tensor:
        return torch.cat([free[:SIGNED].clamp(-8, 8), free[SIGNED:].clamp(-8, 8).exp()])

    def loss() -> Tensor:
        optimizer.zero_grad()
        losses = [
            binary_cross_entropy_with_logits(
                read_out(seen, state, rho, coefficients(), link.qam), bits
            )
            for seen, state, rho, bits in examples
        ]
        total = torch.stack(losses).mean()
        total.backward()
        return total.detach()

    optimizer.step(loss)
    return Readout(*coefficients().tolist()) if free.isfinite().all() else Readout()
