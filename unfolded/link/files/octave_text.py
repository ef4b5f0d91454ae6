"""The text that Octave's `save` writes by default."""

import math
import re
from collections import deque
from typing import Any

import numpy as np

from unfolded.link.files.variable import Cell

Section = tuple[str, dict[str, str], str]  # A variable's name, its keywords and its numbers.


def parse(text: str) -> dict[str, Any]:
    """The variables: matrices as arrays, structs as dicts, all else as None."""
    text = re.sub(r"\r\n?", "\n", text).lstrip()
    sections: deque[Section] = deque()
    for section in re.split(r"(?m)^[#%] name: ", text)[1:]:
        name, _, rest = section.partition("\n")
        keywords = dict(re.findall(r"(?m)^[#%] (\w+): (.*?)\s*$", rest))
        sections.append((name.strip(), keywords, re.sub(r"(?m)^[#%].*$", "", rest)))
    variables = {}
    while sections:
        name, value = _next(sections)
        variables[name] = value
    return variables


def _next(sections: deque[Section]) -> tuple[str, Any]:
    name, keywords, body = sections.popleft()
    kind = keywords["type"].removeprefix("global ")
    if kind.endswith("struct"):
        return name, dict(_next(sections) for _ in range(int(keywords["length"])))
    if kind != "cell" and not re.fullmatch(r"(float )?(complex )?matrix|u?int\d+ matrix", kind):
        return name, None
    if "ndims" in keywords:  # The sizes come first, and then the entries column by column.
        sizes, _, body = body.strip().partition("\n")
        shape, order = tuple(map(int, sizes.split())), "F"
    else:
        shape, order = (int(keywords["rows"]), int(keywords["columns"])), "C"
    if kind == "cell":
        return name, Cell([_next(sections)[1] for _ in range(math.prod(shape))], shape)
    numbers = np.array(re.sub(r"[(),]", " ", body).replace("NA", "NaN").split(), dtype=float)
    entries = numbers.view(complex) if "complex" in kind else numbers
    return name, entries.reshape(shape, order=order)  # type: ignore[call-overload]
