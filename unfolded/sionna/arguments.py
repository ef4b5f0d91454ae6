"""Reads the constellation and `hard_out` in each of the ways that Sionna's detectors take them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded.errors import UnfoldedError, check_choice
from unfolded.link.qam import QAM
from unfolded.tables.table import Table

AS_FOR_EP = ("num_bits_per_symbol", "hard_out")
AS_FOR_LINEAR = ("constellation_type", "num_bits_per_symbol", "constellation", "hard_out")
ONLY_QAM = "A table detects Gray-labelled square QAM of unit energy. Use constellation_type='qam'."


class Symbols(NamedTuple):
    """`orders` is None for the table's order, one order, or a flat list of them."""

    orders: Any
    hard_out: bool

    @staticmethod
    def of(table: Table, positional: Sequence[Any], **named: Any) -> "Symbols":
        """Read a block's arguments about the constellation.

        Args:
            table: The block's table.
            positional: The arguments after `output` and any grid.
            **named: Those in `AS_FOR_LINEAR`, each None unless it was given by name.

        Returns:
            The orders, and whether hard decisions are wanted.
        """
        positional = _after_iterations(positional)
        linear = len(positional) > 2 or any(isinstance(first, str) for first in positional[:1])
        names: Sequence[str] = AS_FOR_LINEAR if linear else AS_FOR_EP
        if len(positional) == 1 and _is_flag(positional[0]):
            names = AS_FOR_EP[1:]
        if len(positional) > len(names):
            raise UnfoldedError(f"After {', '.join(names)}, give each argument by its name.")
        for name, value in zip(names, positional, strict=False):
            if named[name] is not None and value is not None:
                raise UnfoldedError(f"{name} is given twice. Give it once.")
            named[name] = named[name] if value is None else value
        kind, bits, constellation, hard_out = (named[name] for name in AS_FOR_LINEAR)
        if not (hard_out is None or _is_flag(hard_out)):
            raise UnfoldedError(
                f"hard_out is {hard_out!r}. Give True or False, and bits as num_bits_per_symbol."
            )
        if constellation is not None:
            bits = _bits_of(constellation, bits)
        elif kind not in (None, "qam"):
            raise UnfoldedError(f"constellation_type is {kind!r}. {ONLY_QAM}")
        return Symbols(_orders(bits, table), bool(hard_out))


def _after_iterations(positional: Sequence[Any]) -> Sequence[Any]:
    """Sionna's MMSE-PIC takes a demapping method and `num_iter` before the constellation."""
    if positional and isinstance(positional[0], str) and positional[0] == "app":
        positional = positional[1:]
    if len(positional) < 2 or type(positional[0]) is not int:
        return positional
    if not (isinstance(positional[1], str) or (positional[1] is None and len(positional) > 2)):
        return positional
    if positional[0] != 1:
        raise UnfoldedError(
            f"num_iter is {positional[0]}, but a table's layers take the place of MMSE-PIC's "
            "self-iterations. Give 1, or leave it out."
        )
    return positional[1:]


def _is_flag(value: Any) -> bool:
    return (
        value is not None
        and not isinstance(value, str | Sequence)
        and np.ndim(value) == 0
        and value in (0, 1)
    )


def _bits_of(constellation: Any, stated: Any) -> int:
    """The bits of a Sionna `Constellation` whose points are those of QAM."""
    bits: Any = getattr(constellation, "num_bits_per_symbol", None)
    if bits not in (2, 4, 6, 8, 10):
        raise UnfoldedError(f"This constellation is not QAM. {ONLY_QAM}")
    qam, labels = QAM(2**bits), torch.arange(2**bits)[:, None] >> torch.arange(bits - 1, -1, -1) & 1
    points = constellation().detach().to("cpu", torch.complex64)
    if not torch.allclose(points, qam.modulate(labels) / qam.energy**0.5, atol=1e-4):
        raise UnfoldedError(f"This constellation is not QAM. {ONLY_QAM}")
    if stated not in (None, bits):
        raise UnfoldedError(
            f"The constellation has {bits} bits, not {stated}. Give one of the two."
        )
    return bits


def _orders(num_bits_per_symbol: Any, table: Table) -> Any:
    if num_bits_per_symbol is None:
        if table.qam is None:
            raise UnfoldedError("This table serves any QAM order. Pass num_bits_per_symbol.")
        return None
    bits = np.ravel(torch.as_tensor(num_bits_per_symbol).tolist()).tolist()
    for count in bits or [None]:
        check_choice("num_bits_per_symbol", count, (2, 4, 6, 8, 10))
    orders = [2 ** int(count) for count in bits]
    return orders if len(set(orders)) > 1 else orders[0]
