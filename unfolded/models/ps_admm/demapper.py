"""Soft output from the last state of PS-ADMM. The equations are in README.md."""

import math
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_range
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM, power
from unfolded.models.parameters import Parameter, Values
from unfolded.models.ps_admm.iteration import State
from unfolded.tables.penalties import SHARES_INVERSE, Readout
from unfolded.tables.table import Table

QUIET = "quiet_"
SECTION = "quiet_readout"
NAMES = tuple(field.name for field in fields(Readout))
SIGNED = NAMES[:3]
CHECK_BELOW = "check_below"  # The N0/B below which the decisions are checked by their residual.
FITTED_REACH_DB = 5.0
IDLE_POWER = 1e-12  # A column of H with no more power than this is an idle user's.
USUAL_CHECK_BELOW = 1e-3  # For a table that does not record the SNRs of its training.


def _declared(prefix: str, start: Readout) -> dict[str, Parameter]:
    return {
        prefix + name: Parameter(value, None if name in SIGNED else 0, per_layer=False, span=8)
        for name, value in asdict(start).items()
    }


COEFFICIENTS = _declared("", Readout())
# Where noise is low, the decisions are mostly right, and the best filter is nearly the matched one.
PARAMETERS = COEFFICIENTS | _declared(QUIET, Readout(0.5, 0.5, 0.0, 1000.0))
PARAMETERS[f"{QUIET}below"] = Parameter(0.3, low=0, per_layer=False, span=8)


def values_of(table: Table) -> dict[str, float]:
    """Both sets of coefficients. Without a quiet one, `quiet_below` is zero.

    The key `SHARES_INVERSE` is there only if the demapper takes the last layer's inverse.
    """
    noisy = asdict(table.readout or Readout())
    section = table.extra.get(SECTION, noisy | {"below": 0})
    if not (isinstance(section, dict) and set(section) == {*NAMES, "below"}):
        raise UnfoldedError(f"{SECTION} must hold exactly below, {', '.join(NAMES)}.")
    check_range(f"{SECTION}.below", section["below"], 0, 1e6)
    Readout(**{name: section[name] for name in NAMES})
    shares = {SHARES_INVERSE: 1.0} if table.extra.get(SHARES_INVERSE) else {}
    return noisy | {QUIET + name: value for name, value in section.items()} | shares


def sharing_of(values: Values) -> dict[str, Tensor]:
    """The key `SHARES_INVERSE` of these values, if they have it."""
    return {name: values[name] for name in values.keys() & {SHARES_INVERSE}}


def check_below(table: Table) -> float:
    """The N0/B just above the highest SNR of the table's training, or zero if that is not known.

    A training that reached far above the SNR for a BER of 1e-3 has not fitted the demapper there.
    The margin is three deviations of a channel's mean power, by which N0 is divided.
    """
    mixture = table.training.get("mixture")
    parts = mixture if isinstance(mixture, list) else [table.training]
    try:
        highest = max(float(snr_db) for part in parts for snr_db in part["snr_db"])
        highest = min(highest, table.training.get("validation_snr_db", highest) + FITTED_REACH_DB)
        n0 = table.users * QAM(table.qam).energy / 10 ** (highest / 10)
    except (KeyError, TypeError, ValueError, ArithmeticError):
        return 0.0
    return n0 / table.antennas / (1 + 3 / math.sqrt(table.antennas * table.users))


def sections_of(values: Values) -> tuple[Readout | None, dict[str, Any]]:
    """The inverse of `values_of`: a table's `readout` and `extra`."""
    extra: dict[str, Any] = {SHARES_INVERSE: True} if SHARES_INVERSE in values else {}
    if NAMES[0] not in values:
        return None, extra
    noisy = Readout(*(float(values[name]) for name in NAMES))
    if values.get(f"{QUIET}below"):
        extra[SECTION] = {name: float(values[QUIET + name]) for name in (*NAMES, "below")}
    return noisy, extra


