"""A class of networks in the role of a `Model`, so that all that takes a table serves both."""

import inspect
import json
import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_range, suggestion
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.models import fingerprint, identity, outputs
from unfolded.models.base import Model
from unfolded.models.parameters import Values
from unfolded.networks import sizes
from unfolded.networks.base import Network
from unfolded.networks.detector import READOUT, NetworkDetector, as_the_weights
from unfolded.system import System
from unfolded.tables.table import ANY_USERS, Table, as_whole
from unfolded.tables.weights import not_finite

PRESET = {
    "steps_per_epoch": 100,
    "learning_rate": 1e-3,
    "starts": 1,
    "batch_symbols": 2048,
    "validation_symbols": 65536,
}


@dataclass(frozen=True, eq=False)
class _ObjectTable(Table):
    """It runs a copy of the user's `network`, with all that a constructor would not make again."""

    network: Any = field(default=None, repr=False)


class NetworkModel(Model):
    """Builds networks of one `kind`, and turns them into tables and back.

    Its `values` are those of the demapper. The weights never leave the network.

    Args:
        kind: The class of the networks.
        arguments: For the constructor, after `system` and `layers`. A table brings its own.
    """

    parameters = {}
    readout = READOUT
    needs_batches, stages_class = True, "unfolded.networks.stages.NetworkStages"
    max_weights = sizes.MAX_WEIGHTS
    _network: Network | None = None  # The user's object, if the model was made from one.

    def __init__(self, kind: type[Network], arguments: Mapping[str, Any] | None = None) -> None:
        self.kind, self.arguments = kind, dict(arguments or {})
        for attribute in ("name", "title", "rivals", "takes_priors", "any_users"):
            setattr(self, attribute, getattr(kind, attribute, None))
        self.preset_defaults = PRESET | dict(kind.preset)

    @staticmethod
    def of(source: Any, arguments: Mapping[str, Any] | None = None) -> "NetworkModel":
        """Wrap a network.

        Args:
            source: A subclass of `Network`, or an instance of one.
            arguments: For a class, what its constructor takes after the system and the depth.

        Returns:
            The model that builds such networks.
        """
        if isinstance(source, type) and issubclass(source, Network):
            _check_name(source)
            model = NetworkModel(source, arguments)
            if "max_weights" not in inspect.signature(source.__init__).parameters:
                model.max_weights = model.arguments.pop("max_weights", sizes.MAX_WEIGHTS)
                check_range("model.max_weights", model.max_weights, 1, 1e15)
            _check_arguments(source, model.arguments, complete=False)  # A table may bring others.
            return model
        if not isinstance(source, Network):
            raise UnfoldedError(
                f"{getattr(source, '__name__', type(source).__name__)} is no model: a model must "
                "subclass unfolded.Model, or unfolded.Network. If it wraps one, as a "
                "DetectorModule or torch.compile does, give the network inside."
            )
        model = NetworkModel(type(source), _further_arguments(source))
        model._network = source
        return model

    def own_table(self, as_it_is: bool = False) -> Table | None:
        if (network := self._network) is None:
            return None
        if not as_it_is:
            return self.table_of(network)
        arguments = {n: v for n, v in self.arguments.items() if identity.is_plain(v)}
        return _ObjectTable(**self._fields(network, arguments), network=network)

    def with_fingerprint(self, table: Table) -> Table:
        return table  # `table_of` has recorded all.

    def for_table(self, table: Table) -> "NetworkModel":
        return self  # `loaded` takes the class and the arguments from the table.

    @property
    def has_soft_output(self) -> bool:
        return True

    def refuse_weights(self) -> None:
        """Its tables hold them."""

    def built(self, system: System, layers: int, seed: int = 0) -> Network:
        """Build a network with fresh weights. The caller's random numbers are not affected.

        Args:
            system: The sizes and the order.
            layers: The depth.
            seed: It determines the weights.

        Returns:
            The network.
        """
        _check_arguments(self.kind, self.arguments)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.kind(system, layers, **self.arguments)

    def check_size(self, system: System, layers: int) -> None:
        """Refuse, before it is built, a network that would hardly fit in memory."""
        shapes = sizes.shapes_of(partial(self.built, system, layers))
        sizes.check_size(
            f"model={self.name} at {system} with {layers} layers", shapes, self.max_weights
        )

    def loaded(self, table: Table) -> Network:
        """The network that a table holds."""
        self._check_kind(table)
        if isinstance(table, _ObjectTable):
            return _copy_of(table.network)
        kind = identity.class_of(table, self.kind) if self._is_ancestor(table) else self.kind
        found = {name: list(array.shape) for name, array in table.weights.items()}
        build = partial(_built_for, table, kind)
        planned = sizes.shapes_of(build)  # A small file may declare a network of any size.
        if sum(map(math.prod, planned.values())) > 2**22 + 2 * sum(map(math.prod, found.values())):
            _check_shapes(kind, found, found | planned)
        network = build()
        if any(array.dtype in (np.float64, np.complex128) for array in table.weights.values()):
            _match_precision(network, table.weights)
        state = network.state_dict()
        _check_shapes(kind, found, {name: list(weight.shape) for name, weight in state.items()})
        for name, array in table.weights.items():  # A mask may start with infinite entries.
            if np.isinf(array).any() and not state[name].isinf().any():
                raise not_finite(name)
        network.load_state_dict({name: torch.tensor(w) for name, w in table.weights.items()})
        if trouble := fingerprint.mismatch(table, partial(_on_fixed_input, network), kind):
            raise UnfoldedError(trouble)
        given = dict(self._network.named_parameters()) if self._network is not None else {}
        for name, weight in network.named_parameters():  # What the user has frozen stays so.
            weight.requires_grad_(given.get(name, weight).requires_grad)
        return network

    def check_rebuilt(self, network: Network | None = None) -> None:
        """Refuse a network, by default the user's object, that its table would not give back.

        The weights are moved for this, since a layer that starts at zero hides all before it.
        """
        network = self._network if network is None else network
        if network is None:
            return
        moved, rng = _copy_of(network), torch.Generator().manual_seed(0)
        for weight in moved.parameters():
            weight.data += 0.02 * torch.randn(weight.shape, generator=rng).to(weight.device)
        table = self.table_of(moved)
        bare = {name: table.extra[name] for name in table.extra if name != fingerprint.SECTION}
        again = NetworkModel(type(network)).loaded(replace(table, extra=bare))
        if repr(again) != repr(moved) or fingerprint.differ(table, self.table_of(again)):
            raise UnfoldedError(
                f"This {type(network).__name__} holds something that its constructor does not make "
                "again, such as a submodule that was swapped, a changed attribute, or a tensor "
                "that is neither a parameter nor a buffer. A table keeps only the class, its "
                "arguments and its state dict, so make such changes in the constructor."
            )

    def table_of(self, network: Network) -> Table:
        """The network's table, without a fitted demapper."""
        arguments = _further_arguments(network)
        _check_arguments(type(network), arguments)
        return self._fingerprinted_by(network, Table(**self._fields(network, arguments)))

    def with_weights(self, table: Table, network: Network) -> Table:
        """The table with the present weights of the network that was loaded from it."""
        table = replace(table, weights=self.weights_of(network))
        return table if fingerprint.applies(table) else self._fingerprinted_by(network, table)

    def _fingerprinted_by(self, network: Network, table: Table) -> Table:
        """The package's networks need no fingerprint, unless the user has supplied the object."""
        if identity.is_ours(type(network)) and self._network is None and not fingerprint.of(table):
            return table
        return fingerprint.added(table, partial(_on_fixed_input, network), type(network))

    def _fields(self, network: Network, arguments: dict[str, Any]) -> dict[str, Any]:
        kind = type(network)
        extra: dict[str, Any] = {ANY_USERS: True} if self.any_users else {}
        _check_name(kind)
        if identity.owner(kind, "name") is not kind:
            extra[identity.SUBCLASS] = kind.__qualname__
        return vars(network.system) | {
            "model": self.name,
            "depth": network._depth,
            "arguments": identity.as_stored(arguments),
            "weights": self.weights_of(network),
            "extra": extra,
        }

    def weights_of(self, network: Network) -> dict[str, np.ndarray]:
        """Return a network's state dict as NumPy arrays, and refuse entries that are no tensors."""
        weights = {}
        for name, value in network.state_dict().items():
            if not isinstance(value, Tensor):
                raise UnfoldedError(
                    f"A table holds only tensors, and {name} of {type(network).__name__} is none. "
                    "Keep it in a buffer, or make it an argument of the constructor."
                )
            if torch.nn.parameter.is_lazy(value):
                raise UnfoldedError(f"{name} is lazy, and has no shape yet. Give its module sizes.")
            value = value.float() if value.dtype == torch.bfloat16 else value
            weights[name] = value.numpy(force=True)
        return weights

    def detector(self, table: Table, qam: Any = None) -> NetworkDetector:
        return NetworkDetector(self, table, qam)

    def run(self, observation: Observation, values: Values, qam: QAM) -> Tensor:
        raise UnfoldedError("A network runs on its weights. Call detector(table) to get it.")

    def with_values(self, table: Table, values: Values) -> Table:
        numbers = {name: value.numpy(force=True) for name, value in values.items()}
        return replace(table, parameters={**table.parameters, **numbers})

    def check_start(self, table: Table, system: System) -> None:
        self._check_kind(table)
        users = system.users if self.any_users else table.users
        if (table.antennas, users, table.qam) != (system.antennas, system.users, system.qam):
            raise UnfoldedError(
                f"init is a network for {table.system}, not {system}. Use its sizes, or no init."
            )
        _check_arguments(self.kind, self.arguments, complete=False)
        for name, value in identity.as_stored(self.arguments).items():
            stored = table.arguments.get(name, value)
            if stored != value:
                raise UnfoldedError(
                    f"init has {name}={stored}, not {value}. Pass that as model.{name}."
                )

    def _is_ancestor(self, table: Table) -> bool:
        """Whether the table belongs to a subclass of `kind`."""
        names = [base.__qualname__ for base in self.kind.__mro__]
        return table.extra.get(identity.SUBCLASS, names[0]) not in names

    def _check_kind(self, table: Table) -> None:
        super()._check_kind(table)
        if not table.is_network:
            raise UnfoldedError(
                f"{self.name} is a network, but the table has no weights. Train it."
            )

    def _check_subclass(self, table: Table) -> None:
        """`loaded` finds the subclass itself."""


