"""From the keys `model`, `layers`, `branches` and `paths` to a model."""

from typing import Any

from unfolded.errors import UnfoldedError, check_range
from unfolded.models.base import Model
from unfolded.models.options import OPTIONS
from unfolded.models.registry import as_model, options_of
from unfolded.runs import values
from unfolded.runs.config import arguments_of, build, target_of
from unfolded.runs.settings import RunSettings
from unfolded.system import MAX_LAYERS


def build_model(node: Any) -> Model:
    """Build a model from a node, a class or an object, be it a `Model` or a `Network`."""
    source = as_model(target_of("model", node), arguments_of(node))
    if isinstance(source, type) and not issubclass(source, Model):
        raise UnfoldedError("model must subclass unfolded.Model, or unfolded.Network.")
    model = source if isinstance(source, Model) else build("model", node, Model)
    model.refuse_weights()
    return model


def option_values(settings: RunSettings, model: Model) -> dict[str, list[int]]:
    """List the values of each of `OPTIONS`. A key at its default leaves the model's value."""
    asked = {name: values.as_list(getattr(settings, name)) for name in OPTIONS}
    for name, value in options_of(model).items():
        if asked[name] == [OPTIONS[name].default]:
            asked[name] = [value]
    return asked


def check_layers(layers: int, model: Model) -> None:
    check_range("layers", layers, model.fewest_layers, MAX_LAYERS)
