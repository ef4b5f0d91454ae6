"""Packs a table's values for the kernel, in the order that c/layout.h defines."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

HEADER = re.sub(r"/\*.*?\*/", "", (Path(__file__).parent / "c/layout.h").read_text(), flags=re.S)
MACROS = dict(re.findall(r"#define (\w+) (\S+?)f?\s", HEADER))
VERSION, MARK = int(MACROS["LAYOUT_VERSION"]), float(MACROS["LAYOUT_MARK"])
STRUCTURES = {name: body for body, name in re.findall(r"struct \{(.*?)\} (\w+);", HEADER, re.S)}


def _members(structure: str) -> list[str]:
    """Their names in a table. That of a nested one starts with the name of what holds it,
    unless that is "noisy" or "plain"."""
    names = []
    for declaration in STRUCTURES[structure].split(";")[:-1]:
        kind, *own = re.findall(r"[a-z]\w*", declaration)
        nested = [""] if kind == "float" else [f"_{name}" for name in _members(kind)]
        names += [re.sub("^(noisy|plain)_", "", outer + inner) for outer in own for inner in nested]
    return names


class Order(NamedTuple):
    """The names of the values for the `whole` table, and of those for each layer."""

    whole: list[str]
    per_layer: list[str]

    def pack(self, values: Mapping[str, Tensor], defaults: Mapping[str, float]) -> Tensor:
        """float32 on the CPU: [N], or [C, T, N] for values that differ by vector.

        A number for the whole table that is not in `values` takes its default, or else zero.
        """
        layers, *vectors = values[self.per_layer[0]].shape  # Nothing, or [C, T, 1].
        parts = [values[name].reshape(layers, -1, *vectors) for name in self.per_layer]
        head = [MARK, VERSION, *(defaults.get(name, 0.0) for name in self.whole)]
        record = sum(part.shape[1] for part in parts)
        place = {"dtype": torch.float32, "device": "cpu"}
        packed = torch.empty(*vectors, len(head) + layers * record, **place)  # type: ignore[call-overload]
        packed[..., : len(head)] = torch.tensor(head, device="cpu")
        for index, name in enumerate(self.whole, start=2):
            if name in values:
                packed[..., index] = values[name]
        records = packed[..., len(head) :].unflatten(-1, (layers, record))
        records.copy_(torch.cat(parts, 1).movedim((0, 1), (-2, -1)))
        return packed[..., 0, :] if vectors else packed


PS_ADMM = Order(_members("ps_admm_table"), _members("ps_admm_layer"))
ADAPTIVE = Order(_members("adaptive_table"), _members("adaptive_layer"))
