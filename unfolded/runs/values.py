"""Checks and converts single settings. A function takes the key's name and the user's value."""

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
    found = re.sub(r"(?i)[-_ ]?qam[-_ ]?", "", value) if isinstance(value, str) else value
    if str(found).upper() == "QPSK":
        return 4
    with suppress(UnfoldedError):
        found = whole("qam", found)
    check_choice("qam", found, QAM_ORDERS)
    return int(found)


def text(name: str, value: Any) -> str:
    return str(value)


def sorted_names(name: str, value: Any) -> list[str]:
    return sorted(map(str, as_list(value)))


def counts(name: str, value: Any) -> int | list[int]:
    """A whole number, or a list of different ones."""
    return _one_or_several(name, [whole(name, item) for item in as_list(value)])


def orders(name: str, value: Any) -> int | list[int]:
    """A QAM order, or a list of different ones."""
    return _one_or_several(name, [order(item) for item in as_list(value)])


def _one_or_several(name: str, numbers: list[int]) -> int | list[int]:
    if not numbers:
        raise UnfoldedError(f"{name} is an empty list. Give a number, or leave it out.")
    return numbers if len(set(numbers)) > 1 else numbers[0]


def decibels(name: str, value: Any) -> list[float]:
    """A number, FIRST:STEP:LAST or FIRST:LAST as in MATLAB, or a list of those."""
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
    steps = math.floor((last - first) / step + 1e-9)
    return [round(first + i * step, 9) for i in range(steps + 1)]
