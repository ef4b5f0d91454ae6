"""Which vectors a step trains on.

Near a BER of 1e-3 most vectors teach nothing, and those that make an error floor are too rare to
turn up by chance. So many are drawn and run once, and only the hardest go to the estimator.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.link.channel import Channel
from unfolded.link.qam import QAM

TILT = 1.5  # How much of a far vector's hidden part is added to it.
WEAK_EIGENVALUE = 1 / 256  # As a share of the mean eigenvalue.


class Band(NamedTuple):
    """The vectors on each channel that lie in one span of SNR.

    The span's two ends are `shares` of the way up the training range, plus `margins_db`.
    """

    drawn: int
    kept: int
    shares: tuple[float, float]
    margins_db: tuple[float, float] = (0.0, 0.0)


BANDS = (
    Band(2, 2, (0.0, 1.0)),
    Band(48, 5, (0.2, 0.9)),
    Band(24, 1, (1.0, 1.0), (5.0, 20.0)),
)
SIZES = [band.drawn for band in BANDS]
DRAWN, KEPT = sum(SIZES), sum(band.kept for band in BANDS)


def snr_db(uniform: Tensor, low: float, high: float) -> Tensor:
    """SNRs [C, DRAWN, 1] that fill each band evenly, from such a tensor of values in [0, 1]."""
    parts = []
    for band, jitter in zip(BANDS, uniform.split(SIZES, dim=1), strict=True):
        ends = zip(band.shares, band.margins_db, strict=True)
        first, last = (low + share * (high - low) + margin for share, margin in ends)
        strata = torch.arange(band.drawn, device=uniform.device)[:, None]
        parts.append(first + (last - first) * (strata + jitter) / band.drawn)
    return torch.cat(parts, dim=1)


def symbols(channel: Channel, qam: QAM, rng: torch.Generator) -> Tensor:
    """Random symbols [C, DRAWN, U]. Those of the last band lean towards H's weakest directions.

    A floor comes from vectors of which H hides much. On a well-conditioned H nothing changes.
    """
    count, antennas, users = channel.h.shape
    x = qam.draw((count, DRAWN, users), rng).to(channel.h.device)
    far = x[:, -SIZES[-1] :]
    shift = channel.scale.new_tensor(WEAK_EIGENVALUE * antennas)
    hidden = shift * channel.solve(far, shift)
    dither = torch.view_as_complex(2 * torch.rand(*far.shape, 2, generator=rng) - 1)
    far.copy_(qam.slice(far + TILT * hidden + dither.to(x.device)))
    return x


def hardest(errors: Tensor) -> Tensor:
    """The places [C, KEPT] of each band's largest `errors` [C, DRAWN]."""
    places, first = [], 0
    for band, part in zip(BANDS, errors.split(SIZES, dim=1), strict=True):
        places.append(first + part.topk(band.kept, dim=1).indices)
        first += band.drawn
    return torch.cat(places, dim=1)
