"""An ordered K-best search (Wong, Tsui, Cheng and Mow, 2002) on the MMSE covariance."""

import torch
from torch import Tensor

from unfolded.adaptive.linear import MOST_COST, Linear
from unfolded.link.devices import constant
from unfolded.link.qam import QAM, power

MAX_PATHS = 64
FEW_PATHS = 8  # Up to so many, a path's children take 2 levels in each part, and above it 4.
UNHEARD = 1e4  # The LLR of a bit on which all candidates agree.


def search(
    linear: Linear, active: Tensor, qam: QAM, paths: int, wide_start: bool = False
) -> tuple[Tensor, Tensor]:
    """Search for the vectors of symbols with the lowest cost (README.md, "MMSE and the search").

    Each step decides the user whose estimate is surest, given the users that are decided.

    Args:
        linear: MMSE's estimates and covariance.
        active: Which users send, bool [C, 1, U].
        qam: The constellation.
        paths: The number of candidates to keep.
        wide_start: Whether the first user gets 4 levels in each part, however few the paths are.

    Returns:
        The vectors [paths, C, T, U] and their costs [paths, C, T, 1], the cheapest first. Paths for
        which there is no vector left cost `MOST_COST` or more.
    """
    count, vectors, users = linear.centre.shape
    peaks = constant(qam.peak, linear.flat) * active
    covariance, waiting = linear.covariance, torch.ones_like(active)
    places = torch.arange(users, device=active.device)
    # A path holds its decisions, and for the other users their estimates given those.
    state, cost = linear.centre[:, :, None], linear.flat.new_zeros(count, vectors, 1)
    for step in range(users):
        width = 4 if paths > FEW_PATHS or (wide_start and step == 0) else 2
        spreads = covariance.diagonal(dim1=1, dim2=2).real[:, None].maximum(linear.least_spread)
        spread, user = torch.where(waiting, spreads, torch.inf).min(-1, keepdim=True)
        column = covariance.take_along_dim(user, dim=2) * waiting.mT
        covariance = covariance - column @ column.mH / spread
        waiting = waiting & (places != user)
        peak, flat = (x.take_along_dim(user, dim=2)[..., None] for x in (peaks, linear.flat))

        estimate = state.take_along_dim(user[..., None], dim=3)
        precision = 1 / spread[..., None]
        x, extra = _children(estimate, precision.to(flat), flat, peak, width)
        total = (cost[..., None] + extra).flatten(2)
        cost, kept = total.topk(min(paths, total.shape[2]), largest=False)
        x, parent = x.flatten(2).gather(2, kept)[..., None], (kept // width**2)[..., None]
        error = x - estimate.take_along_dim(parent, dim=2)
        response = (column.mT * waiting / spread).to(state)[:, None]
        state = state.take_along_dim(parent, dim=2) + error * response
        state = torch.where((places == user)[:, None], x, state)
    return state.movedim(2, 0), cost.movedim(2, 0)[..., None]


def _children(
    estimate: Tensor, precision: Tensor, flat: Tensor, peak: Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """The symbols around each path's `estimate` [C, T, K, 1], and what each would cost."""
    unbiased = torch.view_as_real(estimate) / (1 - flat / precision).clamp(min=1e-6)[..., None]
    low, high = -peak[..., None], (peak - 2 * (width - 1)).maximum(-peak)[..., None]
    first = (2 * ((unbiased.detach() - (width - 1)) / 2).floor() + 1).clamp(low, high)
    steps = 2 * torch.arange(width, device=estimate.device)
    parts = first + torch.cartesian_prod(steps, steps)
    x = torch.view_as_complex(parts)
    extra = (precision * power(x - estimate) - flat * power(x)).clamp(max=MOST_COST)
    return x, torch.where((parts > peak[..., None]).any(-1), MOST_COST, extra)


def list_llr(x: Tensor, cost: Tensor, qam: QAM) -> Tensor:
    """Compute max-log LLRs: the lowest cost with a bit at 0, less the lowest with it at 1.

    Args:
        x: The candidates, complex [N, C, T, U].
        cost: Their costs, [N, C, T, 1].
        qam: The constellation.

    Returns:
        [C, T, U, 2Q]. A bit on which all candidates agree gets ±`UNHEARD`.
    """
    ones, excess = qam.bits(x).bool(), (cost - cost.amin(0)).clamp(max=UNHEARD)[..., None]
    zero, one = (torch.where(ones == bit, excess, UNHEARD).amin(0) for bit in (False, True))
    return zero - one
