"""What each axis holds: antennas (B), users (U), positions (P), complex parts (C) or other (N)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from unfolded.errors import counted
from unfolded.link.files.variable import Variable
from unfolded.system import MAX_ANTENNAS

Shapes = Sequence[tuple[int, ...]]  # Of the arrays that follow each other, with equally many axes.

# Sionna's [batch, receivers, antennas, transmitters, their antennas, symbols, subcarriers].
SIONNA = "NNBUUNN"
MOST_LAYERS = 4  # The most layers that a user is guessed to have.
NO_FIT = (
    "No layout gives matrices of one size, with at most 1024 antennas and no more users than "
    "antennas. Save each size on its own, or serve fewer users."
)


def extent(shape: tuple[int, ...], axes: str, letter: str) -> int:
    """Return the product of the sizes in `shape` whose letter in `axes` is `letter`."""
    return math.prod(n for n, axis in zip(shape, axes, strict=True) if axis == letter)


@dataclass(frozen=True)
class Reading:
    """What arrays of these shapes mean under these axes."""

    axes: str
    shapes: Shapes

    @cached_property
    def sizes(self) -> set[tuple[int, int]]:
        """The pairs (B, U) that occur among the arrays."""
        return {(extent(s, self.axes, "B"), extent(s, self.axes, "U")) for s in self.shapes}

    @property
    def count(self) -> int:
        """The number of matrices. That of a position has a column for each of its layers."""
        return sum(extent(s, self.axes, "N") * extent(s, self.axes, "P") for s in self.shapes)

    @property
    def snapshots(self) -> set[int]:
        """How many subcarriers or times the positions have."""
        return {extent(shape, self.axes, "N") for shape in self.shapes}

    @property
    def antennas(self) -> int:
        """The largest number of antennas."""
        return max(self.sizes)[0]

    @property
    def users(self) -> int:
        """The largest number of users, among the arrays with the most antennas."""
        return max(self.sizes)[1]

    @property
    def fits(self) -> bool:
        """Whether all matrices have one size, with U <= B <= 1024."""
        return len(self.sizes) == 1 and self.fits_if_filled

    @property
    def fits_if_filled(self) -> bool:
        """Whether it fits once idle users fill up the matrices that have fewer."""
        if "P" in self.axes and (len(self.snapshots) > 1 or len(self.sizes) > 1):
            return False
        one_array = {antennas for antennas, _ in self.sizes} == {self.antennas}
        return one_array and 1 <= self.users <= self.antennas <= MAX_ANTENNAS

    @property
    def may_hide_antennas(self) -> bool:
        """Whether several axes count the matrices, and one of them could be the antennas."""
        counts = [n for n, axis in zip(self.shapes[0], self.axes, strict=True) if axis == "N"]
        counts = [n for n in counts if n > 1]
        return len(counts) > 1 and any(self.users <= n <= MAX_ANTENNAS for n in counts)

    def __str__(self) -> str:
        if "P" in self.axes:
            positions = sum(extent(s, self.axes, "P") for s in self.shapes)
            each = max(self.snapshots)
            layers = f" and {self.users} layers" if self.users > 1 else ""
            return (
                f"{counted(positions, 'position')} of {self.antennas} antennas{layers}, with "
                f"{counted(each, 'subcarrier or snapshot', 'subcarriers or snapshots')} each"
            )
        matrices = counted(self.count, "matrix", "matrices")
        most = "up to " if len(self.sizes) > 1 else ""
        return f"{matrices} of {self.antennas} antennas and {most}{self.users} users"


def fitting(shapes: Shapes, pair: int | None = None) -> list[Reading]:
    """Every layout that fits, the likeliest first: whole matrices in one place, and many of them.

    `pair` is the axis of the real and imaginary parts, if there is one.
    """
    rank, found = len(shapes[0]), []
    for b, u in permutations((i for i in range(rank) if i != pair), 2):
        letters = {pair: "C", b: "B", u: "U"}
        found.append(Reading("".join(letters.get(i, "N") for i in range(rank)), shapes))

    def unlikeliness(reading: Reading) -> tuple[bool, bool, int]:
        together = re.fullmatch("N*(BU|UB)|(BU|UB)N*", reading.axes.replace("C", ""))
        return reading.users == 1, not together, -reading.count

    return sorted((reading for reading in found if reading.fits), key=unlikeliness)


def with_positions(shapes: Shapes) -> list[Reading]:
    """Every layout of one user at a time, those with the most positions and antennas first.

    Several arrays are taken for a position each.
    """
    shapes = [(1, *shape) for shape in shapes] if len(shapes) > 1 else shapes
    rank, found = len(shapes[0]), []
    for p, b in permutations(range(rank), 2):
        reading = Reading("".join({p: "P", b: "B"}.get(i, "N") for i in range(rank)), shapes)
        has_positions = p == 0 if len(shapes) > 1 else shapes[0][p] > 1
        if has_positions and reading.fits and reading.antennas > 1:
            layered = Reading(reading.axes.replace("PN", "PU"), shapes)  # Layers follow positions.
            has_layers = layered.fits and 1 < layered.users <= MOST_LAYERS
            found += [reading, layered] if has_layers else [reading]
    return sorted(found, key=lambda r: (-extent(shapes[0], r.axes, "P"), -r.antennas))


def listed(readings: Sequence[Reading], most: int = 6) -> str:
    """Describe the first `most` readings for a message, each on a new line."""
    return "".join(f"\n  channel.axes={reading.axes}: {reading}" for reading in readings[:most])


def across(shapes: Shapes) -> list[Reading]:
    """The layouts in which each of several arrays is one user or one antenna."""
    whole = [(len(shapes), *shapes[0])] if len(shapes) > 1 and len(set(shapes)) == 1 else []
    found = [r for r in (fitting(whole) if whole else []) if r.axes[0] != "N" and r.users > 1]
    return sorted(found, key=lambda reading: reading.axes[0] != "U")


def choices(shapes: Shapes, real: bool) -> str:
    """Describe the likeliest layouts for a message, in ten lines at most.

    Args:
        shapes: The arrays' shapes.
        real: Whether the arrays are real, so that an axis of two may hold the complex parts.

    Returns:
        The text.
    """
    pairs = [axis for axis, size in enumerate(shapes[0]) if size == 2 and real]
    found = [r for pair in (*pairs[::-1], None) for r in fitting(shapes, pair)]
    found[3:3] = across(shapes)[:1]
    text = f"Name the axes (B antennas, U users, N matrices):{listed(found)}" if found else NO_FIT
    positions = listed(with_positions(shapes), max(2, 8 - len(found)))
    return text + (positions and f"\nOr, with one user at each position P:{positions}")


def from_real_form(matrices: np.ndarray) -> np.ndarray | None:
    """Convert matrices that are stored as [[Re, -Im], [Im, Re]], in blocks or entry by entry.

    Args:
        matrices: [N, 2B, 2U].

    Returns:
        Complex [N, B, U], or None unless all matrices have that form.
    """
    x = matrices.real
    b, u = (size // 2 for size in x.shape[1:])
    if x.shape[1:] != (2 * b, 2 * u):
        return None
    in_blocks, interleaved = np.s_[:b, b:, :u, u:], np.s_[::2, 1::2, ::2, 1::2]
    for top, low, left, right in (in_blocks, interleaved):
        h = x[:, top, left] + 1j * x[:, low, left]
        again = x[:, low, right] - 1j * x[:, top, right]
        if np.allclose(h, again, rtol=1e-4, atol=0, equal_nan=True):
            return np.ascontiguousarray(h)
    return None


def conventional(shapes: Shapes, variable: Variable) -> tuple[Reading | None, bool]:
    """Guess the layout from the conventions of the program that wrote the file.

    Args:
        shapes: The arrays' shapes.
        variable: One of the arrays, which knows whether MATLAB or Octave wrote it.

    Returns:
        The layout, or None if there is no single one, and whether that is certain.
    """
    extra = "N" * (len(shapes[0]) - 2)
    if len(shapes[0]) == len(SIONNA) and (sionna := Reading(SIONNA, shapes)).antennas > 1:
        return (sionna if sionna.fits else None), True
    habits = [extra + "BU", "BU" + extra]
    if variable.octave:
        habits = ["BU" + extra, "UB" + extra]
    readings = [Reading(axes, shapes) for axes in dict.fromkeys(habits) if shapes[0][1:]]
    found = [r for r in readings if r.fits] or [r for r in readings if r.fits_if_filled]
    # [N, B, U] with N >= B always fits as [B, U, N] too, so NumPy's habit must decide. A .mat file
    # may come from either world.
    ambiguous = len(found) > 1 and variable.matlab and not variable.octave
    return (None if ambiguous or not found else found[0]), False


def named(axes: str, shapes: Shapes, variable: Variable) -> Reading | None:
    """Read the layout that the user has named.

    Args:
        axes: The user's `channel.axes`. If each array is one position, a leading P may stand for
            the list of them.
        shapes: The arrays' shapes.
        variable: One of the arrays, which knows whether Octave wrote it.

    Returns:
        The layout, or None if the axes do not describe these shapes.
    """
    letters = re.sub(r"[^BUCP]", "N", re.sub(r"[^A-Z]", "", axes.upper()))
    if letters.startswith("P") and len(letters) == len(shapes[0]) + 1:
        shapes = [(1, *shape) for shape in shapes]
    if len(letters) != len(shapes[0]) or "B" not in letters or not {"U", "P"} & set(letters):
        return None
    reading, stored = Reading(letters, shapes), Reading(letters[::-1], shapes)
    # Axes may also name Octave's HDF5 in the order in which h5py shows it.
    prefers_stored = not reading.fits or re.fullmatch("N+UB", letters)
    if variable.octave and "P" not in letters and stored.fits and prefers_stored:
        reading = stored
    pairs = [n for n, axis in zip(shapes[0], reading.axes, strict=True) if axis == "C"]
    return reading if pairs in ([], [2]) else None
