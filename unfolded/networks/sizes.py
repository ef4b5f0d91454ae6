"""Finds the shapes of a network's weights without taking memory for them."""

import math
from collections.abc import Callable

import torch
from torch import nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from unfolded.errors import UnfoldedError

MAX_WEIGHTS = 2.5e8  # Training takes some 60 bytes for each, with its copies and its checkpoint.
SMALL = 2**16  # Entries of a weight that is not worth leaving out.

Shapes = dict[str, list[int]]


def shapes_of(build: Callable[[], nn.Module]) -> Shapes:
    """Find the shapes of a network's parameters.

    Args:
        build: Constructs the network.

    Returns:
        The shapes by name. It is empty if the constructor needs the parameters' values.
    """

    def without_values(module: nn.Module, name: str, weight: nn.Parameter) -> nn.Parameter:
        if nn.parameter.is_lazy(weight) or weight.is_meta or weight.numel() < SMALL:
            return weight
        return nn.Parameter(torch.empty_like(weight, device="meta"), weight.requires_grad)

    try:
        with register_module_parameter_registration_hook(without_values):  # type: ignore[arg-type]
            return {name: list(weight.shape) for name, weight in build().named_parameters()}
    except Exception:  # The real construction reports what is amiss.
        return {}


def check_size(name: str, shapes: Shapes, limit: float) -> None:
    """Raise an `UnfoldedError` if the named network's `shapes` hold more than `limit` weights."""
    if (count := sum(map(math.prod, shapes.values()))) > limit:
        raise UnfoldedError(
            f"{name} would have {count:.3g} weights, and the limit is {limit:.3g}. Use fewer users "
            f"or layers, or pass +model.max_weights={count} if you have about "
            f"{60 * count / 2**30:.0f} GiB of memory."
        )
