"""The numbers of a version 2 table: any model's parameters, by name."""

import re
from collections.abc import Mapping

import numpy as np

from unfolded.errors import UnfoldedError, check_range
from unfolded.system import MAX_LAYERS

LARGEST = 1e12
# Flat formats mark a parameter of the whole table so, and number the entries of a layer's vector.
WHOLE_TABLE = "table_"
NUMBERED = re.compile(r"(.+)_(\d+)")
RESERVED = (
    *("format", "version", "model", "name", "antennas", "users", "qam"),
    *("layer", "layers", "normalize", "sections"),
)
# The constraints that are part of the format, so that no file can break them.
LIMITS = {"adaptive": {"rho": (1e-7, 1e7), "sharpness": (0, 1e7)}}
GUARD_PREFIX = "paths_"  # A table without layers holds the guard of the adaptive model's search.


def check_name(kind: str, name: object) -> None:
    """Refuse a name that could not be a column, a MATLAB variable and part of a C identifier."""
    pattern = r"[a-z][a-z0-9]*(_[a-z0-9]+)*"
    if not (isinstance(name, str) and len(name) <= 24 and re.fullmatch(pattern, name)):
        raise UnfoldedError(
            f"The {kind} {name!r} is not a valid name. Use up to 24 lower-case letters, digits and "
            "single underscores, starting with a letter."
        )


def check_parameter_name(name: str) -> None:
    """Refuse a name that is not valid, or that the flat formats would read as something else."""
    check_name("parameter", name)
    if name in RESERVED or name.startswith(WHOLE_TABLE) or NUMBERED.fullmatch(name):
        raise UnfoldedError(
            f"A parameter cannot be named {name}. Avoid {', '.join(RESERVED)}, a leading "
            f"{WHOLE_TABLE} and a trailing underscore with a number."
        )


def check(model: str, parameters: Mapping[str, np.ndarray], has_layers: bool = True) -> None:
    """Check the names, shapes and values of a table's parameters.

    Args:
        model: The model's name.
        parameters: Arrays by name. Each must be a number, [layers] or [layers, 2 or more].
        has_layers: False for a network, whose depth is not that of its parameters.

    Raises:
        UnfoldedError: If a name, a shape or a value is not allowed.
    """
    check_name("model", model)
    depths = {len(values) for values in parameters.values() if values.ndim}
    if has_layers and len(depths) != 1 and not _is_guard(model, parameters):
        found = ", ".join(f"{name} {list(values.shape)}" for name, values in parameters.items())
        raise UnfoldedError(
            f"The parameters ({found or 'none'}) give no one depth. Give each one value for the "
            "whole table, or one for every layer."
        )
    for depth in depths:
        check_range("layers", depth, 1, MAX_LAYERS)
    for name, values in parameters.items():
        entry = None if values.ndim else NUMBERED.fullmatch(name)  # Of a vector for all layers.
        check_parameter_name(entry[1] if entry else name)
        if values.ndim > 2 or values.shape[1:] in ((0,), (1,)):
            raise UnfoldedError(
                f"{name} has shape {list(values.shape)}. Give a number, [layers] or [layers, n] "
                "with n above 1."
            )
        check_values(name, values, *LIMITS.get(model, {}).get(name, (-LARGEST, LARGEST)))


def _is_guard(model: str, parameters: Mapping[str, np.ndarray]) -> bool:
    """Whether these are the numbers of a table without layers."""
    adaptive = model == "adaptive" or any(name.startswith(GUARD_PREFIX) for name in parameters)
    return adaptive and "rho" not in parameters and {v.ndim for v in parameters.values()} == {0}


def check_values(name: str, values: np.ndarray, low: float, high: float) -> None:
    """Refuse an array with a value outside [low, high]. The message names it and the layer."""
    if values.ndim == 0 and low <= float(values) <= high:  # A guard has over a hundred such.
        return
    for index in np.argwhere(~((values >= low) & (values <= high))):
        place = f"In layer {index[0] + 1}, " if values.ndim else ""
        check_range(place + name, float(values[tuple(index)]), low, high)
