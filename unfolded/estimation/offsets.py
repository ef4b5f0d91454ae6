"""Each user's delay and frequency offset, which turn its channel's phase across the grid."""

import torch
from torch import Tensor, pi

from unfolded.link.qam import power

LAG = 4  # Subcarriers. The phase over so many tells delays within ±1/8 of a symbol apart.
LEAST_DELAY, USUAL_DELAY = 0.003, 0.012  # In symbols: the mean delays that a channel is moved to.
LEAST_TURN, AGREEMENT = 0.1, 0.9  # In radians between pilots, and of the antennas on that phase.


def rotation(h: Tensor, pilots: Tensor, positions: tuple[int, ...], grids: int) -> Tensor:
    """The phase factors [P, F, T or 1, U], from an estimate h and the pilots [P, F, T, U]."""
    sent, users = (pilots != 0).any(1).any(0).byte(), list(range(h.shape[3]))
    start, end = sent.argmax(0), len(sent) - 1 - sent.flip(0).argmax(0)
    first, last = (h[:, :, t % h.shape[2], users].unflatten(0, (-1, grids)) for t in (start, end))
    phase = -2 * pi * h.real.new_tensor(positions)[:, None, None] * _delay(first)[:, None, None]
    # A frequency offset turns all antennas alike. Motion does not, and is left to the regression.
    turns = (last * first.conj()).sum((0, 2))
    turn = turns.sum(-1).angle() * (turns.sum(-1).abs() > AGREEMENT * turns.abs().sum(-1))
    if (turn := turn * (turn.abs() > LEAST_TURN) / (end - start).clamp(min=1)).any():
        phase = phase + torch.arange(len(sent)).to(turn)[:, None] * turn[:, None, None]
    return torch.polar(torch.ones_like(phase), phase).repeat(len(h) // grids, 1, 1, 1)


def _delay(h: Tensor) -> Tensor:
    """By how much to advance h [N, G, F, U, B], so that its first path comes at about zero."""
    later, earlier = h[:, :, LAG:], h[:, :, :-LAG]
    correlation = (later * earlier.conj()).sum((0, 2, 4))
    coherence = 2 * correlation.abs() / (power(later) + power(earlier)).sum((0, 2, 4))
    mean = -correlation.angle() / (2 * pi * LAG)
    spread = (coherence**-2 - 1).sqrt().nan_to_num() / (2 * pi * LAG)  # If it is exponential.
    wanted = spread.clamp(min=LEAST_DELAY).minimum(mean.clamp(min=USUAL_DELAY))
    return torch.where((mean > 0) & (mean < wanted), 0, mean - wanted)