def _built_for(table: Table, kind: type[Network]) -> Network:
    """Some tools save 2 as 2.0, so a constructor that refuses that gets the whole numbers."""
    try:
        return NetworkModel(kind, table.arguments).built(table.system, table.layers)
    except (TypeError, UnfoldedError):
        whole = json.loads(
            json.dumps(dict(table.arguments)), parse_float=lambda x: as_whole(float(x))
        )
        return NetworkModel(kind, whole).built(table.system, table.layers)


def _check_shapes(kind: type[Network], found: sizes.Shapes, needed: sizes.Shapes) -> None:
    for name in (name for name in needed | found if found.get(name) != needed.get(name)):
        raise UnfoldedError(
            f"The table does not fit {kind.__name__}: {name} is {found.get(name, 'missing')} "
            f"in the table, and {needed.get(name, 'missing')} in the network. Use the class "
            "as it was in training, or train again."
        )


def _on_fixed_input(network: Network, observation: Observation, qam: QAM) -> list[Tensor]:
    """Each layer's mean symbols, in evaluation mode."""
    modes = {module: module.training for module in network.modules()}
    try:
        found = network.eval()(as_the_weights(observation, network), qam)
    finally:
        for module, mode in modes.items():
            module.training = mode
    return [outputs.mean(output, qam) for output in found]


