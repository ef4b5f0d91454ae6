"""The one exception that the package raises on purpose, and the checks behind it."""

import importlib.util
from collections.abc import Collection
from numbers import Real


class UnfoldedError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""


def check_range(name: str, value: object, low: float, high: float) -> None:
    """Refuse a value that is not a number in [low, high]."""
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise UnfoldedError(f"{name}={value} is out of range. Use {low:g} to {high:g}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in list(choices):
        listed = ", ".join(map(str, choices))
        raise UnfoldedError(f"{name}={value} is not supported. Use one of: {listed}.")


def require_sionna() -> None:
    """Refuse to go on without the optional Sionna extra."""
    if importlib.util.find_spec("sionna") is None:
        raise UnfoldedError("This needs Sionna. Install it with: pip install 'sionna-no-rt>=2.2'")
