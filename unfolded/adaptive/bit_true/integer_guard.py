"""The bit-true guard, which follows the layers: integers only. README.md specifies it."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.adaptive.bit_true import integer
from unfolded.adaptive.bit_true.integer import Inputs
from unfolded.models.integers import LN_2, LOG, Arithmetic, Format, add_logs, shift, softplus

COST = Format(32, 12)  # The guard's logarithms and LLRs have the format `LOG`.
OUTPUTS, FEATURES = ("mmse", "rescue", "soften"), ("doubt", "misfit", "lead", "lag")
ONE, UNIT_COST = 1 << LOG.fraction, 1 << COST.fraction
LOG2_E, LEAST_DOUBT = 369, 82  # The first as a logarithm, and 0.02 as a cost.


class GuardInputs(NamedTuple):
    """What the factorisation hands over, as int64. Only the first two differ between vectors."""

    mmse: Tensor  # MMSE's unbiased estimate, in the format of z: [C, T, U, 2]
    centre: Tensor  # MMSE's biased estimate, in the same format and shape
    metric: Tensor  # (G/N0 + 1/Es)[u, v], as costs: [C, U, U, 2]
    flat: Tensor  # 1/Es, as a cost: [C, 1, U]
    mmse_precision: Tensor  # [C, 1, U]
    steady: Tensor  # The sums over the channel's features, as logarithms: [C, 1, U, OUTPUTS]
    weights: Tensor  # As logarithms: [OUTPUTS, FEATURES]


class Guarded(NamedTuple):
    """The guard's results, as codes in the format `LOG`."""

    llr: Tensor  # As logarithms, before they are rounded to their own format: [C, T, U, width]
    weight: Tensor  # The logarithm of MMSE's weight: [C, T, U]


def guarded(t: Tensor, inputs: Inputs, guard: GuardInputs, a: Arithmetic, width: int) -> Guarded:
    """Mix the layers' LLRs with MMSE's, in integers (README.md, "The guard").

    Args:
        t: The codes of the last layer's t, [C, T, U, 2].
        inputs: What the factorisation hands to the layers.
        guard: What it hands to the guard.
        a: The formats, and the counts of saturations.
        width: The number of bits in a symbol, 2Q.

    Returns:
        The mixed LLRs and MMSE's weight.
    """
    f, active = a.formats, inputs.planes > 0
    count = active.sum(-1, keepdim=True).clamp(min=1)
    doubts = integer.doubts(t, inputs, f)
    doubt = shift((doubts * active).sum(-1, keepdim=True), f.t.fraction - COST.fraction) // count
    distance, cost = _cost(t, inputs, guard, f.t.fraction)
    _, mmse_cost = _cost(guard.mmse, inputs, guard, f.t.fraction)
    lead = (mmse_cost - cost).clamp(-1000 * UNIT_COST, 1000 * UNIT_COST)
    features = [
        _log(doubt + LEAST_DOUBT),
        _log(distance // count + UNIT_COST // 2).clamp(max=6 * ONE),
        *(_log(UNIT_COST + side.clamp(min=0)) for side in (lead, -lead)),
    ]
    sums = shift(torch.stack(features, -1) @ guard.weights.T, LOG.fraction)
    mmse, rescue, soften = (guard.steady + sums.clamp(-10 * ONE, 10 * ONE)).unbind(-1)
    weight = add_logs(mmse, rescue)

    exponent = shift(-soften * LOG2_E, LOG.fraction).clamp(-16 * ONE, 16 * ONE)
    whole, part = exponent >> LOG.fraction, exponent % ONE
    precision = integer.precision(doubts, inputs, a) * (ONE + part) << whole + 16
    precision = a.limit("precision", shift(precision, LOG.fraction + 16))
    excess = f.t.fraction + f.precision.fraction - LOG.fraction

    def llr_of(estimate: Tensor, its_precision: Tensor) -> Tensor:
        scaled = integer.metrics(estimate, inputs.planes, f, width) * its_precision[..., None]
        return shift(scaled, excess).clamp(-36 * ONE, 36 * ONE)

    layers, linear = llr_of(t, precision), llr_of(guard.mmse, guard.mmse_precision)
    one, zero = (
        add_logs(-softplus(sign * layers), weight[..., None] - softplus(sign * linear))
        for sign in (-1, 1)
    )
    return Guarded(one - zero, weight)


def rounded(found: Guarded, a: Arithmetic) -> Tensor:
    """Round the guard's LLRs to the format `llr`: [C, T, U, width]."""
    return a.limit("llr", shift(found.llr, LOG.fraction - a.formats.llr.fraction))


def _cost(t: Tensor, inputs: Inputs, guard: GuardInputs, fraction: int) -> tuple[Tensor, Tensor]:
    """The distance of t's decisions from MMSE's centre, and their cost: [C, T, 1]."""
    peak = ((1 << inputs.planes) - 1)[..., None]
    x = (2 * (t >> fraction + 1) + 1).clamp(-peak, peak)
    error = (x << fraction) - guard.centre
    real, imag = guard.metric.transpose(1, 2).unbind(-1)
    a, b = error.unbind(-1)
    image = shift(torch.stack([a @ real - b @ imag, a @ imag + b @ real], -1), fraction)
    products = error * image.clamp(-COST.largest, COST.largest)
    distance = shift(products.sum((-2, -1)), fraction).clamp(0, COST.largest)[..., None]
    return distance, distance - (guard.flat * x.square().sum(-1)).sum(-1, keepdim=True)


def _log(cost: Tensor) -> Tensor:
    """The natural logarithm, from Mitchell's straight lines between powers of two."""
    top = torch.frexp(cost.double())[1].long() - 1
    binary = (top - COST.fraction - 1) * ONE + (cost * ONE >> top)
    return shift(binary * LN_2, LOG.fraction)
