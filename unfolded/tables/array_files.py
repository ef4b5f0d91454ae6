"""A network's document as an npz or mat file, with a variable for each weight."""

import io
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfolded.tables import weights

DOCUMENT = "unfolded_network"  # The variable that holds all but the weights' entries, as JSON.
LONGEST_NAME = 63  # In MATLAB.


def variables(document: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Lay a network's table out as the variables of an npz or mat file.

    Args:
        document: The table's JSON document without its weights.
        arrays: The weights by name.

    Returns:
        The variables by name. A weight such as gru.bias becomes weights_gru_bias, and the variable
        `DOCUMENT` holds the rest as JSON text.
    """
    found, entries = {}, {}
    for number, (name, array) in enumerate(arrays.items()):
        variable = "weights_" + re.sub(r"\W", "_", name, flags=re.ASCII)
        while variable in found or len(variable) > LONGEST_NAME:
            variable, number = f"weights_{number}", number + 1
        found[variable] = array
        entries[name] = weights.described(array) | {"variable": variable}
    return {DOCUMENT: json.dumps({**document, "weights": entries}), **found}


def document_of(found: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return the table's document from a file's variables. This is the inverse of `variables`."""
    document = json.loads(found[DOCUMENT].item())
    for entry in document["weights"].values():
        entry["data"] = found[entry.pop("variable")]
    return document


def npz(named: Mapping[str, Any]) -> bytes:
    """Return the content of an npz file that holds these named arrays."""
    content = io.BytesIO()
    np.savez(content, **named)
    return content.getvalue()
