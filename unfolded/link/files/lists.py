"""Arrays that come as a list: from several files, a cell or numbered groups."""

import math
from collections import Counter
from itertools import groupby
from pathlib import Path

from unfolded.errors import UnfoldedError
from unfolded.link.files import keys
from unfolded.link.files.variable import Stack, Variable

STRAY = "If that file holds no channels, move it away, or leave it out with a wildcard."
Found = list[tuple[Path, str, keys.Parts]]  # Each array, with its file and its key.


def stacked(found: Found, axes: str) -> Found:
    """Join a list of arrays where the list itself is an axis of the matrices.

    Args:
        found: The arrays, each with its file and its key.
        axes: The user's `channel.axes`, or an empty string.

    Returns:
        The joined arrays, if `axes` names the list's axes too or the list is a grid of vectors.
        Otherwise, `found`.
    """
    by_file = [list(group) for _, group in groupby(found, lambda one: one[0])]
    groups, first = by_file if by_file[0][1:] else [found], found[0][2][0]
    outer = first.cell if math.prod(first.cell) == len(groups[0]) else (len(groups[0]),)
    rank, long = sum(map(str.isalpha, axes)), sum(size > 1 for size in first.shape)
    if len(outer) == 2 and long == 1 and rank in (0, 3):
        rank = 3
    elif rank <= len(first.shape) or rank - len(outer) not in (long, len(first.shape)):
        return found
    alike = {(len(group), one[2][0].shape) for group in groups for one in group}
    if len(found) < 2 or len(alike) > 1 or "P" in axes.upper():
        return found

    def joined(group: Found) -> keys.Parts:
        parts = zip(*(one[2] for one in group), strict=True)
        return tuple(Variable(Stack(part, outer, rank), first.matlab) for part in parts)

    return [(*group[0][:2], joined(group)) for group in groups]


def stray_file(found: Found) -> UnfoldedError | None:
    """Return an error that names the first file whose array is unlike most others, if any is."""
    firsts = {path: next(group)[1:] for path, group in groupby(found, lambda one: one[0])}
    traits = [  # The most telling first.
        (len(parts) > 1 or parts[0].is_complex, len(parts[0].shape), key, parts[0].shape)
        for key, parts in firsts.values()
    ]
    for number, values in enumerate(zip(*traits, strict=True)):
        usual, count = Counter(values).most_common(1)[0]
        if number == 0 and True in values:  # Channels are complex, however few their files.
            usual, count = True, len(values)
        if len(set(values)) > 1 and 2 * count > len(values):
            like, odd = values.index(usual), [value == usual for value in values].index(False)
            files, (*_, key, shape) = list(firsts), traits[odd]
            return UnfoldedError(
                f"{files[odd]} is unlike {files[like].name}: its array is {key}, and the shapes "
                f"{list(traits[like][3])} and {list(shape)} give no one layout. {STRAY} Otherwise "
                "save it as the others are."
            )
    return None