def coefficients_at(noise: Tensor, values: Values) -> Values:
    """The demapper's six numbers at a `noise` N0/B. They move to the quiet set, if there is one."""
    if f"{QUIET}below" not in values:
        return values
    depth = values[f"{QUIET}below"] / noise.clamp(min=1e-6)
    quietness = 1 - 1 / (1 + depth.clamp(max=1e3) ** 8)
    mixed = {n: values[n] + quietness * (values[QUIET + n] - values[n]) for n in NAMES}
    ratio = values[f"{QUIET}rho_scale"] / values["rho_scale"]
    return mixed | {"rho_scale": values["rho_scale"] * ratio**quietness}


def llrs(
    observation: Observation,
    state: State,
    rho: Tensor,
    values: Values,
    qam: QAM,
    inverse: Tensor | None = None,
) -> Tensor:
    """LLRs [C, T, U, 2Q]. `rho` is the last layer's, and `values` have the `COEFFICIENTS`.

    With `SHARES_INVERSE` among them, `inverse` may be that layer's, [C, U, U].
    """
    channel = observation.channel
    c = coefficients_at(observation.n0 / channel.h.shape[1], values)
    prior = c["symbol_weight"] * state.symbols + c["estimate_weight"] * state.x0
    prior = prior + c["dual_weight"] / rho * state.y
    shift = c["rho_scale"] * (observation.n0 / qam.energy).clamp(min=1e-4)
    shift = rho if SHARES_INVERSE in values else shift
    filtered, bias, noise = _filter(channel, observation.matched + shift * prior, shift, inverse)
    # An idle user's bias is zero but for rounding, so dividing by it would amplify that.
    active = channel.column_power > IDLE_POWER
    prior, bias, noise = prior * active, (bias * active).clamp(min=1e-6), noise * active
    correction = (filtered - prior) * (active / bias)
    variance = c["noise_weight"] * observation.n0 * noise.clamp(min=1e-9) / bias**2
    variance = variance + c["correction_weight"] * power(correction).mean(-1, keepdim=True)
    estimate = prior + correction
    lowest = _variance_of_failures(observation, estimate.detach(), values.get(CHECK_BELOW), qam)
    return qam.llr(estimate, variance.maximum(lowest).clamp(min=1e-6))


def _variance_of_failures(
    observation: Observation, estimate: Tensor, below: Tensor | None, qam: QAM
) -> Tensor:
    """Up to 1 for a vector whose decisions leave a residual that the noise cannot explain.

    The fitted variance falls with N0, while the layers go on failing on a few vectors. Above the
    SNRs of its training, a table would be sure of those wrong bits.
    """
    h, n0 = observation.channel.h.detach(), observation.n0.detach()
    if below is None:  # The demapper is being fitted.
        return torch.zeros_like(n0)
    antennas = h.shape[1]
    residual = power(observation.r.detach() - qam.slice(estimate) @ h.mT).sum(-1, keepdim=True)
    plausible = n0.clamp(min=1e-4) * (antennas + 3 * math.sqrt(antennas))
    beyond = 1 - n0 / antennas / torch.where(below > 0, below, USUAL_CHECK_BELOW)
    return beyond * (residual / plausible - 1).clamp(0, 1)


def _filter(
    channel: Channel, b: Tensor, shift: Tensor, w: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """W·b, diag(W·G) and diag(W·G·W), for W = (G + shift·I)⁻¹, which may be at hand."""
    if w is None and channel.differentiated and shift.shape[1] == 1:
        w = channel.inverse(shift)
    if w is not None:
        diagonal = w.diagonal(dim1=1, dim2=2).real[:, None]
        bias, noise = 1 - shift * diagonal, diagonal - shift * power(w).sum(1, keepdim=True)
        return b @ w.mT.to(b.dtype), bias.to(shift.dtype), noise.to(shift.dtype)
    values = channel.spectrum.values
    response = values / (values + shift)
    noise = channel.diagonal(response / (values + shift))
    return channel.solve(b, shift), channel.diagonal(response), noise
