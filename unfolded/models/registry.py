"""Finds the models and the extensions by name, and imports each when it is first asked for.

A user's model is found among the classes that are already imported: no table imports code.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any

from torch import nn

from unfolded.errors import UnfoldedError, counted, suggestion
from unfolded.models import identity
from unfolded.models.base import Model, check_table
from unfolded.models.identity import DEFINED
from unfolded.models.options import OPTIONS
from unfolded.models.table_detector import TableDetector
from unfolded.tables.table import Table

DEFAULT_MODEL = "ps_admm"
MODELS = {
    "ps_admm": "unfolded.models.ps_admm.model:PSADMMModel",
    "oampnet2": "unfolded.models.oampnet2:OAMPNet2",
    "adaptive": "unfolded.adaptive.model:Adaptive",
    "detnet": "unfolded.networks.detnet:DetNet",
    "gepnet": "unfolded.networks.gepnet:GEPNet",
}
PARTS = {  # Everything else that the core takes from an extension.
    "golden vectors": "unfolded.adaptive.bit_true.golden:export_golden",
    "a network": "unfolded.networks.model:NetworkModel",
    "training rounds": "unfolded.estimation.training:RoundsTraining",
    "rounds": "unfolded.estimation.grid:GridRounds",
}


def load(name: str) -> Any:
    """Import and return the class or function that `MODELS` or `PARTS` has under `name`."""
    try:
        return pkgutil.resolve_name((MODELS | PARTS)[name])
    except ModuleNotFoundError as error:
        if not str(error.name).startswith("unfolded."):
            raise
        raise UnfoldedError(
            f"This copy of unfolded lacks {error.name}, which is needed for {name}. Install the "
            "whole package."
        ) from None


def as_model(source: Any, arguments: Mapping[str, Any] | None = None) -> Any:
    """Wrap a network in a `Model`, so that later code need not tell the two apart.

    Args:
        source: A network or its class. Anything else is returned as it is.
        arguments: For a network's class, what its constructor takes after the system and the depth.

    Returns:
        The model.
    """
    kind = source if isinstance(source, type) else type(source)
    if issubclass(kind, nn.Module) and not issubclass(kind, Model):
        return load("a network").of(source, arguments)
    return source


def model_names() -> list[str]:
    """List the names of the package's models, and of those that the program has defined."""
    return list(MODELS | DEFINED)


def model_named(name: str) -> Model:
    """Build the model of this name, with its default arguments."""
    found = as_model(_class_named(name))
    return found if isinstance(found, Model) else identity.constructed(found, {})


def model_for(table: Table, chosen: Model | None = None) -> Model:
    """Find the model that runs a table.

    Args:
        table: The table.
        chosen: The user's model, if any. It comes first if it has the table's model name.

    Returns:
        A model of the class, and with the arguments, that the table was trained with.
    """
    if chosen is not None and chosen.name == table.model:
        return chosen.for_table(table)
    found = as_model(_class_named(table.model), table.arguments)
    return found if isinstance(found, Model) else identity.rebuilt(found, table)


def detector(
    table: Table, qam: Any = None, trainable: bool = False, model: Any = None
) -> TableDetector:
    """Build the detector of any table. A class of your own must have been imported.

    Args:
        table: The table.
        qam: The order, or an order for each user, if the table serves any.
        trainable: Let gradients reach the table's numbers, to fine-tune them inside a larger model.
            The detector's `table` then has their current values.
        model: A model or a network's class, where another has taken the name that the table gives.

    Returns:
        A `torch.nn.Module` that is called as `(r, h, n0)`, and has `llr`, `qam` and `table`.

    Raises:
        UnfoldedError: If the table's class is not imported, or no longer gives the outputs that the
            table records.
    """
    check_table(table)
    chosen = as_model(model)
    chosen = identity.constructed(chosen, {}) if isinstance(chosen, type) else chosen
    found = model_for(table, chosen).detector(table, qam)
    if trainable:
        found.make_trainable()
    return found


def is_default(model: Model) -> bool:
    """Whether this is PS-ADMM itself, and no subclass of it."""
    return type(model) is load(DEFAULT_MODEL)


def options_of(model: Model) -> dict[str, int]:
    """The model's options that are not at their defaults."""
    values = {name: getattr(model, name) for name in model.option_names}
    return {name: value for name, value in values.items() if value != OPTIONS[name].default}


def varied(model: Model, options: Mapping[str, int]) -> Model:
    """Change a model's options.

    Args:
        model: The model.
        options: Values for `branches` and `paths`, by name.

    Returns:
        The model with those options.

    Raises:
        UnfoldedError: If the model lacks an option whose value is not the default.
    """
    for name, value in options.items():
        if name not in model.option_names and value != OPTIONS[name].default:
            raise UnfoldedError(f"model={model.name} has no {name}. Use model=adaptive.")
    return model.with_options(**{n: v for n, v in options.items() if n in model.option_names})


def in_words(model: Model) -> list[str]:
    """Describe each option of the model that is not at its default, such as "8 paths"."""
    return [counted(n, OPTIONS[name].singular, name) for name, n in options_of(model).items()]


def _class_named(name: str) -> Any:
    if name in DEFINED:
        return DEFINED[name]
    if name in MODELS:
        return load(name)
    known = model_names()
    raise UnfoldedError(
        f"There is no model named {name}.{suggestion(name, known)} Use one of {', '.join(known)}. "
        "For your own, import its class first, or pass model._target_=MODULE.CLASS."
    )
