"""PS-ADMM from the matched filter's output to the LLRs: integers only. README.md specifies it."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_whole
from unfolded.link.qam import QAM
from unfolded.models.integers import (
    LOG,
    WORD_LENGTHS,
    Arithmetic,
    Format,
    add_logs,
    product,
    reciprocal,
    shift,
)

EXTRA_BITS = 8  # Of the wide signals. At a word length of 16, they still fit an FPGA's multiplier.


class SignalFormats(NamedTuple):
    """Each signal's format, in the order in which they are computed."""

    matched: Format
    target: Format
    gap: Format
    correction: Format
    x0: Format
    dual: Format
    prior: Format
    offset: Format
    d: Format
    t: Format
    spread: Format
    variance: Format
    precision: Format
    llr: Format

    @staticmethod
    def of(bits: int, planes: int) -> "SignalFormats":
        """Choose the formats for a word length of `bits`, and symbols of 4^planes-QAM."""
        check_whole("word_length", bits, *WORD_LENGTHS)
        if (fraction := bits - planes - 2) < 1:
            raise UnfoldedError(
                f"{bits} bits cannot hold {4**planes}-QAM. "
                f"Use a word length of {planes + 3} or more."
            )
        wide = bits + EXTRA_BITS
        narrow, fine = Format(bits, fraction), Format(wide, fraction + EXTRA_BITS)
        return SignalFormats(
            **dict.fromkeys(("target", "gap", "x0", "t"), narrow),
            **dict.fromkeys(("prior", "offset", "d"), Format(bits + 4, fraction)),
            matched=Format(wide, fraction + 4),
            correction=fine,
            dual=fine,
            spread=Format(wide + 4, fraction),
            variance=Format(wide, bits - 2),
            precision=Format(wide, bits),
            llr=Format(8, 2),
        )


class Factor(NamedTuple):
    """A number or a matrix for each channel, which multiplies codes by `codes` / 2^`shift`.

    Attributes:
        codes: [C], or [C, U, U, 2] for a matrix.
        shift: [C], or [C, U] with one for each row of a matrix.
    """

    codes: Tensor
    shift: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Multiply the codes x [C, T, U, 2], and round."""
        if self.codes.ndim == 1:
            return shift(self.codes.view(-1, 1, 1, 1) * x, self.shift.view(-1, 1, 1, 1))
        return shift(product(self.codes, x), self.shift[:, None, :, None])


class LayerFactors(NamedTuple):
    """What one layer multiplies by. `matrix` is the filter in layer 1, and then a coupling."""

    reach: Factor
    gains: Sequence[Factor]
    matrix: Factor
    step: Factor


class DemapperFactors(NamedTuple):
    """What the demapper multiplies by. `least_variance` [C, U] holds the codes of a variance."""

    symbol_weight: Factor
    estimate_weight: Factor
    dual_weight: Factor
    dual_filter: Factor
    offset_filter: Factor
    correction_weight: Factor
    least_variance: Tensor


def layers(
    matched: Tensor, factors: Sequence[LayerFactors], a: Arithmetic
) -> Iterator[dict[str, Tensor]]:
    """Run the layers.

    Args:
        matched: The codes of the matched filter's output, [C, T, U, 2].
        factors: Those of each layer.
        a: The formats, and the counts of saturations.

    Yields:
        For each layer, the codes of "target", "s", "correction", "x0" and "dual", [C, T, U, 2].
    """
    one = 1 << a.formats.x0.fraction
    x0 = dual = s = torch.zeros_like(matched)
    planes = [s] * len(factors[0].gains)
    for k, layer in enumerate(factors):
        target = a.limit("target", x0 + layer.reach(dual))
        for q, gain in enumerate(layer.gains):
            others = s - planes[q]
            planes[q] = gain(target - others).clamp(-(one << q), one << q)
            s = others + planes[q]
        operand = a.limit("gap", x0 - s) if k else matched
        correction = a.limit("correction", layer.matrix(operand))
        x0 = a.limit("x0", s + shift(correction, EXTRA_BITS))
        dual = a.limit("dual", dual + layer.step(correction))
        yield {"target": target, "s": s, "correction": correction, "x0": x0, "dual": dual}


def demap(
    last: dict[str, Tensor], c: DemapperFactors, a: Arithmetic, planes: int
) -> dict[str, Tensor]:
    """Run the demapper.

    Args:
        last: What `layers` yields for the last layer.
        c: The demapper's factors.
        a: The formats, and the counts of saturations.
        planes: Q.

    Returns:
        The codes of "prior" and "t" [C, T, U, 2], "precision" [C, T, U] and "llr" [C, T, U, 2Q].
    """
    s, x0, dual = last["s"], last["x0"], last["dual"]
    prior = a.limit("prior", c.symbol_weight(s) + c.estimate_weight(x0) + c.dual_weight(dual))
    d = a.limit("d", c.dual_filter(dual) + c.offset_filter(a.limit("offset", x0 - prior)))
    t = a.limit("t", prior + d)
    spread = a.limit("spread", shift(d.square().sum((2, 3), keepdim=True), a.formats.d.fraction))
    precision = reciprocal(c.least_variance[:, None] + c.correction_weight(spread)[..., 0], a)
    llr = _llrs(t, precision, a, planes)
    return {"prior": prior, "t": t, "precision": precision, "llr": llr}


def _llrs(t: Tensor, precision: Tensor, a: Arithmetic, planes: int) -> Tensor:
    """Each bit sums the likelihoods of its levels from the lowest one up: [C, T, U, 2Q]."""
    f, qam = a.formats, QAM(4**planes)
    levels = torch.arange(-qam.peak, qam.peak + 1, 2, device="cpu")
    labels = qam.bits(levels.to(torch.complex64))[:, ::2].T.tolist()
    excess = f.t.fraction + f.precision.fraction - LOG.fraction
    likelihoods = [  # t² - (t - level)², times the precision.
        shift(precision[..., None] * level * (2 * t - (level << f.t.fraction)), excess)
        for level in levels.long().tolist()
    ]

    def total(bits: list[int], value: int) -> Tensor:
        return reduce(
            add_logs, (x for x, bit in zip(likelihoods, bits, strict=True) if bit == value)
        )

    ratios = torch.cat([total(bits, 1) - total(bits, 0) for bits in labels], dim=-1)
    return a.limit("llr", shift(ratios, LOG.fraction - f.llr.fraction))
