"""Whether torch is following a computation, and not only running it."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def tracing() -> bool:
    """Whether compile, export, vmap or jvp is active. Then no branch may depend on values."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def tracked(*tensors: Tensor) -> bool:
    """Whether a trace or a gradient needs to see what is done with these tensors."""
    return tracing() or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors))


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Keeps autocast from rounding real products to 16 bits."""
    kind = like.device.type
    enabled = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if enabled else nullcontext()
