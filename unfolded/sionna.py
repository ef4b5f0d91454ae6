"""A learned table as a drop-in for Sionna 2's MIMO detectors."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from unfolded.detectors.inputs import as_complex
from unfolded.detectors.ps_admm import PSADMM
from unfolded.errors import UnfoldedError, check_choice
from unfolded.table import Table

__all__ = ["Detector"]


class Detector(nn.Module):
    """Detects x in y = H·x + n, where x has unit energy and n has covariance S.

    Args:
        table: A table, or the path of one.
        output: "bit" or "symbol".
        hard_out: Give decisions in place of LLRs or logits.

    Called as `detector(y, h, s)` with y [..., B], h [..., B, U] and s [..., B, B], whose leading
    axes broadcast. It returns, in the precision of the inputs:

    - "bit": LLRs log P(1)/P(0), or bits, as real [..., U, 2Q];
    - "symbol": log-probabilities [..., U, 4^Q] made from those LLRs, or int32 indices [..., U].

    Example:
        >>> import unfolded
        >>> detector = Detector(unfolded.pretrained(antennas=128, users=16, qam=16))
        >>> y, h = torch.randn(5, 128, dtype=torch.cfloat), torch.randn(5, 128, 16) + 0j
        >>> detector(y, h, torch.eye(128)).shape
        torch.Size([5, 16, 4])
    """

    def __init__(
        self, table: Table | str | Path, output: str = "bit", hard_out: bool = False
    ) -> None:
        super().__init__()
        check_choice("output", output, ("bit", "symbol"))
        self.output, self.hard_out = output, hard_out
        self.detector = PSADMM(table if isinstance(table, Table) else Table.load(table))

    def forward(self, y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        qam = self.detector.qam
        y, h, n0 = _whiten(as_complex("y", y), as_complex("h", h), as_complex("s", s))
        r = math.sqrt(qam.energy) * y  # The table's symbols lie on the odd integers.
        shifts = torch.arange(2 * qam.planes - 1, -1, -1, device=y.device)
        if self.hard_out:
            bits = qam.bits(self.detector(r, h))
            return bits.to(n0.dtype) if self.output == "bit" else (bits << shifts).sum(-1).int()
        llr = torch.as_tensor(self.detector.llr(r, h, qam.energy * n0))
        if self.output == "bit":
            return llr
        labels = (torch.arange(qam.order, device=y.device) >> shifts[:, None]) & 1
        return (llr @ labels.to(llr.dtype)).log_softmax(-1)


def _whiten(y: Tensor, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """y and h with white noise of variance n0. If it was white already, they are unchanged."""
    try:
        (antennas,), (rows, users), square = y.shape[-1:], h.shape[-2:], s.shape[-2:]
        batch = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], s.shape[:-2])
        if (rows, *square) != (antennas,) * 3:
            raise ValueError
    except (RuntimeError, ValueError):
        raise UnfoldedError(
            f"y, h and s have shapes {list(y.shape)}, {list(h.shape)} and {list(s.shape)}. "
            "Give [..., B], [..., B, U] and [..., B, B]."
        ) from None
    both = torch.cat([y.expand(*batch, -1)[..., None], h.expand(*batch, antennas, users)], -1)
    variances = s.diagonal(dim1=-2, dim2=-1).real.to(both.real.dtype)
    n0 = variances.mean(-1)
    if s.any():
        if s.count_nonzero() == variances.count_nonzero():  # Uncorrelated: nothing to factorise.
            failed = ~(variances > 0)
            both = both * (n0[..., None] / variances).sqrt()[..., None]
        else:
            factor, failed = torch.linalg.cholesky_ex(s.to(both.dtype) / n0[..., None, None])
            both = torch.linalg.solve_triangular(factor, both, upper=False)
        if failed.any():
            raise UnfoldedError("s is not positive definite. Give the covariance of the noise.")
    return both[..., 0], both[..., 1:], n0.expand(batch)