def _further_arguments(network: Network) -> dict[str, Any]:
    """The constructor's arguments after the system and the depth, as a table records them."""
    first = list(inspect.signature(type(network).__init__).parameters.values())[1:3]
    leading = {"system", "layers"} | {p.name for p in first if p.kind is not p.VAR_KEYWORD}
    given = identity.arguments_of(network)
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in identity.arguments_of(network, with_defaults=True).items()
        if name not in leading and (name in given or identity.is_plain(value))
    }


def _copy_of(network: Network) -> Network:
    try:
        return deepcopy(network)
    except (RuntimeError, TypeError) as error:
        raise UnfoldedError(
            f"{type(network).__name__} cannot be copied, as it holds a tensor with a gradient's "
            "history, or an open resource. Detach or delete that. After pruning, call prune.remove."
        ) from error


def _check_name(kind: type[Network]) -> None:
    if not hasattr(kind, "name"):
        raise UnfoldedError(f'{kind.__name__} has no name. Add one to the class: name = "mine"')


def _check_arguments(
    kind: type[Network], arguments: Mapping[str, Any], complete: bool = True
) -> None:
    signature = inspect.signature(kind.__init__)
    bind = signature.bind if complete else signature.bind_partial
    try:
        bind("self", "system", "layers", **arguments)
    except TypeError as error:
        known = list(signature.parameters)[3:]
        hints = "".join(suggestion(name, known) for name in arguments if name not in known)
        raise UnfoldedError(
            f"{kind.__name__}(system, layers, ...) cannot be called: {error}.{hints} Its further "
            f"arguments are: {', '.join(known) or 'none'}."
        ) from None
    for name in (name for name, value in arguments.items() if not identity.is_plain(value)):
        raise UnfoldedError(
            f"A table cannot hold the argument {name} of {kind.__name__}, which is a "
            f"{type(arguments[name]).__name__}. Use numbers, text, or lists and dicts of those, "
            "with text for keys."
        )


def _match_precision(network: Network, weights: Mapping[str, np.ndarray]) -> None:
    """A network that was trained in double precision keeps it."""
    for name, weight in network.state_dict(keep_vars=True).items():
        if name in weights and weights[name].dtype in (np.float64, np.complex128):
            weight.data = weight.data.to(torch.promote_types(weight.dtype, torch.float64))
