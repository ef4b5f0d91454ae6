"""Which of a file's arrays holds the channels."""

import math
import re
from itertools import product
from pathlib import Path

from unfolded.errors import UnfoldedError, shortened
from unfolded.files import natural_order
from unfolded.link.files.variable import PART_WORDS, Variable, Variables

PHASE = re.compile(r"(?i)(?<!in)(?<!in[_-])phase|angle|(?<![a-z])(ang|arg|pha?|phi)(?![a-z])")

Parts = tuple[Variable, ...]  # One array, or its real and imaginary parts.


def select(path: Path, variables: Variables, key: str | None) -> tuple[str, list[Parts]]:
    """Pick the channels out of a file's arrays.

    Args:
        path: The file, for messages.
        variables: Its arrays by name.
        key: The user's `channel.key`, or None to find it.

    Returns:
        The key and its arrays. A cell or a struct array has several.

    Raises:
        UnfoldedError: If the key names no array, or if none is given and several could be meant.
    """
    joined = _joined(variables)
    key, variables = key or _only_key(path, joined), variables | joined
    names = [key] if key in variables else key.split("+")
    names = [name if name in variables else name.replace("/value", "") for name in names]
    parts = [variables[name] for name in names if name in variables]
    shapes = {tuple(variable.shape for variable in items) for items in parts}
    if not len(names) == len(parts) <= 2 or len(shapes) > 1:
        cause = f"channel.key={key} does not name an array or two of one shape"
        raise _error(path, joined, cause, "Pass channel.key=NAME, or channel.key=REAL+IMAG")
    _refuse_polar(path, {name: variables[name] for name in names})
    return key, list(zip(*parts, strict=True))


def _joined(variables: Variables) -> Variables:
    """With the arrays of numbered groups, such as Snap_0/H and Snap_1/H, under Snap_*/H."""
    groups: dict[str, list[str]] = {}
    for name in sorted(variables, key=natural_order):
        groups.setdefault(re.sub(r"\d+(?=.*/)", "*", name), []).append(name)
    return {
        pattern if names[1:] else names[0]: [item for name in names for item in variables[name]]
        for pattern, names in groups.items()
    }


def _only_key(path: Path, variables: Variables) -> str:
    arrays = {name: _first_filled(items) for name, items in variables.items()}
    lone = len(arrays) == 1 and next(iter(arrays.values())).is_complex  # Such as one position.
    arrays = {name: v for name, v in arrays.items() if len(v.shape) >= 2 or (lone and v.shape)}
    arrays = {name: v for name, v in arrays.items() if max(v.shape) > 1 or len(v.shape) > 2}
    # MATLAB stores lists, such as the subcarrier frequencies, as 1 x n.
    matrices = {n: v for n, v in arrays.items() if sum(size > 1 for size in v.shape) > 1}
    keys = list(matrices or arrays)
    for real in list(keys):
        for imaginary in sorted(_imaginary_names(real) & set(keys)):
            if real in keys and not arrays[real].is_complex:
                keys = [key for key in keys if key not in (real, imaginary)]
                keys.append(f"{real}+{imaginary}")
    if not keys:
        raise _error(path, variables, "there is no matrix", "Save the channels as [N, B, U]")
    keys = _without_side_arrays(keys, variables)
    if len(keys) > 1:
        if all(key in arrays and not arrays[key].is_complex for key in keys):
            _refuse_polar(path, {key: variables[key] for key in keys})
        options = " or ".join(f"channel.key={key}" for key in keys[:3])
        raise _error(path, variables, "several arrays could be the channel", f"Pass {options}")
    return keys[0]


def _refuse_polar(path: Path, variables: Variables) -> None:
    """Refuse two arrays of one shape, if one of them is named as a phase."""
    phases = [name for name in variables if PHASE.search(name.rpartition("/")[2])]
    for phase, other in product(phases, variables):
        if other not in phases and variables[phase][0].shape == variables[other][0].shape:
            raise UnfoldedError(
                f"{path}: {other} and {phase} are named as a magnitude and a phase, not as real "
                "and imaginary parts. Save one complex array, magnitude * exp(1j * phase), with "
                "a linear magnitude and the phase in radians."
            )


def _without_side_arrays(keys: list[str], variables: Variables) -> list[str]:
    """The one complex array or pair, if the rest are real and no larger. Else all, by size."""
    parts = {key: variables[key if key in variables else key.split("+")[0]] for key in keys}
    sizes = {key: sum(math.prod(one.shape) for one in arrays) for key, arrays in parts.items()}
    complex_keys = [k for k in keys if k not in variables or _first_filled(parts[k]).is_complex]
    largest, *others = sorted(keys, key=lambda key: (-sizes[key], key not in complex_keys))
    return [largest] if complex_keys == [largest] else [largest, *others]


def _first_filled(items: list[Variable]) -> Variable:
    return next((v for v in items if 0 not in v.shape), items[0])


def _error(path: Path, variables: Variables, cause: str, remedy: str) -> UnfoldedError:
    found = shortened([f"{name} {list(items[0].shape)}" for name, items in variables.items()])
    return UnfoldedError(f"{path}: {cause}. Found: {found or 'no numeric array'}. {remedy}.")


def _imaginary_names(name: str) -> set[str]:
    """What the imaginary part would be called if `name` were a real part."""
    pairs = [
        (case(a), case(b)) for a, b in PART_WORDS for case in (str.lower, str.upper, str.title)
    ]
    suffixed = {name.removesuffix(real) + imag for real, imag in pairs if name.endswith(real)}
    suffixed |= {f"{name}_imag", f"{name}_im", f"{name}Imag"}  # Beside a plain H.
    return suffixed | {imag + name[len(real) :] for real, imag in pairs if name.startswith(real)}
