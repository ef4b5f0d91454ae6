"""Finds the model that a table names, among those already imported. No table imports code."""

from unfolded.errors import UnfoldedError, suggestion
from unfolded.models.adaptive.model import Adaptive
from unfolded.models.base import Model
from unfolded.models.mechanics import DEFINED
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.models.ps_admm.model import PSADMMModel

DEFAULT_MODEL = PSADMMModel
BUILT_IN = (PSADMMModel, Adaptive, OAMPNet2)


def model_named(name: str) -> Model:
    if name not in DEFINED:
        raise UnfoldedError(
            f"There is no model named {name}.{suggestion(name, DEFINED)} Use one of "
            f"{', '.join(DEFINED)}. For your own, import its class first, or pass "
            "model._target_=MODULE.CLASS."
        )
    return DEFINED[name]()
