"""Applies a table's section `by_snr`. Its twin is `factors_at` in kernel/c/ps_admm_noise.h."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.link.qam import QAM
from unfolded.models.parameters import Values
from unfolded.models.ps_admm import demapper
from unfolded.tables import by_snr
from unfolded.tables.by_snr import SECTION
from unfolded.tables.table import Table

NEPERS_PER_DB = math.log(10) / 10


def curves_of(table: Table) -> np.ndarray:
    """The section in the quantities that are interpolated linearly, with a row for each SNR.

    They are -log N0 for H at unit power, the logarithm of ρ's factor, α's factor over ρ's, the
    demapper's three weights, and the logarithms of its three scales.
    """
    snr_db, rho_factor, alpha_factor, *coefficients = by_snr.points(table.extra[SECTION]).T
    quietness = snr_db * NEPERS_PER_DB - math.log(table.users * QAM(table.qam).energy)
    weights, scales = coefficients[:3], np.log(coefficients[3:])
    factors = np.log(rho_factor), alpha_factor / rho_factor
    return np.stack([quietness, *factors, *weights, *scales], axis=1)


def scaled(values: Values, rho_factor: Tensor, alpha_share: Tensor) -> dict[str, Tensor]:
    """ρ times `rho_factor`, and α_q times `rho_factor`·`alpha_share`, as `rho` and `gain`.

    With a share of at most 1 the constraint still holds. The factors' axes come last in the result.
    """
    rho, gain = values["rho"], values["gain"]
    if rho.ndim == 1:
        axes = (..., *[None] * rho_factor.ndim)
        rho, gain = rho[axes], gain[axes]
    return {"rho": rho * rho_factor, "gain": gain / (gain * (1 - alpha_share) + alpha_share)}


def at_noise(values: Values, n0: Tensor) -> Values:
    """The penalties and the demapper for N0 [C, T, 1], in the units of an H at unit power.

    Values without the section stay as they are. So do those where N0 is 0, which means unknown.
    """
    if SECTION not in values:
        return values
    places, curves = values[SECTION][:, 0], values[SECTION][:, 1:]
    passed = ((-n0.clamp(min=1e-30).log() - places[:-1]) / places.diff()).clamp(0, 1)
    point = curves[0] + (passed[..., None] * curves.diff(dim=0)).sum(-2)
    log_factor, share, *raw = point.split(1, dim=-1)
    known, usual = n0 > 0, demapper.coefficients_at(torch.zeros_like(n0), values)
    found = scaled(values, log_factor.where(known, 0).exp(), share.where(known, 1).clamp(0, 1))
    for name, x in zip(demapper.NAMES, raw, strict=True):
        found[name] = torch.where(known, x if name in demapper.SIGNED else x.exp(), usual[name])
    kept = (name for name in values if name != SECTION and not name.startswith(demapper.QUIET))
    return {name: values[name] for name in kept} | found
