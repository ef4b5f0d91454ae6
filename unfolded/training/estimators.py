"""Three ways to estimate the gradient of the loss."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from unfolded.errors import check_range, check_whole
from unfolded.link.devices import drawn
from unfolded.training.objective import Objective


@dataclass
class Estimator(ABC):
    """`sharpness` is the slope of the sigmoid that stands in for a symbol error."""

    kind: ClassVar[str] = "custom"
    batch_factor: ClassVar[int] = 1  # Evens out the cost of a step between estimators.

    sharpness: float = 8.0

    def __post_init__(self) -> None:
        check_range("estimator.sharpness", self.sharpness, 0.1, 100)

    @abstractmethod
    def __call__(
        self, objective: Objective, parameters: Tensor, progress: float, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The mean loss and its gradient [P], when a share `progress` of the steps is done."""


@dataclass
class Smoothed(Estimator):
    """The gradient of the loss blurred by Gaussian noise in the parameters (evolution strategies).

    Good tables make the projection nearly a sign function. Backpropagation cannot see a decision
    flip; this estimator can. Each vector gets `pairs` antithetic perturbations of its own, whose
    deviation falls geometrically from `sigma` to `final_sigma`.
    """

    kind = "smoothed"
    pairs: int = 4
    sigma: float = 0.25
    final_sigma: float = 0.08

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("estimator.pairs", self.pairs, 1, 256)
        check_range("estimator.sigma", self.sigma, 1e-4, 10)
        check_range("estimator.final_sigma", self.final_sigma, 1e-4, 10)

    def __call__(
        self, objective: Objective, parameters: Tensor, progress: float, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        sigma = self.sigma * (self.final_sigma / self.sigma) ** progress
        shape = (len(parameters), *objective.x.shape[:2], self.pairs)
        noise = drawn(torch.randn, shape, rng, parameters)
        centre, offset = parameters[:, None, None, None], sigma * noise
        if objective.per_vector < len(parameters):  # Each sign is another factorisation.
            shared = slice(objective.per_vector, None)
            noise[shared] = noise[shared, :, :1, :1].clone()
            offset[shared] = offset[shared, :, :1, :1].clone()
            plus, minus = (objective(centre + x, self.sharpness) for x in (offset, -offset))
        else:
            both = centre + torch.cat([offset, -offset], dim=-1)
            plus, minus = objective(both, self.sharpness).chunk(2, dim=-1)
        gradient = noise.flatten(1) @ (plus - minus).flatten() / (2 * sigma * plus.numel())
        return (plus + minus).mean() / 2, gradient


@dataclass
class Minibatch:
    """Backpropagation of a batch's mean loss, the ordinary way: see `BatchModule`.

    No hard examples are mined, and each step has new channels with so many `vectors_per_channel`.
    """

    kind: ClassVar[str] = "batch"
    vectors_per_channel: int = 1

    def __post_init__(self) -> None:
        check_whole("estimator.vectors_per_channel", self.vectors_per_channel, 1, 4096)


@dataclass
class Backprop(Estimator):
    """The exact gradient, with each vector's share clipped to a `clip_quantile` of the norms."""

    kind = "backprop"
    batch_factor = 2
    sharpness: float = 4.0
    clip_quantile: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("estimator.clip_quantile", self.clip_quantile, 0, 1)

    def __call__(
        self, objective: Objective, parameters: Tensor, progress: float, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        copies = parameters[:, None, None, None].repeat(1, *objective.x.shape[:2], 1)
        losses = objective(copies.requires_grad_(), self.sharpness)
        gradients = torch.autograd.grad(losses.sum(), copies)[0].flatten(1)
        norms = gradients.norm(dim=0).clamp(min=1e-20)
        clipped = gradients * (norms.quantile(self.clip_quantile) / norms).clamp(max=1)
        return losses.mean().detach(), clipped.mean(1)
