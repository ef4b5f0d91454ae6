"""The losses of ordinary backpropagation. Each takes the layers' outputs and the sent symbols."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_choice, check_range
from unfolded.link.qam import QAM, power
from unfolded.models import outputs

Loss = Callable[[Sequence[Tensor], Tensor, QAM], Tensor]

# The weight of layer k = 1, 2, ... Those of "log" are DetNet's, shifted so that layer 1 counts.
WEIGHTS: dict[str, Callable[[Tensor], Tensor]] = {
    "log": torch.log1p,
    "linear": torch.clone,
    "equal": torch.ones_like,
    "last": lambda k: (k == len(k)).to(k),
}


@dataclass
class Layers:
    """The mean squared error of each layer's estimates, in a weighted mean over the layers."""

    weights: str = "log"

    def __post_init__(self) -> None:
        check_choice("loss.weights", self.weights, WEIGHTS)

    def __call__(self, layers: Sequence[Tensor], x: Tensor, qam: QAM) -> Tensor:
        counted = layers[-1:] if self.weights == "last" else layers
        active = x != 0
        each = torch.stack([self.of_symbols(output, x, qam) for output in counted])
        each = (each * active).flatten(1).sum(1) / active.sum().clamp(min=1)
        weights = WEIGHTS[self.weights](
            torch.arange(1, len(each) + 1, dtype=each.dtype, device=each.device)
        )
        return weights @ each / weights.sum()

    def of_symbols(self, output: Tensor, x: Tensor, qam: QAM) -> Tensor:
        return power(outputs.mean(output, qam) - x)


class MSE(Layers):
    """The mean squared error of the last layer's estimates."""

    def __init__(self) -> None:
        super().__init__("last")


@dataclass
class CrossEntropy(Layers):
    """-log P(x) for each symbol. Estimates count as Gaussian, with this `variance`."""

    weights: str = "last"
    variance: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("loss.variance", self.variance, 1e-4, 1e4)

    def of_symbols(self, output: Tensor, x: Tensor, qam: QAM) -> Tensor:
        if output.is_complex():
            distances = torch.view_as_real(output)[..., None] - qam.levels(output)
            output = -distances.square() / self.variance
        return outputs.surprise(output, x, qam)


@dataclass(frozen=True)
class Checked:
    """A user's `function(outputs, x)`, or `function(outputs, x, qam)`, as a `Loss`."""

    function: Any

    def __post_init__(self) -> None:
        if not (callable(self.function) and (self._names_qam or self._takes(2) or self._takes(3))):
            raise UnfoldedError(
                "loss must be mse, layers, cross_entropy, or a function of (outputs, x) or "
                "(outputs, x, qam)."
            )

    def __call__(self, layers: Sequence[Tensor], x: Tensor, qam: QAM) -> Tensor:
        if self._names_qam:
            loss = self.function(layers, x, qam=qam)
        else:
            loss = self.function(layers, x, *[qam] * self._needs_three)
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.is_floating_point()):
            raise UnfoldedError("The loss must return one real number, as a tensor.")
        return loss

    @cached_property
    def _signature(self) -> inspect.Signature:
        is_module = isinstance(self.function, torch.nn.Module)
        return inspect.signature(self.function.forward if is_module else self.function)

    @cached_property
    def _names_qam(self) -> bool:
        """Whether it has an argument of that name, be that optional or not."""
        return self._takes(2, qam=None) and "qam" in self._signature.parameters

    @cached_property
    def _needs_three(self) -> bool:
        return not self._takes(2)

    def _takes(self, count: int, **named: None) -> bool:
        try:
            self._signature.bind(*range(count), **named)
        except (TypeError, ValueError):
            return False
        return True


def as_loss(function: Any) -> Loss:
    if isinstance(function, torch.nn.modules.loss._Loss):
        raise UnfoldedError(
            f"{type(function).__name__} takes one real tensor, but a loss gets a list of complex "
            "ones. Use loss=mse or loss=cross_entropy, or wrap it in a function of (outputs, x)."
        )
    return function if isinstance(function, Layers) else Checked(function)
