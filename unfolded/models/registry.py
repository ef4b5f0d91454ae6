"""Finds the model that a table names, among those already imported. No table imports code."""

from typing import Any

from unfolded.errors import UnfoldedError, suggestion
from unfolded.models import identity
from unfolded.models.adaptive.model import Adaptive
from unfolded.models.base import Model, check_table
from unfolded.models.detnet import DetNet
from unfolded.models.gepnet import GEPNet
from unfolded.models.identity import DEFINED
from unfolded.models.network.base import Network
from unfolded.models.network.model import NetworkModel
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.models.table_detector import TableDetector
from unfolded.tables.table import Table

DEFAULT_MODEL = PSADMMModel
BUILT_IN = (PSADMMModel, Adaptive, OAMPNet2)
NETWORKS = (DetNet, GEPNet)


def model_named(name: str) -> Model:
    return _model(_class_named(name), {})


def model_for(table: Table, chosen: Model | None = None) -> Model:
    """The model that runs a table, with the class and the arguments that it was trained with.

    A `chosen` model of the same name comes first, as far as the user has set it apart.
    """
    if chosen is not None and chosen.name != table.model:
        chosen = None
    if isinstance(chosen, NetworkModel):
        return chosen
    kind = _class_named(table.model) if chosen is None else type(chosen)
    if issubclass(kind, Network):
        return NetworkModel(kind, table.arguments)
    if identity.owner(kind, "name") is kind:
        kind = identity.class_of(table, kind)
    arguments = table.extra.get(identity.ARGUMENTS, {})
    if chosen and type(chosen) is kind and (identity.arguments_of(chosen) or arguments == {}):
        return chosen
    if not isinstance(arguments, dict):
        raise UnfoldedError(
            f"The table was trained with arguments of {kind.__name__} that it cannot hold. Build "
            "the model with them, and pass it as model= or call its detector(table)."
        )
    return _model(kind, arguments)


def detector(table: Table, qam: Any = None) -> TableDetector:
    """The `torch.nn.Module` that runs any table: a model's or a network's.

    It is called as `(r, h, n0)`, and has `llr`, `qam`, `table` and `make_trainable`. A class of
    your own must have been imported.

    Args:
        table: The table.
        qam: The order, or an order for each user, if the table serves any.
    """
    check_table(table)
    return model_for(table).detector(table, qam)


def _class_named(name: str) -> type:
    if name not in DEFINED:
        raise UnfoldedError(
            f"There is no model named {name}.{suggestion(name, DEFINED)} Use one of "
            f"{', '.join(DEFINED)}. For your own, import its class first, or pass "
            "model._target_=MODULE.CLASS."
        )
    return DEFINED[name]


def _model(kind: Any, arguments: dict[str, Any]) -> Model:
    if issubclass(kind, Network):
        return NetworkModel(kind, arguments)
    try:
        return kind(**arguments)
    except TypeError as error:
        raise UnfoldedError(
            f"{kind.__name__} cannot be built ({error}). Build it yourself, and pass it as model=."
        ) from None
