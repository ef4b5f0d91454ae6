"""The exception and the warning that the package raises on purpose, and common checks."""

import difflib
import importlib.util
import warnings
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real


class UnfoldedError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""


class Diverged(UnfoldedError):
    """A training has left the finite numbers, and would do so again with the same settings."""


class UnfoldedWarning(UserWarning):
    """The work goes on, but its result may not mean what the user thinks."""


def warn(message: str) -> None:
    warnings.warn(message, UnfoldedWarning, stacklevel=2)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 table" or "2 tables"."""
    return f"1 {noun}" if count == 1 else f"{count} {plural or noun + 's'}"


def shortened(items: Sequence[str], most: int = 6, separator: str = ", ") -> str:
    """A list for a message, which says how many items it leaves out."""
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*items[:most], *rest])


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or nothing if none is close."""
    close = difflib.get_close_matches(name, list(known), n=1, cutoff=0.75)
    return f" Did you mean {close[0]}?" if close else ""


def check_whole(name: str, value: object, low: int, high: float) -> None:
    """Refuse a value that is not a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise UnfoldedError(f"{name} is {value!r}. It must be a whole number.")
    check_range(name, value, low, high)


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
