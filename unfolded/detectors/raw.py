"""Unconstrained parameters, which keep 0 <= α_q < 4^(q-1)·ρ by construction.

A raw tensor is [layers, 1 + Q, ...]: log ρ, then the logit of α_q / (4^(q-1)·ρ) for each q.
"""

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.iteration import Penalties
from unfolded.system import System
from unfolded.table import Table

LOG_RHO_LIMIT = 27.0  # Within the range that a table allows.
LOGIT_LIMIT = 14.0  # α stays seven float32 steps below its bound.


def penalties(raw: Tensor) -> Penalties:
    rho = raw[:, 0].clamp(-LOG_RHO_LIMIT, LOG_RHO_LIMIT).exp()
    return Penalties(rho, 1 + raw[:, 1:].clamp(max=LOGIT_LIMIT).exp())


def to_table(raw: Tensor, system: System, normalize: str = "matrix") -> Table:
    rho, gain = (tensor.numpy(force=True) for tensor in penalties(raw.cpu().double()))
    alpha = (1 - 1 / gain) * rho[:, None] * 4.0 ** np.arange(system.planes)
    return Table(system.antennas, system.users, system.qam, rho, alpha, normalize)


def from_table(table: Table) -> Tensor:
    logits = torch.tensor(table.alpha / table.bound).logit().clamp(-LOGIT_LIMIT, LOGIT_LIMIT)
    return torch.cat([torch.tensor(table.rho).log()[:, None], logits], dim=1)
