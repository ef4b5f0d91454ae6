"""What the blocks share: a table behind Sionna's unit-energy constellations and its outputs."""

import importlib.util
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.devices import indexed
from unfolded.link.qam import MixedQAM
from unfolded.link.tracing import full_precision, tracing
from unfolded.models.options import OPTIONS
from unfolded.models.registry import model_for, options_of, varied
from unfolded.models.table_detector import TableDetector
from unfolded.sionna.arguments import Symbols
from unfolded.tables.table import Table

if TYPE_CHECKING or importlib.util.find_spec("sionna"):
    with torch.random.fork_rng():  # Importing Sionna reseeds torch.
        from sionna.phy import Block
else:

    class Block(nn.Module):
        """Without Sionna, a plain module in the precision and on the device of its inputs."""

        def __init__(self, precision: None = None, device: None = None) -> None:
            if precision or device:
                raise UnfoldedError("precision and device need Sionna. Install sionna-no-rt.")
            super().__init__()

        def forward(self, *arguments: Any, **named: Any) -> Any:
            return self.call(*arguments, **named)


Source = Table | TableDetector | str | Path


class TableBlock(Block):
    """The base of the blocks. `MIMODetector` describes the arguments.

    `positional` and `named` are those that `Symbols.of` reads.
    """

    def __init__(
        self,
        table: Source,
        output: str,
        positional: Sequence[Any],
        named: Mapping[str, Any],
        branches: int,
        paths: int,
        pool_priors: bool | None,
        trainable: bool,
        precision: str | None,
        device: str | None,
    ) -> None:
        check_choice("output", output, ("bit", "symbol"))
        try:
            super().__init__(precision=precision, device=device and indexed(device))
        except UnfoldedError:
            raise
        except (ValueError, RuntimeError, AssertionError) as error:  # torch's, for a device.
            raise UnfoldedError(
                f"{error}. Use 'single' or 'double', on a device at hand."
            ) from None
        self.output, given = output, {"branches": branches, "paths": paths}
        options = {name: value for name, value in given.items() if value != OPTIONS[name].default}
        if isinstance(table, TableDetector):
            orders, self.hard_out = Symbols.of(table.table, positional, **named)
            self.detector = _fitting(table, orders, options, pool_priors)
        else:
            table = table if isinstance(table, Table) else Table.load(table)
            orders, self.hard_out = Symbols.of(table, positional, **named)
            model = _pooling(varied(model_for(table), options), pool_priors)
            self.detector = model.detector(table, orders)
        if trainable:
            self.detector.make_trainable()

    @property
    def table(self) -> Table:
        """The table being run, with the current values if the block is trainable."""
        return self.detector.table

    def detect(
        self, y: Tensor, h: Tensor, n0: Tensor, prior: Tensor | None, orders: Tensor | None = None
    ) -> Tensor:
        """Detect symbols of unit energy.

        Args:
            y: Complex [..., B], or [..., B, T].
            h: Complex [..., B, U].
            n0: The noise variance, [...].
            prior: A-priori LLRs in the shape of the result, or None.
            orders: With mixed orders, each user's order as [..., U], if not the detector's.

        Returns:
            LLRs, [..., U, 2Q] or [..., U, T, 2Q].
        """
        qam, detector = self.detector.qam, self.detector
        named: Any = {} if prior is None else {"prior": prior}
        if not isinstance(qam, MixedQAM):  # A table's symbols lie on the odd integers.
            return torch.as_tensor(detector.llr(qam.energy**0.5 * y, h, qam.energy * n0, **named))
        qam = qam if orders is None else qam.with_orders(orders)
        qam = qam.fitted(h.shape[:-2], h.shape[-1], flat=False)
        amplitudes = (2 * (qam.orders.to(n0) - 1) / 3).rsqrt()[..., None, :]
        return torch.as_tensor(detector.llr(y, h * amplitudes, n0, qam=qam, **named))

    def present(self, llr: Tensor, orders: Tensor | None) -> Tensor:
        """Convert LLRs to the output that the block was asked for.

        Args:
            llr: [..., 2Q].
            orders: With mixed orders, each symbol's order, broadcasting against [...].

        Returns:
            LLRs or bits [..., 2Q], the symbols' logits [..., 4^Q], or their indices [...].
        """
        if self.output == "bit":
            return (llr > 0).to(llr.dtype) if self.hard_out else llr
        width = llr.shape[-1]
        points, shifts, stride = _labelling(width, orders, llr.device)
        if self.hard_out:
            return (((llr > 0).long() << shifts).sum(-1) // stride).int()
        with full_precision(llr):
            logits = llr @ ((points >> shifts[:, None]) & 1).to(llr.dtype)
        if isinstance(stride, Tensor):
            labels = (points * stride[..., None]).expand_as(logits)
            logits = logits.gather(-1, labels % 2**width).masked_fill(
                labels >= 2**width, -torch.inf
            )
        return logits.log_softmax(-1)

    def prior_llrs(self, prior: Tensor, orders: Tensor | None) -> Tensor:
        """Convert a prior to LLRs.

        Args:
            prior: LLRs [..., 2Q], or for the output "symbol" also logits [..., 4^Q].
            orders: With mixed orders, each symbol's order, broadcasting against [...].

        Returns:
            LLRs, [..., 2Q].
        """
        width = 2 * self.detector.qam.planes
        if self.output == "bit" or prior.shape[-1:] != (2**width,):
            return prior
        points, shifts, stride = _labelling(width, orders, prior.device)
        labels = points * (stride[..., None] if isinstance(stride, Tensor) else 1)
        logits = prior.clamp(-1e30, 1e30).masked_fill(labels >= 2**width, -1e30)[..., None]
        ones = (labels[..., None] >> shifts) & 1 == 1
        one = logits.where(ones, -1e30).logsumexp(-2)
        zero = logits.where(~ones, -1e30).logsumexp(-2)
        return one - zero


def equalizing_weights(noise: Tensor, n0: Tensor) -> Tensor:
    """The factors that bring each antenna's `noise` to their mean `n0`."""
    if not tracing() and ((noise <= 0) & (n0 > 0)).any():
        raise UnfoldedError("no is zero on some antennas only. Give all a positive one.")
    return torch.where(n0 > 0, n0 / noise.clamp(min=1e-37), 1).sqrt()


def _pooling(model: Any, pool_priors: bool | None) -> Any:
    """With a filter for each channel, or for each vector, under priors. None changes nothing."""
    if pool_priors is None:
        return model
    if not hasattr(model, "with_pooling"):
        raise UnfoldedError(f"model={model.name} has no pool_priors. Use model=adaptive.")
    return model.with_pooling(pool_priors)


def _fitting(
    detector: TableDetector, orders: Any, options: dict[str, int], pool_priors: bool | None
) -> TableDetector:
    """A user's own detector, which runs as it is."""
    qam = detector.qam
    present = qam.orders.unique() if isinstance(qam, MixedQAM) else torch.tensor([qam.order])
    wanted = None if orders is None else set(torch.tensor(orders).view(-1).tolist())
    if wanted not in (None, set(present.tolist())):
        raise UnfoldedError("num_bits_per_symbol differs from the detector's order. Leave it out.")
    if options not in ({}, options_of(detector.model)) or pool_priors is not None:
        raise UnfoldedError("A detector has its own branches, paths and pooling. Set them there.")
    return detector


def _labelling(
    width: int, orders: Tensor | None, device: torch.device
) -> tuple[Tensor, Tensor, Any]:
    """The indices of the points, the place of each bit, and the stride of each order's labels.

    The bits of a smaller order lead the label, so its index is the label's upper part.
    """
    stride = 1 if orders is None else 2**width // orders.to(device)
    return (
        torch.arange(2**width, device=device),
        torch.arange(width - 1, -1, -1, device=device),
        stride,
    )
