"""Each user's delay and frequency offset, which turn its channel's phase across the grid."""

import torch
from torch import Tensor, pi

from unfolded.link.qam import power

LAG = 4  # Subcarriers. The phase over so many tells delays within ±1/8 of a symbol apart.
LEAST_DELAY, USUAL_DELAY = 0.003, 0.012  # In symbols: the mean delays that a channel is moved to.
LEAST_TURN, AGREEMENT = 0.1, 0.9  # In radians between pilots, and of the antennas on that phase.


def rotation(h: Tensor, pilots: Tensor, positions: tuple[int, ...], grids: int) -> Tensor:
    """Estimate the phase that each user's delay and frequency offset add.

    Args:
        h: An estimate of the channel, [P, F, T or 1, U, B].
        pilots: What the users send as pilots, and zeros elsewhere, [P, F, T, U].
        positions: Those of the F subcarriers in the FFT.
        grids: The number of grids. The pieces of a grid share their offsets.

    Returns:
        Phase factors of magnitude one, [P, F, T or 1, U].
    """
    times = (pilots != 0).any(3).any(1).any(0).nonzero()[:, 0]
    h = h[:, :, times % h.shape[2]].unflatten(0, (-1, grids))
    delay = _delay(h[:, :, :, 0])[:, None, None]
    phase = -2 * pi * h.real.new_tensor(positions)[:, None, None] * delay
    # A frequency offset turns all antennas alike. Scattered motion does not, and is left alone.
    steps = (h[:, :, :, 1:] * h[:, :, :, :-1].conj()).sum((0, 2))  # Between neighbouring pilots.
    agree = steps.sum(3).abs().sum(1) > AGREEMENT * steps.abs().sum((1, 3))
    turn = steps.sum(3).angle().sum(1) * agree
    turn = turn * (turn.abs() > LEAST_TURN) / (times[-1] - times[0]).clamp(min=1)
    if turn.any():
        phase = phase + torch.arange(pilots.shape[2]).to(turn)[:, None] * turn[:, None, None]
    return torch.polar(torch.ones_like(phase), phase).repeat(len(h), 1, 1, 1)


def _delay(h: Tensor) -> Tensor:
    """By how much to advance h [N, G, F, U, B], so that its first path comes at about zero."""
    later, earlier = h[:, :, LAG:], h[:, :, :-LAG]
    correlation = (later * earlier.conj()).sum((0, 2, 4))
    coherence = 2 * correlation.abs() / (power(later) + power(earlier)).sum((0, 2, 4))
    mean = -correlation.angle() / (2 * pi * LAG)
    spread = (coherence**-2 - 1).sqrt().nan_to_num() / (2 * pi * LAG)  # If it is exponential.
    wanted = spread.clamp(min=LEAST_DELAY).minimum(mean.clamp(min=USUAL_DELAY))
    return torch.where((mean > 0) & (mean < wanted), 0, mean - wanted)
