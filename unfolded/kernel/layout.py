"""Packs a table's values for the kernel. c/layout.h declares the same order as structures."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.kernel import native

VERSION, MARK = 5, -1e9

PS_ADMM_READOUT = (
    *("symbol_weight", "estimate_weight", "dual_weight"),
    *("rho_scale", "noise_weight", "correction_weight"),
)
GUARD_OUTPUTS = ("mmse", "rescue", "list", "soften")
CHANNEL_FEATURES = ("base", "size", "unknown", "noise", "loss", "blur", "order", "known")
VECTOR_FEATURES = ("doubt", "misfit", "lead", "lag", "depth", "gain")
FIT_FEATURES = ("excess", "outlier")  # Only the guard of a search has these.
FEATURES = CHANNEL_FEATURES + VECTOR_FEATURES + FIT_FEATURES
VETO = "veto"  # And this further output.


def guard_weights(
    prefix: str, features: tuple[str, ...], outputs: tuple[str, ...] = GUARD_OUTPUTS
) -> list[str]:
    """The names of each output's weight for each feature."""
    return [f"{prefix}{output}_{feature}" for output in outputs for feature in features]


def _guard(prefix: str) -> list[str]:
    return [*guard_weights(prefix, CHANNEL_FEATURES + VECTOR_FEATURES), f"{prefix}list_temper"]


class Order(NamedTuple):
    """The names of a model's values for the `whole` table, and of those for each layer."""

    kind: int
    whole: list[str]
    per_layer: list[str]

    def pack(
        self, values: Mapping[str, Tensor], defaults: Mapping[str, float], planes: int = 0
    ) -> Tensor:
        """float32 on the CPU: [N], or [C, T, N] for values that differ by vector.

        A number for the whole table that is not in `values` takes its default, or else zero.
        """
        first = values.get(self.per_layer[0], torch.empty(0, device="cpu"))
        layers, *vectors = first.shape  # Nothing, or [C, T, 1].
        parts = [values[name].reshape(layers, -1, *vectors) for name in self.per_layer if layers]
        mark = [MARK, VERSION, self.kind, layers, planes]
        head = [*mark, *(defaults.get(name, 0.0) for name in self.whole)]
        record = sum(part.shape[1] for part in parts)
        size = (*vectors, len(head) + layers * record)
        packed = torch.empty(size, dtype=torch.float32, device="cpu")
        packed[..., : len(head)] = torch.tensor(head, device="cpu")
        for index, name in enumerate(self.whole, start=len(mark)):
            if name in values:
                packed[..., index] = values[name]
        if layers:
            records = packed[..., len(head) :].unflatten(-1, (layers, record))
            records.copy_(torch.cat(parts, 1).movedim((0, 1), (-2, -1)))
        return packed[..., 0, :] if vectors else packed


PS_ADMM = Order(
    native.PS_ADMM,
    whole=[
        *PS_ADMM_READOUT,
        *(f"quiet_{name}" for name in PS_ADMM_READOUT),
        *("quiet_below", "check_below", "points", "demapper_shares_inverse"),
    ],
    per_layer=["rho", "gain"],
)
ADAPTIVE = Order(
    native.ADAPTIVE,
    whole=[
        *("rho", "balance", "ease", "reach", "falloff"),
        *("own_noise", "own_leak", "prior_leak", "doubt_leak", "doubt_sharpness"),
        *("scatter", "temper", "thaw", "anchor", "llr_limit", "heed", "guarded"),
        *_guard(""),
        *_guard("paths_"),
        *guard_weights("paths_", FIT_FEATURES),
        *("wide_start", "unpool_small", "fine_floor", "vetoes"),
        *guard_weights("paths_", FEATURES, (VETO,)),
    ],
    per_layer=[
        *("step", "sharpness", "reflection", "memory", "shrink", "spread"),
        *("step_trend", "sharpness_trend", "reflection_trend", "memory_trend", "trust"),
    ],
)
