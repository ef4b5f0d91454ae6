"""The three kinds of table. Each checks, writes and reads the fields that set it apart.

`Table` has the fields of all kinds, and passes itself to its kind as the argument `table`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unfolded.errors import UnfoldedError, check_choice, check_whole
from unfolded.system import MAX_ANTENNAS, MAX_LAYERS, planes_of
from unfolded.tables import by_snr, named, penalties, weights
from unfolded.tables.formats import SIZES, as_whole

FINITE_MODELS = ("detnet", "gepnet")  # A user's network may hold infinity, as in a mask.


class TableKind(ABC):
    """What differs between the versions of the format.

    Attributes:
        version: The format's version.
        required: The entries that a document must have.
        is_for_one_system: Whether a table must state its sizes, and serves no others.
        suffixes: The files that `Table.save` can write.
    """

    version: ClassVar[int]
    required: ClassVar[tuple[str, ...]]
    is_for_one_system: ClassVar[bool] = True
    suffixes: ClassVar[tuple[str, ...]] = (".json",)

    @abstractmethod
    def checked_fields(self, table: Any) -> dict[str, Any]:
        """Check a new table, and return its array fields by name, as read-only copies."""

    @abstractmethod
    def entries(self, table: Any) -> dict[str, Any]:
        """Return this kind's entries of the JSON document, except a network's weights."""

    @abstractmethod
    def take_fields(self, document: dict[str, Any]) -> dict[str, Any]:
        """Remove this kind's entries from a document, and return them as fields of `Table`."""

    def purpose(self, table: Any) -> str:
        """Say what the table is for, such as "adaptive general" or "detnet 8x4 16-QAM"."""
        words = [table.model]
        if table.name:
            words.append(table.name)
        if table.antennas and table.users:
            words.append(f"{table.antennas}x{table.users}")
        if table.qam:
            words.append(f"{table.qam}-QAM")
        return " ".join(words)


class PenaltyKind(TableKind):
    """PS-ADMM's table: ρ and α in each layer, for one system."""

    version = 1
    required = (*SIZES, "rho", "alpha", "normalize")

    def checked_fields(self, table: Any) -> dict[str, Any]:
        rho, alpha = _numbers("rho", table.rho), _numbers("alpha", table.alpha)
        if rho.ndim == 0:  # MATLAB and Octave drop the axis of a single layer.
            rho, alpha = rho.reshape(1), alpha.reshape(1, -1)
        check_choice("normalize", table.normalize, ("matrix", "none"))
        penalties.check(table.system.qam, rho, alpha)
        if by_snr.SECTION in table.extra:
            by_snr.points(table.extra[by_snr.SECTION])
        if (shares := table.extra.get(penalties.SHARES_INVERSE, False)) not in (True, False):
            raise UnfoldedError(f"{penalties.SHARES_INVERSE} is {shares!r}. Use true or false.")
        _refuse_weights(table)
        return {"rho": rho, "alpha": alpha, "parameters": {"rho": rho, "alpha": alpha}}

    def entries(self, table: Any) -> dict[str, Any]:
        entries = {**_sizes(table), "normalize": table.normalize, **_as_lists(table.parameters)}
        if table.readout:
            entries["readout"] = asdict(table.readout)
        return entries

    def take_fields(self, document: dict[str, Any]) -> dict[str, Any]:
        fields = {name: document.pop(name) for name in ("rho", "alpha", "normalize")}
        readout = document.pop("readout", None)
        if readout is not None:
            fields["readout"] = penalties.Readout.from_dict(readout)
        return fields

    def purpose(self, table: Any) -> str:
        return str(table.system)


class ParameterKind(TableKind):
    """Any other model's table: parameters by name, for one system or for many."""

    version = 2
    required = ("model", "parameters")
    is_for_one_system = False

    def checked_fields(self, table: Any) -> dict[str, Any]:
        parameters = _checked_parameters(table, has_layers=True)
        _refuse_weights(table)
        return {"parameters": parameters}

    def entries(self, table: Any) -> dict[str, Any]:
        return {**_labels(table), "parameters": _as_lists(table.parameters)}

    def take_fields(self, document: dict[str, Any]) -> dict[str, Any]:
        model, parameters = document.pop("model"), document.pop("parameters")
        if not isinstance(parameters, dict) or model == penalties.MODEL:
            raise UnfoldedError(
                "Version 2 needs parameters by name, of a model other than ps_admm, whose "
                "tables have version 1. Mend the version or the parameters."
            )
        return {"model": model, "parameters": parameters, "name": document.pop("name", None)}


class NetworkKind(TableKind):
    """A network's table: its weights and its constructor's arguments, and the demapper."""

    version = 3
    required = ("model", *SIZES, "layers", "weights")
    suffixes = (".json", ".npz")

    def checked_fields(self, table: Any) -> dict[str, Any]:
        parameters = _checked_parameters(table, has_layers=False)
        check_whole("layers", table.depth, 1, MAX_LAYERS)
        _ = table.system  # Building it checks the sizes.
        finite = table.model in FINITE_MODELS and "subclass" not in table.extra
        return {"parameters": parameters, "weights": weights.checked(table.weights, finite)}

    def entries(self, table: Any) -> dict[str, Any]:
        return {
            **_labels(table),
            "layers": table.depth,
            "arguments": dict(table.arguments),
            "parameters": _as_lists(table.parameters),
        }

    def take_fields(self, document: dict[str, Any]) -> dict[str, Any]:
        fields = {name: document.pop(name, {}) for name in ("weights", "arguments", "parameters")}
        for name, section in fields.items():
            if not isinstance(section, dict):
                raise UnfoldedError(
                    f"{name} must be an object of names and values. Export it again."
                )
        fields["weights"] = {
            name: weights.decoded(name, entry) for name, entry in fields["weights"].items()
        }
        return fields | {"model": document.pop("model"), "depth": as_whole(document.pop("layers"))}


KINDS = {kind.version: kind for kind in (PenaltyKind(), ParameterKind(), NetworkKind())}


def kind_of(table: Any) -> TableKind:
    """Tell a table's kind from its `model` and its `depth`, which only a network states."""
    if table.model == penalties.MODEL:
        return KINDS[PenaltyKind.version]
    return KINDS[ParameterKind.version if table.depth is None else NetworkKind.version]


def _checked_parameters(table: Any, has_layers: bool) -> dict[str, NDArray[np.float64]]:
    """The `parameters` as arrays. The name and any sizes that the table states are checked too."""
    parameters = {name: _numbers(name, values) for name, values in table.parameters.items()}
    named.check(table.model, parameters, has_layers)
    for size in ("antennas", "users"):
        if getattr(table, size) is not None:
            check_whole(size, getattr(table, size), 1, MAX_ANTENNAS)
    if table.qam is not None:
        planes_of(table.qam)
    if table.name is not None:
        named.check_name("table", table.name)
    return parameters


def _refuse_weights(table: Any) -> None:
    if table.weights or table.arguments:
        raise UnfoldedError("Only a network has weights. Give its model and its depth too.")


def _numbers(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """A read-only float64 copy."""
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise UnfoldedError(
            f"{name} must hold real numbers only, without quotes, and as many in every layer."
        ) from None
    array.flags.writeable = False
    return array


def _sizes(table: Any) -> dict[str, int]:
    return {name: int(getattr(table, name)) for name in SIZES if getattr(table, name) is not None}


def _labels(table: Any) -> dict[str, Any]:
    name = {"name": table.name} if table.name else {}
    return {"model": table.model, **name, **_sizes(table)}


def _as_lists(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: array.tolist() for name, array in arrays.items()}
