"""`iteration.unroll` in place and in real arithmetic, for when no gradient is needed.

With z_q = 2^(q-1)·x_q, s = Σ z_q and the gap d = x_0 + y/ρ - s, the x_q step is
z_q ← clip(gain·(d + z_q), 2^(q-1)). Once all planes are done, s - y/ρ equals x_0 - d.
"""

import torch
from torch import Tensor

from unfolded.detectors.iteration import Penalties, Solver, State


@torch.no_grad()
def unroll(matched: Tensor, solve: Solver, penalties: Penalties) -> State:
    """The state after the last layer."""
    rho, gain = penalties
    m = _real(matched)
    x0 = _real(solve(matched, rho[0]))  # The first layer's x_q are zero, whatever its α.
    planes = [torch.zeros_like(m) for _ in range(gain.shape[1])]
    dual = x0.clone()  # y/ρ
    for k in range(1, len(rho)):
        gap = torch.addcmul(x0, dual, rho[k - 1] / rho[k], out=dual)
        for z in planes[1:]:
            gap -= z
        for i, z in enumerate(planes):
            if i:
                gap += z
            gap -= torch.mul(gap, gain[k, i], out=z).clamp_(-(2**i), 2**i)
        prior = x0.sub_(gap)
        x0 = _real(solve(_complex(torch.addcmul(m, prior, rho[k], out=gap)), rho[k]))
        dual = torch.sub(x0, prior, out=gap)
    scaled = tuple(_complex(z.div_(2**i)) for i, z in enumerate(planes))
    return State(scaled, _complex(x0), _complex(dual.mul_(rho[-1])))


def _real(x: Tensor) -> Tensor:
    return x.view(x.dtype.to_real())


def _complex(x: Tensor) -> Tensor:
    return x.view(x.dtype.to_complex())
