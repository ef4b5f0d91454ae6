"""The floating-point side of the bit-true model: from a table and channels to integer factors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Observation, invert
from unfolded.link.qam import QAM
from unfolded.models.integers import WORD_LENGTHS, Format, nearest
from unfolded.models.parameters import Values
from unfolded.models.ps_admm import by_snr, demapper
from unfolded.models.ps_admm.fixed_point.integer import (
    DemapperFactors,
    Factor,
    LayerFactors,
    SignalFormats,
)
from unfolded.tables.penalties import SHARES_INVERSE

SHIFTS = (-8, 55)  # No product then leaves 64 bits.
FILTER_EXTRA_BITS = 4  # No later layer corrects an error of the first one's filter.
COARSEST_DUAL = 1 / 4  # The most by which one step of `dual` may move y/ρ.


def check_rho(rho: Sequence[float], formats: SignalFormats) -> None:
    """Refuse a word length at which `dual` cannot resolve y/ρ in the layer with the smallest ρ."""
    if len(rho) < 2:
        return
    layer = min(range(1, len(rho)), key=rho.__getitem__)  # In the first layer, y is zero.
    ratio, limit = sum(rho) / rho[layer], COARSEST_DUAL * 2**formats.dual.fraction
    if ratio > limit:
        bits = formats.x0.bits
        longer = [n for n in range(bits, WORD_LENGTHS[1] + 1) if ratio <= limit * 2 ** (n - bits)]
        remedy = f"Use a word length of {longer[0]} or more, or train" if longer else "Train"
        raise UnfoldedError(
            f"In layer {layer + 1}, rho is {rho[layer]:.3g}, or 1/{ratio:.0f} of the sum of all "
            f"layers' rho. A word length of {bits} allows no less than 1/{limit:.0f}. {remedy} "
            "with inverses=1, which gives all layers one rho."
        )


def factor(x: Tensor, bits: int, source: Format, result: Format) -> Factor:
    """Round numbers to codes that use their whole word, and a shift.

    Args:
        x: Real [C], or complex [C, U, U], where each row gets one shift.
        bits: The word length of the codes.
        source: The format of what x multiplies.
        result: The format of the product.

    Returns:
        The factor that turns codes of the one format into those of the other.
    """
    parts = torch.view_as_real(x) if x.is_complex() else x
    peak = parts.flatten(2).abs().amax(2) if x.is_complex() else x.abs()
    finer = result.fraction - source.fraction
    shift = (bits - 1 - finer - torch.frexp(peak)[1].long()).clamp(*SHIFTS)
    scale = (shift + finer).double().exp2()
    codes = (parts * (scale[..., None, None] if x.is_complex() else scale)).add_(0.5).floor_()
    largest = Format(bits, 0).largest
    return Factor(codes.clamp_(-largest, largest).long(), shift)


class Factorization:
    """Inverts in double precision, once for each distinct ρ, and rounds the results.

    Args:
        seen: C channels, each with one N0.
        values: The table's, in float64.
        normalize: Whether ρ is meant for H at unit power.
        formats: Those of the signals.

    Attributes:
        active: Whether a user is not idle, [C, 1, U].
        first_layers: For each layer, the index of the first one that has the same ρ.
    """

    def __init__(
        self, seen: Observation, values: Values, normalize: bool, formats: SignalFormats
    ) -> None:
        self.channel, self.n0, self.formats = seen.channel, seen.n0.double(), formats
        self.active = self.channel.column_power > demapper.IDLE_POWER
        stored = values["rho"].tolist()
        self.first_layers = [stored.index(rho) for rho in stored]
        self.values = by_snr.at_noise(values, self.n0)
        count = len(self.channel)
        self.rho = self.values["rho"].reshape(len(stored), -1).expand(-1, count)
        if not normalize:
            self.rho = (self.rho / self.channel.scale.double().flatten() ** 2).clamp(1e-20, 1e20)
        self.total = self.rho.sum(0)  # `dual` is y over this, so it stays as small as a correction.
        h = self.channel.h.to(torch.complex128)
        self._gram = h.mH @ h
        self._inverses = {k: self._inverted(self.rho[k]) for k in set(self.first_layers)}

    def layers(self) -> list[LayerFactors]:
        """The factors of each layer."""
        f, bits, antennas = self.formats, self.formats.x0.bits, self.channel.h.shape[1]
        gains = self.values["gain"]
        gains = gains.reshape(*gains.shape[:2], -1).expand(-1, -1, len(self.channel))
        first = antennas * self._inverses[0]
        matrices = [factor(first, bits + FILTER_EXTRA_BITS, f.matched, f.correction)]
        couplings = {
            k: factor(self._coupling(self._inverses[k], self.rho[k]), bits, f.gap, f.correction)
            for k in set(self.first_layers[1:])
        }
        matrices += [couplings[k] for k in self.first_layers[1:]]
        return [
            LayerFactors(
                factor(self.total / rho, bits, f.dual, f.target),
                [factor(gain, bits, f.target, f.target) for gain in own_gains],
                matrix,
                factor(rho / self.total, bits, f.correction, f.dual),
            )
            for rho, own_gains, matrix in zip(self.rho, gains, matrices, strict=True)
        ]

    def demapper(self, qam: QAM) -> DemapperFactors:
        """The factors of the demapper."""
        f, bits, (antennas, users) = self.formats, self.formats.x0.bits, self.channel.h.shape[1:]
        n0, found = self.n0.flatten(), demapper.coefficients_at(self.n0 / antennas, self.values)
        c = {name: found[name].flatten().expand_as(n0) for name in demapper.NAMES}
        if SHARES_INVERSE in self.values:
            shift, inverse = self.rho[-1], self._inverses[self.first_layers[-1]]
        else:
            shift = c["rho_scale"] * (n0 / qam.energy).clamp(min=1e-4)
            inverse = self._inverted(shift)
        coupling = self._coupling(inverse, shift)
        unbias = 1 / coupling.diagonal(dim1=1, dim2=2).real.clamp(min=1e-6)
        noise = (coupling * inverse.conj()).real.sum(2).clamp(min=1e-9) * unbias**2
        variance = (c["noise_weight"] * n0)[:, None] * noise
        dual_filter = (self.total[:, None] * unbias)[..., None] * inverse
        return DemapperFactors(
            factor(c["symbol_weight"], bits, f.x0, f.prior),
            factor(c["estimate_weight"], bits, f.x0, f.prior),
            factor(c["dual_weight"] * self.total / self.rho[-1], bits, f.dual, f.prior),
            factor(dual_filter, bits, f.dual, f.d),
            factor(unbias[..., None] * coupling, bits, f.offset, f.d),
            factor(c["correction_weight"] / users, bits, f.spread, f.variance),
            nearest(variance, f.variance).clamp(max=f.variance.largest),
        )

    def _inverted(self, shift: Tensor) -> Tensor:
        """W = (G + shift·I)⁻¹, with zeros for idle users."""
        shifted = self._gram.clone()
        least = 1e-14 * self.channel.h[0].numel()  # As in `Channel.inverse`.
        shifted.diagonal(dim1=1, dim2=2).add_(shift.clamp(min=least)[:, None])
        return invert(shifted) * self.active

    def _coupling(self, inverse: Tensor, shift: Tensor) -> Tensor:
        """W·G, which is I - shift·W."""
        coupling = inverse * -shift.view(-1, 1, 1)
        coupling.diagonal(dim1=1, dim2=2).add_(self.active[:, 0])
        return coupling
