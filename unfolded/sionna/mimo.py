"""A learned table as a drop-in for Sionna 2's MIMO detectors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.inputs import as_complex
from unfolded.errors import UnfoldedError
from unfolded.link.tracing import tracing
from unfolded.sionna.arguments import AS_FOR_LINEAR
from unfolded.sionna.block import Source, TableBlock


class MIMODetector(TableBlock):
    """Detects x in y = H·x + n, where x has unit energy and n has covariance S.

    It is called as `detector(y, h, s, prior=None)`: see `call`.

    Args:
        table: A table, the path of one, or a detector that runs one.
        output: "bit" or "symbol".
        *positional: As in Sionna: `num_bits_per_symbol` and `hard_out`, or "qam",
            `num_bits_per_symbol`, `constellation` and `hard_out`. A lone True, False, 0 or 1 is
            `hard_out`.
        hard_out: Give decisions in place of LLRs or logits.
        num_bits_per_symbol: By default, the table's. The adaptive model also takes one for each
            stream. The output is then as wide as the largest order needs.
        constellation_type: "qam", as in Sionna.
        constellation: Sionna's, which must be QAM.
        branches: Of the adaptive model.
        paths: Of the adaptive model's search.
        trainable: Expose the table's numbers as a parameter. `table` has their current values.
        precision: "single" or "double". By default it is Sionna's global one, except that inputs
            in double precision keep it.
        device: By default, Sionna's.

    Raises:
        UnfoldedError: If the constellation is no QAM, or the table cannot serve its order or these
            options.

    Example:
        >>> import unfolded
        >>> detector = MIMODetector(unfolded.pretrained(antennas=128, users=16, qam=16))
        >>> y, h = torch.randn(5, 128, dtype=torch.cfloat), torch.randn(5, 128, 16) + 0j
        >>> detector(y, h, torch.eye(128)).shape
        torch.Size([5, 16, 4])
    """

    def __init__(
        self,
        table: Source,
        output: str = "bit",
        *positional: Any,
        hard_out: bool | None = None,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation_type: str | None = None,
        constellation: Any = None,
        branches: int = 1,
        paths: int = 0,
        trainable: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        given = constellation_type, num_bits_per_symbol, constellation, hard_out
        named = dict(zip(AS_FOR_LINEAR, given, strict=True))
        super().__init__(
            table, output, positional, named, branches, paths, None, trainable, precision, device
        )
        self._keeps_double = precision is None

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect. The leading axes of the inputs broadcast.

        Args:
            y: Complex [..., B].
            h: Complex [..., B, U].
            s: The noise's covariance, complex [..., B, B].
            prior: A-priori values, with the shape and the sign of the soft output.

        Returns:
            For "bit", LLRs log P(1)/P(0) or hard bits, [..., U, 2Q]. For "symbol",
            log-probabilities [..., U, 4^Q] or int32 indices [..., U]. With a prior, the soft output
            is extrinsic.

        Raises:
            UnfoldedError: If the shapes do not fit each other or the detector, or a value is not
                finite.
        """
        y, h, n0 = _whiten(as_complex("y", y), as_complex("h", h), as_complex("s", s))
        orders = getattr(self.detector.qam, "orders", None)
        if prior is not None:
            prior = self.prior_llrs(torch.as_tensor(prior), orders)
            prior = prior.expand(*h.shape[:-2], -1, -1) if 2 <= prior.ndim < h.ndim else prior
        return self.present(self.detect(y, h, n0, prior), orders)

    def _convert(self, value: Any) -> Any:
        if hasattr(value, "dtype") and self._keeps_double:
            value = torch.as_tensor(value)
            if value.dtype in (torch.float64, torch.complex128):
                return value.to(self.device)
        return super()._convert(value)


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
    dtype = torch.promote_types(y.dtype, h.dtype)
    y, h = y.to(dtype).expand(*batch, antennas), h.to(dtype).expand(*batch, antennas, users)
    variances = s.diagonal(dim1=-2, dim2=-1).real.to(y.real.dtype)
    n0 = variances.mean(-1)
    if tracing() or s.count_nonzero() > variances.count_nonzero():
        # In double precision, since a strong jammer takes up most digits of single.
        silent, double = (n0 == 0)[..., None, None], torch.complex128
        shape = s.to(double) / torch.where(silent, 1, n0[..., None, None])
        factor, failed = torch.linalg.cholesky_ex(shape + silent * torch.eye(antennas).to(shape))
        both = torch.cat([y[..., None], h], -1).to(double)
        both = torch.linalg.solve_triangular(factor, both, upper=False).to(dtype)
        y, h = both[..., 0], both[..., 1:]
    else:  # Uncorrelated: nothing to factorise.
        failed = ~(variances > 0) & variances.any()
        if (variances != variances[..., :1]).any():
            weights = (n0[..., None] / variances).sqrt()
            y, h = y * weights, h * weights[..., None]
    if not tracing() and failed.any():
        raise UnfoldedError("s is not positive definite. Give the covariance of the noise.")
    return y, h, n0.expand(batch)
