"""A model's learned numbers, and the unconstrained values that training moves in their place."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.link.tracing import tracing

Values = Mapping[str, Tensor]
ReadOut = Callable[[Values], Tensor]  # From the values of a demapper to LLRs [C, T, U, 2Q].


@dataclass(frozen=True)
class Parameter:
    """One learned number in each layer, or one for the whole table.

    Training moves a raw value w. The parameter is w·pace, or low + exp(w·pace) with a lower limit,
    or a sigmoid of w·pace between two limits, so the limits hold at any w.

    Attributes:
        start: Where training starts: a number, or numbers at evenly spaced depths. Those of a
            vector for the whole table are spread over its entries.
        low: The lower limit, if any.
        high: The upper limit, if any. It needs a lower one.
        pace: Choose it so that a change of 0.25 in w has a noticeable but mild effect.
        per_layer: False for one number that all layers use.
        width: If above zero, a vector of so many numbers takes the place of each number.
        absent: Its value in a table that leaves it out. By default, none may.
        span: The largest |w·pace| that counts where there is a limit.
    """

    start: float | Sequence[float] = 0.0
    low: float | None = None
    high: float | None = None
    pace: float = 1.0
    per_layer: bool = True
    width: int = 0
    absent: float | None = None
    span: float = 14.0

    def shape(self, layers: int) -> tuple[int, ...]:
        """Return the shape at a depth: [layers, width], without the axes that do not apply."""
        entries = (self.width,) if self.width else ()
        return (layers, *entries) if self.per_layer else entries

    def initial(self, layers: int) -> Tensor:
        """Return the value `start` in the shape `shape(layers)`, as float64."""
        knots = torch.tensor(self.start, dtype=torch.float64, device="cpu").view(-1)
        if not self.per_layer:
            return stretch(knots, self.width) if self.width else knots[0]
        return stretch(knots[:, None] if self.width else knots, layers).expand(self.shape(layers))

    def stored(self, name: str, value: np.ndarray) -> dict[str, np.ndarray]:
        """Convert a value to the arrays that a table holds, whose first axis is always the layer's.

        Args:
            name: The parameter's name.
            value: Its value, in the parameter's `shape`.

        Returns:
            The arrays by name. A vector for the whole table becomes the numbers NAME_1, NAME_2, ...
        """
        if self.width and not self.per_layer:
            return {f"{name}_{i}": entry for i, entry in enumerate(value, start=1)}
        return {name: value[:, 0] if self.width == 1 else value}

    def taken_from(self, stored: dict[str, np.ndarray], name: str) -> np.ndarray | None:
        """Take a value out of a table's arrays. This is the inverse of `stored`.

        Args:
            stored: The arrays by name. Those of this parameter are removed from it.
            name: The parameter's name.

        Returns:
            The value, or None if the table lacks it.
        """
        value = stored.pop(name, None)
        if self.per_layer or not self.width:
            return value[:, None] if value is not None and self.width == value.ndim == 1 else value
        if value is not None:  # One number stands for all entries.
            return value if value.ndim else np.full(self.width, value)
        names = [f"{name}_{i + 1}" for i in range(self.width)]
        entries = [stored.pop(key) for key in names if key in stored]
        return np.array(entries) if entries else None

    def value(self, raw: Tensor) -> Tensor:
        """Map unconstrained `raw` values of any shape to values within the limits."""
        raw = raw * self.pace
        if self.low is None:
            return raw
        raw = raw.clamp(-self.span, self.span)
        if self.high is None:
            return self.low + raw.exp()
        return self.low + (self.high - self.low) * raw.sigmoid()

    def raw(self, value: Tensor) -> Tensor:
        """Map a `value` of any shape to its raw value. This is the inverse of `value`."""
        if self.low is None:
            return value / self.pace
        above = value - self.low
        raw = above.log() if self.high is None else (above / (self.high - self.low)).logit()
        return raw.clamp(-self.span, self.span) / self.pace


class Layout:
    """Places the raw values of a table in one vector of `size` entries, layer by layer.

    Args:
        parameters: The parameters that the vector holds, by name.
        layers: The depth.
        shared: The per-layer parameters that are to be equal in all layers.
        frozen: Further values, which have no place in the vector.
        derive: From the values in the vector, any others that follow from them.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        layers: int,
        shared: Collection[str] = (),
        frozen: Values | None = None,
        derive: Callable[[Values], Values] | None = None,
    ) -> None:
        self.parameters, self.layers, self.frozen = parameters, layers, dict(frozen or {})
        self.derive = derive
        self._copies: dict[object, Layout] = {}
        record = sum(p.width or 1 for p in parameters.values() if p.per_layer)
        places, in_record, after = {}, 0, layers * record
        for name, parameter in parameters.items():
            if parameter.per_layer:
                stride = 0 if name in shared else record
                rows = stride * torch.arange(layers, device="cpu")[:, None]
                columns = in_record + torch.arange(parameter.width or 1, device="cpu")
                in_record += len(columns)
                places[name] = (rows + columns).view(parameter.shape(layers))
            else:
                entries = after + torch.arange(parameter.width or 1, device="cpu")
                after += len(entries)
                places[name] = entries.view(parameter.shape(layers))
        used = torch.cat([place.flatten() for place in places.values()]).unique()
        self.places = {name: torch.searchsorted(used, place) for name, place in places.items()}
        self.size = len(used)
        self.per_layer_size = self.size - (after - layers * record)

    def on(self, like: Tensor) -> "Layout":
        """A copy whose tensors suit the device and precision of `like`. It is made once."""
        if (key := (like.device, like.dtype)) in self._copies:
            return self._copies[key]
        moved = copy(self)
        with nullcontext() if tracing() else torch.inference_mode(False):
            moved.places = {name: place.to(like.device) for name, place in self.places.items()}
            moved.frozen = {name: value.to(like) for name, value in self.frozen.items()}
        return moved if tracing() else self._copies.setdefault(key, moved)

    def values(self, free: Tensor) -> dict[str, Tensor]:
        """Turn a raw vector into the parameters' values.

        Args:
            free: The raw values, [size, ...].

        Returns:
            The values by name, with the frozen and the derived ones. Trailing axes of `free` are
            kept.
        """
        moved = self.on(free)
        placed = {}
        for name, place in moved.places.items():
            raw = free.index_select(0, place.view(-1))
            placed[name] = self.parameters[name].value(raw).view((*place.shape, *free.shape[1:]))
        derived = self.derive(placed) if self.derive else {}
        return {**moved.frozen, **placed, **derived}

    def free(self, values: Values) -> Tensor:
        """Turn values into a raw vector.

        Args:
            values: The values by name. Those of a table of another depth are interpolated.

        Returns:
            float64 [size]. A shared parameter gets the mean of its layers' raw values.
        """
        total, count = torch.zeros(2, self.size, dtype=torch.float64, device="cpu")
        for name, place in self.places.items():
            raw = self.parameters[name].raw(values[name].double())
            raw = stretch(raw, self.layers) if self.parameters[name].per_layer else raw
            total.index_add_(0, place.flatten(), raw.flatten())
            count += place.flatten().bincount(minlength=self.size)
        return total / count


def stretch(knots: Tensor, layers: int) -> Tensor:
    """Interpolate linearly to another depth.

    Args:
        knots: Values at evenly spaced depths, [K, ...].
        layers: The new depth.

    Returns:
        float64 [layers, ...].
    """
    depths, known = np.linspace(0, 1, layers), np.linspace(0, 1, len(knots))
    columns = knots.reshape(len(knots), math.prod(knots.shape[1:])).T.numpy()
    stretched = np.stack([np.interp(depths, known, column) for column in columns], axis=1)
    return torch.from_numpy(stretched).view(layers, *knots.shape[1:])
