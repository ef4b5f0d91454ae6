"""Uses the correlation of the antennas, without knowing the array.

A user arrives from few directions. On a regular array, its channel is therefore sparse in a DFT
over the array's rows, columns and polarisations. The channels show which DFT that is.
"""

from functools import lru_cache, reduce

import torch
from torch import Tensor

from unfolded.estimation.regression import Posterior, Terms
from unfolded.link.qam import power

FEWEST_ANTENNAS = 8
FAINT = 0.03  # Of a channel's mean power. Beams below it all count as empty.
POWERS = (0.004, 0.016, 0.06, 0.25, 1.0, 3.0, 9.0, 27.0)  # Of a beam, over its user's mean.
STEPS = 3


def find_beams(h: Tensor) -> Tensor | None:
    """Find the DFT over the antennas in which the channels are sparsest.

    Args:
        h: N channel vectors of each piece, complex [P, N, B].

    Returns:
        The unitary matrices [P, B, B] to multiply h by, or None if there are too few antennas.
    """
    if (antennas := h.shape[-1]) < FEWEST_ANTENNAS:
        return None
    shapes, floor = _shapes(antennas), FAINT * power(h).mean(-1, keepdim=True) + 1e-30

    def flatness(shape: tuple[int, ...]) -> Tensor:
        axes = tuple(range(2, 2 + len(shape)))
        in_beams = torch.fft.fftn(h.unflatten(2, shape), dim=axes, norm="ortho").flatten(2)
        return (power(in_beams) + floor).log().sum((1, 2))

    best = torch.stack([flatness(shape) for shape in shapes]).argmin(0)
    return torch.stack([_dft(shapes[index]) for index in best.tolist()]).to(h)


@lru_cache(maxsize=8)
def _shapes(antennas: int) -> list[tuple[int, ...]]:
    """All ways to number the antennas along up to three axes."""
    divisors = [n for n in range(1, antennas + 1) if antennas % n == 0]
    pairs = [(a, b) for a in divisors for b in divisors if antennas % (a * b) == 0]
    return sorted({tuple(n for n in (a, b, antennas // (a * b)) if n > 1) for a, b in pairs})


@lru_cache(maxsize=16)
def _dft(shape: tuple[int, ...]) -> Tensor:
    factors = (torch.fft.fft(torch.eye(n, dtype=torch.float64), norm="ortho") for n in shape)
    return reduce(torch.kron, (factor.contiguous() for factor in factors))


def shrink(found: Posterior, terms: Terms, beams: Tensor) -> Posterior:
    """Improve an estimate by letting each beam of a user have one of the `POWERS`.

    How often a user's beams have each power is fitted by expectation maximisation. Without any
    correlation that settles on the power 1, which changes nothing.

    Args:
        found: The posterior for uncorrelated antennas.
        terms: The terms that it is for.
        beams: What `find_beams` returns, [P, B, B].

    Returns:
        The new posterior, in the same shapes.
    """
    powers, members = found.variance.new_tensor(POWERS), terms.members
    unresolved = found.variance.clamp(1e-9, 1)[..., None]
    resolved = 1 - unresolved
    in_beams = found.coefficients @ beams
    energy = power(in_beams)
    # Each power multiplies a coefficient's estimate, and the variance of its error, by a gain.
    gain = (powers / (resolved * powers + unresolved)).mT  # [P, powers, D]

    fit = members[:, :, None] * ((gain - 1) / unresolved.mT)[:, None]
    price = members @ (powers[:, None] / gain).log().mT
    likelihood = (fit.flatten(1, 2) @ energy).unflatten(1, fit.shape[1:3]) - price[..., None]
    log_frequencies = -powers.log().abs()[:, None] / 2
    for _ in range(STEPS):
        chances = (likelihood + log_frequencies).softmax(2)  # [P, U, powers, B]
        log_frequencies = (chances.mean(-1, keepdim=True) + 1e-3).log()

    piece = torch.arange(len(beams), device=beams.device)[:, None]
    moments = torch.stack([gain.mT, gain.mT.square()], 2) @ chances[piece, terms.user]
    mean_gain, mean_square = moments.unbind(2)
    doubt = (mean_square - mean_gain.square()).clamp(min=0)
    variance = (unresolved * mean_gain + doubt * energy).mean(-1)
    # An estimate follows its observation in proportion to the variance of its error.
    followed = (variance[..., None] * resolved / unresolved).sum(1) / (resolved.sum(1) + 1e-9)
    leverage = found.leverage * followed.clamp(max=1)[..., None]
    return Posterior((in_beams * mean_gain) @ beams.mH, variance, leverage)
