"""Minimises a noisy loss of a few numbers, such as a count of bit errors.

Comparing two points takes many errors, since they come in bursts. So this is a response-surface
method: each round measures a cloud of points, and one quadratic is fitted to the logarithm of the
loss at all of them. Its minimum is the next centre, and its curvature shapes the next cloud.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from unfolded.training.tuning.sampler import Losses

Measure = Callable[[np.ndarray], Losses]  # Of points [K, D], on new data in each call.

# How far the log loss is to rise over one deviation of the cloud: by so many times its sampling
# error, within these limits. A wide cloud finds the minimum from fewer errors, but less exactly.
RISE_OVER_NOISE, RISE_LIMITS = 0.4, (0.001, 0.12)
LONGEST_STEP = 2.0  # In deviations of the cloud.
RESHAPING = 1.7  # The most by which one round widens or narrows the cloud.
MISFIT = 0.1  # The share of the loss's change over a cloud that no quadratic explains.


class _Round(NamedTuple):
    points: np.ndarray  # [K, D]
    losses: np.ndarray  # [K], over their mean
    noise: float  # The standard error of each of those


@dataclass
class Descent:
    """From `centre` [D]. `widths` [D] are the first cloud's deviations, and half of the most."""

    centre: np.ndarray
    widths: np.ndarray
    rng: np.random.Generator
    noise: float = np.inf  # The relative sampling error of the last round's losses.
    _shape: np.ndarray = field(init=False)  # From a standard normal to the cloud, in `widths`.
    _rounds: list[_Round] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._shape = np.eye(len(self.centre))

    def step(self, measure: Measure) -> None:
        """Measure one cloud, and move."""
        size = len(self.centre)
        offsets = self.rng.normal(size=(max(8, size * (size + 3) // 3), size))
        offsets /= np.sqrt(np.square(offsets).mean(1, keepdims=True))
        offsets *= self.rng.uniform(0.5, 1.3, (len(offsets), 1))
        points = self.centre + np.concatenate([offsets, -offsets]) @ self._axes.T
        losses = measure(points)
        if not (mean := losses.totals.mean()):
            return
        # All points saw the same data, so only what differs between them is noise.
        usual = losses.by_channel.mean(1, keepdims=True) * losses.totals / mean
        scatter = np.sqrt(np.square(losses.by_channel - usual).sum(0).mean()) / mean
        self.noise = max(scatter, 1 / max(losses.events.mean(), 1) ** 2)
        relative = losses.totals / mean
        self._rounds.append(_Round(points, relative, np.hypot(self.noise, MISFIT * relative.std())))
        rise = float(np.clip(RISE_OVER_NOISE * self.noise, *RISE_LIMITS))
        self._move(*self._fit(rise), rise)

    @property
    def _axes(self) -> np.ndarray:
        return self.widths[:, None] * self._shape

    def _fit(self, rise: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian in the cloud's units, by Poisson regression.

        Unlike least squares on logarithms, that fits the mean loss, rare bursts included. Points
        far from the centre count less, and a weak prior expects the minimum at the centre.
        """
        size, count = len(self.centre), len(self._rounds)
        rows, columns = np.triu_indices(size)
        points, losses, _ = zip(*self._rounds, strict=True)
        x = np.linalg.solve(self._axes, (np.concatenate(points) - self.centre).T).T
        which = np.repeat(np.arange(count), len(x) // count)
        terms = np.hstack([x, x[:, rows] * x[:, columns], np.eye(count)[which]])
        noise = np.array([past.noise for past in self._rounds])[which]
        weights = np.exp(-np.square(np.square(x).mean(1) / 3)) / np.maximum(noise, 1e-5) ** 2
        prior = np.concatenate([np.zeros(size), rise * (rows == columns), np.zeros(count)])
        precision = np.repeat([1 / (4 * rise) ** 2, 1 / rise**2, 1e-3], [size, len(rows), count])
        fitted, measured = np.zeros_like(prior), np.concatenate(losses)
        for _ in range(12):
            mean = np.exp(np.clip(terms @ fitted, -8, 8))
            slope = terms.T @ (weights * (measured - mean)) - precision * (fitted - prior)
            curvature = (terms.T * (weights * np.maximum(mean, measured))) @ terms
            fitted += np.linalg.solve(curvature + np.diag(precision), slope)
        hessian = np.zeros((size, size))
        hessian[rows, columns] = fitted[size:-count]
        return fitted[:size], hessian + hessian.T

    def _move(self, gradient: np.ndarray, hessian: np.ndarray, rise: float) -> None:
        """Take Newton's step, and reshape the cloud so that the loss rises equally all around."""
        curvatures, directions = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 2 * rise / RESHAPING**2)
        slopes, damping = directions.T @ gradient, 0.0
        while np.linalg.norm(slopes / (curvatures + damping)) > LONGEST_STEP:
            damping = max(2 * damping, rise / 4)
        self.centre = self.centre - self._axes @ directions @ (slopes / (curvatures + damping))
        scales = np.maximum(np.sqrt(2 * rise / curvatures), 1 / RESHAPING)
        axes, lengths, _ = np.linalg.svd(self._shape @ directions * scales)
        self._shape = axes * np.minimum(lengths, 2)
