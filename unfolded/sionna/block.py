"""What both blocks share: a table behind Sionna's unit-energy constellations and its outputs."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.qam import MixedQAM
from unfolded.models.registry import model_named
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


class TableBlock(Block):
    def __init__(
        self,
        table: Table | str | Path,
        output: str,
        hard_out: bool,
        num_bits_per_symbol: Any,
        branches: int,
        precision: str | None,
        device: str | None,
    ) -> None:
        check_choice("output", output, ("bit", "symbol"))
        try:
            super().__init__(precision=precision, device=device)
        except UnfoldedError:
            raise
        except ValueError as error:
            raise UnfoldedError(
                f"{error}. Use 'single' or 'double', on a device at hand."
            ) from None
        table = table if isinstance(table, Table) else Table.load(table)
        self.output, self.hard_out = output, hard_out
        model = model_named(table.model).with_branches(branches)
        self.detector = model.detector(table, _orders(num_bits_per_symbol, table))

    def detect(self, y: Tensor, h: Tensor, n0: Tensor, orders: Tensor | None = None) -> Tensor:
        """LLRs [..., U, (T), 2Q] for symbols of unit energy, and mixed `orders` [..., U]."""
        qam, detector = self.detector.qam, self.detector
        if not isinstance(qam, MixedQAM):  # A table's symbols lie on the odd integers.
            return torch.as_tensor(detector.llr(qam.energy**0.5 * y, h, qam.energy * n0))
        qam = qam if orders is None else qam.with_orders(orders)
        qam = qam.fitted(h.shape[:-2], h.shape[-1], flat=False)
        amplitudes = (2 * (qam.orders.to(n0) - 1) / 3).rsqrt()[..., None, :]
        return torch.as_tensor(detector.llr(y, h * amplitudes, n0, qam))  # type: ignore[call-arg]

    def present(self, llr: Tensor, orders: Tensor | None) -> Tensor:
        """The output that was asked for, from LLRs [..., 2Q]. `orders` broadcast against [...]."""
        if self.output == "bit":
            return (llr > 0).to(llr.dtype) if self.hard_out else llr
        width = llr.shape[-1]
        points = torch.arange(2**width, device=llr.device)
        shifts = torch.arange(width - 1, -1, -1, device=llr.device)
        # The bits of a smaller order lead the label, so its index is the label's upper part.
        stride = 1 if orders is None else 2**width // orders.to(llr.device)
        if self.hard_out:
            return (((llr > 0).long() << shifts).sum(-1) // stride).int()
        logits = llr @ ((points >> shifts[:, None]) & 1).to(llr.dtype)
        if isinstance(stride, Tensor):
            labels = (points * stride[..., None]).expand_as(logits)
            logits = logits.gather(-1, labels % 2**width).masked_fill(
                labels >= 2**width, -torch.inf
            )
        return logits.log_softmax(-1)


def _orders(num_bits_per_symbol: Any, table: Table) -> Any:
    """None for the table's order, one order, or a flat list of them."""
    if num_bits_per_symbol is None:
        if table.qam is None:
            raise UnfoldedError("This table serves any QAM order. Pass num_bits_per_symbol.")
        return None
    bits = np.ravel(torch.as_tensor(num_bits_per_symbol).tolist()).tolist()
    for count in bits or [None]:
        check_choice("num_bits_per_symbol", count, (2, 4, 6, 8, 10))
    orders = [2 ** int(count) for count in bits]
    return orders if len(set(orders)) > 1 else orders[0]
