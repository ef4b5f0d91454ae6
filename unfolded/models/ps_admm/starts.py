"""Starting tables. The loss has separate basins: soft or hard planes, steady or alternating ρ."""

import math
from itertools import cycle

import torch
from torch import Tensor

from unfolded.models.parameters import Values, stretch
from unfolded.system import System

# Logits of α_1, α_2, ... at evenly spaced depths. A large logit makes a plane decide hard. All end
# soft in the upper planes: an x_q that stays hard can never undo an error, which leaves a floor.
SHAPES = (
    ([0, 0, 1.5], [-1, -0.5], [-1.5], [-1.5]),
    ([0.4], [0, 0, -0.5], [3, 2, -2], [3, 2, -2]),
    ([0.5], [2, 1, -1], [4, 2, -2], [4, 2, -2]),
    ([0.4], [-1.5], [-2], [-2]),
)
# The first shapes alternate, until their last layers, between a large ρ with soft planes and a
# small ρ with hard ones. The two rows are added to log ρ and the logits.
ALTERNATING_SHAPES = 2
ALTERNATION = ((1.0, -1.0, -1.2, -1.0, -1.0), (-1.0, 0.7, 3.8, 1.5, 1.5))
STEADY_SHARE = 0.3
# For the best LLRs: ρ over MMSE's regulariser, and the logit of all α_q. The last layers have
# the logits below, of α_1 and of the other planes.
SOFT_SHAPES = ((5.0, -2.0), (2.5, -2.0), (5.0, -4.0), (10.0, -1.0))
LAST_SOFT_LOGITS = (0.5, -1.0)

# Long trainings of ten layers tend to end near one of three patterns, rounded here. Each has four
# rows: how far log ρ lies on the way from MMSE's regulariser to the usual last ρ, what is added to
# it there, the logits of α_1, and those of the other planes.
PATTERN_LAYERS = 10
WIDEST_RANGE = 200_000  # The most for 2^Q·Σρ over the smallest ρ. 14 bits allow 2^18.
RAMP = (0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1, 1)
PATTERNS = (
    (  # On tall systems, the second layer nearly forces zeros, and ρ then jumps.
        (0, 0, 1, 1, 1, 1, 1, 1, 1, 1),
        (0, -3.5, -0.8, 0.3, -1, 1.8, 0, 0.5, 0.3, 0.3),
        (0, 0, 0, 0, 1.5, 0, 0.5, 0.5, 1.5, 3.5),
        (0, 0, 2.5, -1.8, 3, -1, 0, -0.7, -0.6, -0.8),
    ),
    (  # On square systems, ρ alternates. It falls first,
        RAMP,
        (0, -1.3, 1.6, -1, 0.8, -1.2, 0.6, 0, 0, 0.2),
        (0, 1, -2, -1, -1.5, 1.5, 0, 1.5, 1, 2),
        (-2, 1.5, -2, 1.5, -2, 0, -1, -0.7, -0.6, -0.9),
    ),
    (  # or it rises first.
        RAMP,
        (0, 1.3, -0.8, 0.7, -1.2, 0.6, -1.3, 0.4, -0.6, -0.4),
        (-1, 0, 0, -1, 0, -1, 1, -1, 1.3, 2.5),
        (0, -3, 4, -2, 4, -1.7, 3, -1.5, -0.7, -0.7),
    ),
)


def fresh(system: System, layers: int, snr_db: float, count: int, rng: torch.Generator) -> Tensor:
    """log ρ and the logits, [count, layers, 1 + Q]. ρ rises from twice the MMSE regulariser."""
    noise, last = _ends_of_rho(system, snr_db)
    log_rho = [math.log(2 * noise), math.log(last)]
    shapes = torch.stack([_stretch([log_rho, *shape], layers) for shape in SHAPES])
    shapes[:ALTERNATING_SHAPES] += _alternation(layers)
    stride = max(1, len(SHAPES) // count)  # So that one of two starts is a steady one.
    starts = shapes[stride * torch.arange(count) % len(SHAPES), :, : 1 + system.planes]
    return _with_repeats_perturbed(starts, len(SHAPES), rng)


def patterned(system: System, snr_db: float, count: int, rng: torch.Generator) -> Tensor:
    """As `fresh`, for ten layers. From the `PATTERNS`, training needs far fewer steps."""
    first, last = map(math.log, _ends_of_rho(system, snr_db))
    way, offset, lowest, others = torch.tensor(PATTERNS, dtype=torch.float64).unbind(1)
    columns = [first + way * (last - first) + offset, lowest, *[others] * (system.planes - 1)]
    patterns = torch.stack(columns, dim=-1)
    if system.antennas < 2 * system.users:
        patterns = patterns.roll(-1, 0)
    starts = patterns[torch.arange(count) % len(PATTERNS)]
    return _with_repeats_perturbed(starts, len(PATTERNS), rng)


def within_a_word(values: Values) -> Values:
    """ρ, raised where it is too small a part of the layers' sum for the bit-true model's 14 bits.

    From the first pattern, the second layer's ρ would otherwise drift on towards zero.
    """
    rho, planes = values["rho"], values["gain"].shape[1]
    return {"rho": rho.maximum(rho.sum(0) * 2**planes / WIDEST_RANGE)}


def soft(system: System, layers: int, snr_db: float, count: int, rng: torch.Generator) -> Tensor:
    """As `fresh`, for a decoder. A plane that decides hard early on would make the LLRs worse."""
    noise, _ = _ends_of_rho(system, snr_db)
    starts = torch.empty(count, layers, 1 + system.planes)
    for start, (factor, logit) in zip(starts, cycle(SOFT_SHAPES)):
        start[:, 0], start[:, 1:] = math.log(factor * noise), logit
    starts[:, -2:, 1], starts[:, -2:, 2:] = LAST_SOFT_LOGITS
    return _with_repeats_perturbed(starts, len(SOFT_SHAPES), rng)


def as_values(starts: Tensor) -> list[Values]:
    """The values of each table in [count, layers, 1 + Q]."""
    return [{"rho": raw[:, 0].exp(), "gain": 1 + raw[:, 1:].exp()} for raw in starts]


def _with_repeats_perturbed(starts: Tensor, distinct: int, rng: torch.Generator) -> Tensor:
    """The starts after the first `distinct` ones repeat those, so they get noise."""
    repeats = starts[distinct:]
    repeats += 0.5 * torch.randn(repeats.shape, generator=rng)
    return starts


def _ends_of_rho(system: System, snr_db: float) -> tuple[float, float]:
    """MMSE's regulariser, and a ρ that suits the last layer."""
    noise = system.users / 10 ** (snr_db / 10)
    return noise, max(system.antennas - system.users, min(40 * noise, 4 * system.antennas))


def _alternation(layers: int) -> Tensor:
    offsets = torch.zeros(layers, len(ALTERNATION[0]))
    last = layers - max(1, round(STEADY_SHARE * layers))
    for back, layer in enumerate(range(last, 0, -1)):
        offsets[layer] = torch.tensor(ALTERNATION[back % 2])
    return offsets


def _stretch(columns: list, layers: int) -> Tensor:
    return torch.stack([stretch(torch.tensor(knots), layers) for knots in columns], dim=1)
