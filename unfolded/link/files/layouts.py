"""Which axes are antennas (B), users (U), a real and imaginary pair (C) and the rest (N)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

from unfolded.link.files.variable import Variable
from unfolded.system import MAX_ANTENNAS

Shapes = Sequence[tuple[int, ...]]  # Of the arrays that follow each other, with equally many axes.

# Sionna's [batch, receivers, antennas, transmitters, their antennas, symbols, subcarriers].
SIONNA = "NNBUUNN"


def extent(shape: tuple[int, ...], axes: str, letter: str) -> int:
    return math.prod(n for n, axis in zip(shape, axes, strict=True) if axis == letter)


@dataclass(frozen=True)
class Reading:
    """What arrays of these shapes mean under these axes."""

    axes: str
    shapes: Shapes

    @property
    def sizes(self) -> set[tuple[int, int]]:
        return {(extent(s, self.axes, "B"), extent(s, self.axes, "U")) for s in self.shapes}

    @property
    def count(self) -> int:
        return sum(extent(shape, self.axes, "N") for shape in self.shapes)

    @property
    def antennas(self) -> int:
        return max(self.sizes)[0]

    @property
    def users(self) -> int:
        return max(self.sizes)[1]

    @property
    def fits(self) -> bool:
        return len(self.sizes) == 1 and 1 <= self.users <= self.antennas <= MAX_ANTENNAS

    def __str__(self) -> str:
        matrices = "matrix" if self.count == 1 else "matrices"
        return f"{self.count} {matrices} of {self.antennas} antennas and {self.users} users"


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


def listed(readings: Sequence[Reading]) -> str:
    return "".join(f"\n  channel.axes={reading.axes}: {reading}" for reading in readings)


def conventional(shapes: Shapes, variable: Variable) -> tuple[Reading | None, bool]:
    """The layout that the format's habits single out, if any, and whether that is certain."""
    extra = "N" * (len(shapes[0]) - 2)
    if len(shapes[0]) == len(SIONNA) and (sionna := Reading(SIONNA, shapes)).antennas > 1:
        return (sionna if sionna.fits else None), True
    habits = [extra + "BU", "BU" + extra]
    if variable.octave:
        habits = ["BU" + extra, "UB" + extra]
    found = [r for axes in dict.fromkeys(habits) if (r := Reading(axes, shapes)).fits]
    # [N, B, U] with N >= B always fits as [B, U, N] too, so NumPy's habit must decide. A .mat file
    # may come from either world.
    ambiguous = len(found) > 1 and variable.matlab and not variable.octave
    return (None if ambiguous or not found else found[0]), False


def named(axes: str, shapes: Shapes, variable: Variable) -> Reading | None:
    """The user's axes, unless they do not describe these shapes."""
    letters = re.sub(r"[^BUC]", "N", re.sub(r"[^A-Z]", "", axes.upper()))
    if len(letters) != len(shapes[0]) or not {"B", "U"} <= set(letters):
        return None
    reading, stored = Reading(letters, shapes), Reading(letters[::-1], shapes)
    # Axes may also name Octave's HDF5 in the order in which h5py shows it.
    if variable.octave and stored.fits and (not reading.fits or re.fullmatch("N+UB", letters)):
        reading = stored
    pairs = [n for n, axis in zip(shapes[0], reading.axes, strict=True) if axis == "C"]
    return reading if pairs in ([], [2]) else None
