"""The bit-true layers and LLRs of one branch: integers only. README.md specifies them.

kernel/c/bit_true.c is the same in C. Complex signals have their two parts on the last axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import check_whole
from unfolded.models.integers import WORD_LENGTHS, Arithmetic, Format, product, reciprocal, shift
from unfolded.models.integers import nearest as nearest


class Formats(NamedTuple):
    """Each signal's format. The first five share one fraction."""

    z: Format
    residual: Format
    t: Format
    s: Format
    p: Format
    coupling: Format
    coefficient: Format
    slope: Format
    variance: Format
    precision: Format
    llr: Format

    @staticmethod
    def of(bits: int, planes: int) -> "Formats":
        """Choose the formats for a word length of `bits`, and symbols of up to 4^planes-QAM."""
        check_whole("word_length", bits, *WORD_LENGTHS)
        signal = Format(bits, max(bits - planes - 2, 1))
        return Formats(
            *(signal, signal, signal, signal, signal),
            coupling=Format(bits, bits - 3),
            coefficient=Format(bits, bits - 3),
            slope=Format(bits, max(bits - 6, 1)),
            variance=Format(bits + 4, bits - 2),
            precision=Format(bits + 4, bits - 4),
            llr=Format(8, 2),
        )


class Inputs(NamedTuple):
    """What the factorisation hands over, as int64. Only `z` differs between vectors."""

    z: Tensor  # [C, T, U, 2]
    coupling: Tensor  # F[u, v]: [C, U, U, 2]
    step: Tensor  # [layers, C, 1, U], as are the next four
    slope: Tensor
    reflection: Tensor
    memory: Tensor
    gain: Tensor
    doubt_slope: Tensor  # [C, 1, U], as are the next two
    least_variance: Tensor
    planes: Tensor  # Q, or 0 for an idle user
    doubt_leak: Tensor  # One number, in the format of a slope


def layers(inputs: Inputs, a: Arithmetic) -> list[dict[str, Tensor]]:
    """Run the layers in integers (README.md, "Arithmetic").

    Args:
        inputs: What the factorisation hands over.
        a: The formats, and the counts of saturations.

    Returns:
        For each layer, the codes of "t", "s" and the new "p", each [C, T, U, 2].
    """
    f, states = a.formats, []
    p = torch.zeros_like(inputs.z)
    for k in range(len(inputs.step)):
        step, slope, reflection, memory, gain = (c[k][..., None] for c in inputs[2:7])
        coupled = shift(product(inputs.coupling, p), f.coupling.fraction)
        residual = a.limit("residual", inputs.z - coupled)
        t = a.limit("t", p + shift(step * residual, f.coefficient.fraction))
        b, margin = _staircase(t, slope, inputs.planes, f)
        s = a.limit("s", shift(gain * (b + margin), f.coefficient.fraction))
        p = a.limit("p", s + shift(reflection * (s - t) + memory * (p - s), f.coefficient.fraction))
        states.append({"t": t, "s": s, "p": p})
    return states


def doubts(t: Tensor, inputs: Inputs, f: Formats) -> Tensor:
    """Measure how near each estimate is to a decision boundary.

    Args:
        t: The codes of the last layer's t, [C, T, U, 2].
        inputs: What the factorisation hands over.
        f: The formats.

    Returns:
        Codes with the fraction of t, [C, T, U].
    """
    _, margin = _staircase(t, inputs.doubt_slope[..., None], inputs.planes, f)
    return (2 << f.t.fraction) - shift(margin.square().sum(-1), f.t.fraction)


def precision(doubt: Tensor, inputs: Inputs, a: Arithmetic) -> Tensor:
    """Compute the reciprocal of each user's variance.

    Args:
        doubt: What `doubts` returns, [C, T, U].
        inputs: What the factorisation hands over.
        a: The formats, and the counts of saturations.

    Returns:
        Codes in the format `precision`, [C, T, U].
    """
    f, leaks = a.formats, inputs.coupling.square().sum(-1).mT
    leaked = doubt @ (leaks - leaks.diagonal(dim1=1, dim2=2).diag_embed())
    leaked = shift(leaked, 2 * f.coupling.fraction + f.t.fraction - f.variance.fraction)
    variance = inputs.least_variance + shift(inputs.doubt_leak * leaked, f.slope.fraction)
    return reciprocal(variance, a)


def metrics(t: Tensor, planes: Tensor, f: Formats, width: int) -> Tensor:
    """Compute each bit's squared distance from the nearest level with a 0, less that with a 1.

    Args:
        t: The codes of estimates, [C, T, U, 2].
        planes: Each user's Q, or 0 for an idle user, [C, 1, U].
        f: The formats.
        width: The number of bits in a symbol, 2Q.

    Returns:
        Codes with the fraction of t, [C, T, U, width].
    """
    found = t.new_zeros(*t.shape[:-1], width)
    for user_planes in set(planes.unique().tolist()) - {0}:
        rank = torch.arange(2**user_planes)
        level, gray = 2 * rank + 1 - 2**user_planes, rank ^ (rank >> 1)
        cost = level * ((level << f.t.fraction) - 2 * t[..., None])  # (t - level)² less t².
        for q in range(user_planes):
            zero = ((gray >> (user_planes - 1 - q)) & 1).bool()
            metric = cost[..., zero].amin(-1) - cost[..., ~zero].amin(-1)
            found[..., 2 * q : 2 * q + 2] += metric * (planes == user_planes)[..., None]
    return found


def llrs(t: Tensor, inputs: Inputs, a: Arithmetic, width: int) -> Tensor:
    """Compute the layers' max-log LLRs, which are `metrics` times `precision`.

    Args:
        t: The codes of the last layer's t, [C, T, U, 2].
        inputs: What the factorisation hands over.
        a: The formats, and the counts of saturations.
        width: The number of bits in a symbol, 2Q.

    Returns:
        Codes in the format `llr`, [C, T, U, width].
    """
    f = a.formats
    precisions = precision(doubts(t, inputs, f), inputs, a)
    excess = f.t.fraction + f.precision.fraction - f.llr.fraction
    scaled = metrics(t, inputs.planes, f, width) * precisions[..., None]
    return a.limit("llr", shift(scaled, excess))


def _staircase(t: Tensor, slope: Tensor, planes: Tensor, f: Formats) -> tuple[Tensor, Tensor]:
    """The nearest decision boundary b, and clip(slope·(t - b), -1, 1)."""
    fraction = f.t.fraction
    edge = (((1 << planes) - 2).clamp(min=0) << fraction)[..., None]
    b = shift(t.clamp(-edge, edge), fraction + 1) << fraction + 1
    return b, shift(slope * (t - b), f.slope.fraction).clamp(-(1 << fraction), 1 << fraction)
