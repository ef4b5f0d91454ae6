"""The `torch.nn.Module` that runs a network's table."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import warn
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM, power
from unfolded.models import outputs
from unfolded.models.parameters import Parameter, ReadOut, Values
from unfolded.models.table_detector import TableDetector, check_order, check_size
from unfolded.networks.base import Network
from unfolded.tables.table import Table

# The LLRs of a network that gives estimates take them for Gaussian. These weigh their variance.
READOUT = {
    "noise_weight": Parameter(1.0, low=0, per_layer=False),
    "misfit_weight": Parameter(0.3, low=0, per_layer=False),
    "least_variance": Parameter(0.1, low=0, per_layer=False),
}


class NetworkDetector(TableDetector):
    """Runs a network on arrays of any batch shape and precision, as the other detectors do.

    Its weights are frozen, and it stays in evaluation mode, until `make_trainable` is called.

    Attributes:
        network: The `Network`, with the table's weights.
    """

    network: Network

    def __init__(self, model: Any, table: Table, qam: Any = None) -> None:
        super().__init__(model, None)
        self._trainable = self._has_warned = False
        self._adopt(table)
        check_order(table, qam, model.label)

    def make_trainable(self) -> None:
        self._trainable = True
        self._adopt(self.table)

    def train(self, mode: bool = True) -> "NetworkDetector":
        return super().train(mode and self._trainable)

    def check(self, antennas: int, users: int) -> None:
        check_size(self._table, antennas, self._table.users if self.network.any_users else users)

    def by_layer(self, observation: Observation) -> list[Tensor]:
        return self._outputs(observation, slice(None))

    def read_out(self, observation: Observation) -> ReadOut | None:
        (last,) = self._outputs(observation, slice(-1, None))
        return self._gaussian(last, observation) if last.is_complex() else None

    def _current_table(self) -> Table:
        return self.model.with_weights(self._table, self.network)

    def _adopt(self, table: Table) -> None:
        self.network, self._table = self.model.loaded(table), table
        self._values: Values = self.model.values(table)
        self._adopt_order(table)
        if not self._trainable:
            self.network.requires_grad_(False)
        self.train(self._trainable)

    def _infer(self, observation: Observation, qam: QAM, soft: bool) -> Tensor:
        (last,) = self._outputs(observation, slice(-1, None))
        active = (observation.channel.h != 0).any(1, keepdim=True)
        if not self._has_warned and last.isnan().any() and observation.r.isfinite().all():
            self._has_warned = True
            warn(f"{self.model.label} gives NaN. Its weights may be too large: train it again.")
        if not soft:
            return outputs.estimate(last, qam) * active
        if last.is_complex():
            values = {name: value.to(observation.n0) for name, value in self._values.items()}
            return self._gaussian(last, observation)(values)
        return self._extrinsic(outputs.llr(last, qam), observation)

    def _gaussian(self, estimate: Tensor, observation: Observation) -> ReadOut:
        channel = observation.channel
        residual = observation.r - self.qam.slice(estimate) @ channel.h.mT
        noise = observation.n0 / channel.column_power
        misfit = power(residual).mean(-1, keepdim=True) / channel.column_power

        def llrs(c: Values) -> Tensor:
            variance = c["noise_weight"] * noise + c["misfit_weight"] * misfit + c["least_variance"]
            return self._extrinsic(self.qam.llr(estimate, variance), observation)

        return llrs

    def _extrinsic(self, llr: Tensor, observation: Observation) -> Tensor:
        """Less any prior, and zero for idle users."""
        if observation.prior is not None and self.takes_priors:
            llr = llr - observation.prior.clamp(outputs.LEAST_LOGIT, -outputs.LEAST_LOGIT)
        return llr * (observation.channel.h != 0).any(1, keepdim=True)[..., None]

    def _outputs(self, observation: Observation, layers: slice) -> list[Tensor]:
        """Those of some layers, in the precision of the observation. The network moves to it."""
        if next(self.network.parameters(), observation.r).device != observation.r.device:
            self.network.to(observation.r.device)
        if self.network.any_users:
            return _without_idle_users(partial(self._run, layers=layers), observation)
        return self._run(observation, layers)

    def _run(self, observation: Observation, layers: slice) -> list[Tensor]:
        seen = as_the_weights(observation, self.network)
        count, vectors, _ = seen.r.shape
        pieces = [
            outputs.checked(self.network(piece, self.qam), piece, self.qam, self.network)[layers]
            for piece in _pieces(seen, self.network.symbols_at_once)
        ]
        joined = []
        for parts in zip(*pieces, strict=True):
            rows = torch.cat([part.flatten(0, 1) for part in parts]).unflatten(0, (count, vectors))
            joined.append(rows.to(observation.r if rows.is_complex() else observation.n0))
        return joined


def as_the_weights(observation: Observation, network: Network) -> Observation:
    """Return the observation in the network's precision and on its device, without `sent`."""
    weight = next(network.parameters(), observation.n0)
    real = torch.promote_types(weight.real.dtype, torch.float32)
    if (real, weight.device) == (observation.n0.dtype, observation.n0.device):
        return replace(observation, sent=None) if observation.sent is not None else observation
    kind = torch.promote_types(real, torch.complex64)
    h, r = (x.to(weight.device, kind) for x in (observation.channel.h, observation.r))
    prior = None if observation.prior is None else observation.prior.to(weight.device, real)
    return Observation(Channel(h), r, observation.n0.to(weight.device, real), None, prior)


def _without_idle_users(
    run: Callable[[Observation], list[Tensor]], observation: Observation
) -> list[Tensor]:
    """Runs each channel as the smaller matrix of its active users. The others get zeros."""
    h, (count, vectors, _) = observation.channel.h, observation.r.shape
    active = (h != 0).any(1)
    if active.all():
        return run(observation)
    results: list[Tensor] = []
    numbers, order = active.sum(1).clamp(min=1), (~active).argsort(dim=1, stable=True)
    for number in numbers.unique().tolist():
        rows = (numbers == number).nonzero()
        place = rows, slice(None), order[rows[:, 0], :number]  # It gives [C, users, B or T, ...].
        prior = None if observation.prior is None else observation.prior[place].transpose(1, 2)
        r, n0 = observation.r[rows[:, 0]], observation.n0[rows[:, 0]]
        found = run(Observation.of(Channel(h[place].mT), r, n0, prior=prior))
        results = results or [y.new_zeros(count, vectors, h.shape[2], *y.shape[3:]) for y in found]
        for result, output in zip(results, found, strict=True):
            result[place] = output.transpose(1, 2)
    return results


def _pieces(observation: Observation, symbols: int) -> Iterator[Observation]:
    """In the order of the vectors: several whole channels, or some vectors of one."""
    (count, vectors, _), users = observation.r.shape, observation.channel.h.shape[2]
    span = max(symbols // users, 1)
    if count * vectors <= span:
        yield observation
        return
    step = max(span // vectors, 1)
    for first in range(0, count, step):
        channels = slice(first, first + step)
        for start in range(0, vectors, span):
            rows = channels, slice(start, start + span)
            n0 = observation.n0[rows if observation.n0.shape[1] > 1 else channels]
            prior = None if observation.prior is None else observation.prior[rows]
            yield Observation(observation.channel[channels], observation.r[rows], n0, None, prior)
