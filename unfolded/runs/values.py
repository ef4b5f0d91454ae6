"""Single settings, in the spellings that people use."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from numbers import Real
from typing import Any

from unfolded.errors import UnfoldedError, check_choice, check_range
from unfolded.system import QAM_ORDERS

MAX_POINTS = 1000


def as_list(value: Any) -> list[Any]:
    """Nothing, one value or several, as a list."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return list(value)
    return [] if value is None else [value]


def number(name: str, value: Any) -> float:
    if isinstance(value, Real | str) and not isinstance(value, bool):
        with suppress(ValueError):
            return float(value)
    raise UnfoldedError(f"{name} is {value!r}. It must be a number.")


def fraction(name: str, value: Any) -> float:
    """0.75, or 3/4."""
    with suppress(ValueError, ZeroDivisionError):
        if isinstance(value, str):
            return float(Fraction(value))
    return number(name, value)


def whole(name: str, value: Any) -> int:
    """4, 4.0 or 1e3."""
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    with suppress(UnfoldedError):
        if (found := number(name, value)).is_integer():
            return int(found)
    raise UnfoldedError(f"{name} is {value!r}. It must be a whole number.")


def flag(name: str, value: Any) -> bool:
    words = {"true": True, "yes": True, "y": True, "on": True, "1": True}
    words |= {"false": False, "no": False, "n": False, "off": False, "0": False}
    if str(value).lower() not in words:
        raise UnfoldedError(f"{name} is {value!r}. Use true or false.")
    return words[str(value).lower()]


def order(value: Any) -> int:
    """16, "16QAM", "16-QAM", "QAM16" or "QPSK"."""
    text = re.sub(r"(?i)[-_ ]?qam[-_ ]?", "", str(value)) if isinstance(value, str) else value
    found = 4 if str(text).upper() == "QPSK" else text
    with suppress(UnfoldedError):
        found = whole("qam", found)
    check_choice("qam", found, QAM_ORDERS)
    return int(found)


def decibels(name: str, value: Any) -> list[float] | None:
    """A number, FIRST:STEP:LAST or FIRST:LAST as in MATLAB, or a list of those."""
    if value is None:
        return None
    points = [point for item in as_list(value) for point in _points(name, item)]
    if not points:
        raise UnfoldedError(f"{name} is empty. Leave it out, or give a list such as [12,14].")
    for point in points:
        check_range(name, point, -100, 200)
    return points


def _points(name: str, item: Any) -> list[float]:
    if not (isinstance(item, str) and ":" in item):
        return [number(name, item)]
    first, *middle, last = (number(name, part) for part in item.split(":"))
    step = middle[0] if middle else 1.0
    if len(middle) > 1 or not step or not 0 <= (last - first) / step < MAX_POINTS:
        raise UnfoldedError(
            f"{name}={item} is no range of 1 to {MAX_POINTS} points. Write FIRST:STEP:LAST, "
            "as in 0:2:20."
        )
    return [round(first + i * step, 9) for i in range(math.floor((last - first) / step + 1e-9) + 1)]
