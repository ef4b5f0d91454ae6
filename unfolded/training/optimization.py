"""An optimiser, the schedule of its learning rate, and the clipping of its gradient."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice, check_range, check_whole

# The share of the learning rate, when a share of the steps is done.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
    "linear": lambda progress: 1 - progress,
    "constant": lambda progress: 1.0,
}
NO_GRADIENT = (
    "No step of an epoch had a finite gradient, so nothing was trained. Look for NaN in the data, "
    "and for a square root, a norm or a division at zero in the layers or the loss."
)


@dataclass(frozen=True)
class Optimization:
    """How gradients become steps.

    Attributes:
        optimizer: A class of `torch.optim`, or whatever is called like one.
        arguments: The optimiser's arguments, such as `weight_decay`.
        lr: The learning rate, if not the preset's.
        schedule: One of `SCHEDULES`, or such a function.
        warmup_steps: The rate rises evenly over so many steps.
        clip_norm: The largest norm of the gradient, if any.
    """

    optimizer: Any = torch.optim.Adam
    arguments: Mapping[str, Any] = field(default_factory=dict)
    lr: float | None = None
    schedule: Any = "cosine"
    warmup_steps: int = 10
    clip_norm: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.schedule):
            check_choice("optimizer.schedule", self.schedule, SCHEDULES)
        check_whole("optimizer.warmup_steps", self.warmup_steps, 0, 1e9)
        if self.lr is not None:
            check_range("optimizer.lr", self.lr, 0, 10)
        if self.clip_norm is not None:
            check_range("optimizer.clip_norm", self.clip_norm, 1e-12, 1e12)
        self._optimizer([torch.zeros(1, 1, requires_grad=True)], 1e-3)  # It may refuse.

    def configured(
        self, parameters: Iterable[Tensor], rate: float, progress: Callable[[int], float]
    ) -> Any:
        """What `configure_optimizers` returns. `progress` is the share that a step stands at."""
        optimizer = self._optimizer(list(parameters), rate if self.lr is None else self.lr)

        def factor(step: int) -> float:
            return min(1, (step + 1) / max(self.warmup_steps, 1)) * self.decay(progress(step))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def decay(self, progress: float) -> float:
        """The share of the learning rate, when that share of the steps is done."""
        schedule = self.schedule if callable(self.schedule) else SCHEDULES[self.schedule]
        return float(schedule(min(progress, 1)))

    def clip(self, groups: Iterable[Iterable[Tensor]]) -> bool:
        """Limit the gradient of each group of parameters, and drop one that is not finite.

        Returns whether any group has a gradient left.
        """
        left = False
        for group in groups:
            moved = [parameter for parameter in group if parameter.grad is not None]
            norm = torch.nn.utils.get_total_norm([p.grad for p in moved], foreach=True)  # type: ignore[misc]
            if not norm.isfinite():
                for parameter in moved:
                    parameter.grad = None
            elif self.clip_norm is not None and norm > self.clip_norm:
                torch.nn.utils.clip_grads_with_norm_(moved, self.clip_norm, norm, foreach=True)
            left |= any(parameter.grad is not None for parameter in moved)
        return left

    def _optimizer(self, parameters: list[Tensor], rate: float) -> torch.optim.Optimizer:
        try:
            optimizer = self.optimizer(parameters, lr=rate, **self.arguments)
        except (TypeError, ValueError) as error:
            raise UnfoldedError(
                f"optimizer cannot be built ({error}). Give adam, adamw, sgd or the class of an "
                "optimiser, with keys that it takes."
            ) from None
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise UnfoldedError("optimizer must be adam, adamw, sgd or a class of torch.optim.")
        return optimizer
