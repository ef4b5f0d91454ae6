"""Files as one sequence of matrices. Where the layout is in doubt, it says so or refuses."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded.errors import UnfoldedError, counted
from unfolded.link.files import keys, layouts, paths
from unfolded.link.files.containers import open_variables, unreadable
from unfolded.link.files.layouts import Reading
from unfolded.link.files.lists import STRAY, Found, stacked, stray_file
from unfolded.link.files.variable import Variable
from unfolded.system import MAX_ANTENNAS

PIECE_ENTRIES = 2**21
PARALLEL = 0.97  # Users with a higher correlation are probably one user.
ARRAY = Path("the array")
MAX_MATRICES = 10**8
OPEN_FILES = 64  # A process may have as few as 256.
IS_REAL = (
    ", as it is real. Pass channel.key=REAL+IMAG if its imaginary part is another array. "
    "A magnitude and a phase must be saved as one complex array"
)


@dataclass(frozen=True)
class _Block:
    """One array of matrices."""

    path: Path
    parts: keys.Parts
    shape: tuple[int, ...]
    reading: Reading
    added_axes: int  # 1 if the shape starts with a P that the array itself lacks.

    @property
    def counting_axes(self) -> list[int]:
        """The slowest first."""
        return [i for letter in "PN" for i, axis in enumerate(self.reading.axes) if axis == letter]

    @property
    def counts(self) -> list[int]:
        return [self.shape[i] for i in self.counting_axes] or [1]

    def pieces(self) -> Iterator[np.ndarray]:
        counts, entries = self.counts, self.reading.antennas * self.reading.users
        if 0 in counts:
            return
        slices = [entries * math.prod(counts[i + 1 :]) for i in range(len(counts))]
        axis = sum(size >= PIECE_ENTRIES for size in slices[:-1])  # The first whose slices fit.
        step = max(1, PIECE_ENTRIES // slices[axis])
        for outer in np.ndindex(*counts[:axis]):
            for start in range(0, counts[axis], step):
                yield self.read((*outer, slice(start, start + step)))

    def read(self, selection: tuple) -> np.ndarray:
        """The matrices at `selection`, which indexes the first so many counting axes."""
        axes = self.reading.axes
        ranges = (s if isinstance(s, slice) else slice(int(s), int(s) + 1) for s in selection)
        chosen = dict(zip(self.counting_axes, ranges, strict=False))
        index = tuple(chosen.get(i, slice(None)) for i in range(self.added_axes, len(axes)))
        order = sorted(range(len(axes)), key=lambda i: "CPNBU".index(axes[i]))
        try:
            pieces = [part.read(index)[(None,) * self.added_axes] for part in self.parts]
        except (OSError, ValueError, RuntimeError) as error:
            raise unreadable(self.path, error) from None
        parts = [p.reshape(p.shape + (1,) * (len(axes) - p.ndim)).transpose(order) for p in pieces]
        if "C" in axes:
            parts = list(parts[0])
        matrices = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        users = layouts.extent(self.shape, axes, "U")
        matrices = np.ascontiguousarray(matrices, np.complex128)
        matrices = matrices.reshape(-1, self.reading.antennas, users)
        idle = self.reading.users - users
        return np.pad(matrices, ((0, 0), (0, 0), (0, idle))) if idle else matrices


class MatrixFile:
    """One or more files, or an array, as a sequence of [B, U] matrices.

    Args:
        source: A file, a folder, a wildcard, a list of those, or an array.
        key: The variable, or "REAL+IMAG" for parts that are stored apart.
        axes: A letter for each axis: B antennas, U users, C (real, imaginary), and N for each
            axis that counts matrices. Of axes with one letter, the first varies slowest. With P for
            positions, the matrices are those of each position in turn, and U marks its layers.
        max_matrices: The most that the files may declare. By default, that goes by their size.

    Attributes:
        doubts: Warnings, if the layout is a guess that may well be wrong.
        offer: A sentence with the layouts of positions, if the layout is a guess.
        empty_arrays: How many arrays of a list or a folder have no entries, and are passed over.
    """

    def __init__(
        self,
        source: str | Path | Sequence[str | Path] | np.ndarray,
        key: str | None = None,
        axes: str | None = None,
        max_matrices: float | None = None,
    ) -> None:
        found: Found = []
        if isinstance(source, np.ndarray):
            found.append((ARRAY, "h", (Variable(source),)))
        else:
            files = paths.expand(source)
            for path in files:
                variables = open_variables(path, stays_open=len(files) <= OPEN_FILES)
                try:
                    found_key, arrays = keys.select(path, variables, key)
                except UnfoldedError as error:
                    raise UnfoldedError(f"{error} {STRAY}" if files[1:] else str(error)) from None
                found += [(path, found_key, parts) for parts in arrays]
        self.paths = list(dict.fromkeys(path for path, _, _ in found))
        filled = [entry for entry in found if 0 not in entry[2][0].shape] or found
        self.empty_arrays, found = len(found) - len(filled), stacked(filled, axes or "")
        self.key = found[0][1]
        self.doubts: list[str] = []
        try:
            shapes = self._shapes([parts[0] for _, _, parts in found])
            self.reading = self._reading(shapes, found[0][2], axes)
        except UnfoldedError as error:
            raise stray_file(found) or error from None
        self.shape = shapes[0]
        self.axes = self.reading.axes
        self.antennas, self.users = self.reading.antennas, self.reading.users
        self._blocks = [
            _Block(path, parts, shape, self.reading, len(shape) - len(self.shape))
            for (path, _, parts), shape in zip(found, self.reading.shapes, strict=True)
        ]
        self._check_size(max_matrices, [parts[0] for _, _, parts in filled])
        self._is_real_form = self._finds_real_form(found[0][2], axes)
        if self._is_real_form:
            self.antennas, self.users = self.antennas // 2, self.users // 2
        self._starts = np.cumsum([0, *(math.prod(block.counts) for block in self._blocks)])
        self.has_positions, self.snapshots = "P" in self.axes, max(self.reading.snapshots)
        offers = "" if axes else layouts.listed(layouts.with_positions(shapes))
        self.offer = offers and (
            f" If the file holds one user at a time, pass users= and one of these:{offers}"
        )
        if not axes and (reason := self._reason_for_positions(shapes, found[0][2][0])):
            self.doubts.append(
                f"{self.name} was read as {self.reading}, but {reason}. channel.axes={self.axes} "
                f"confirms it.{self.offer}"
            )

    @property
    def grid(self) -> tuple[int, ...]:
        """The matrices as an array of arrays, drops and subcarriers, as far as they form one."""
        counts = {tuple(block.counts) for block in self._blocks}
        return (len(self._blocks), *counts.pop()) if len(counts) == 1 else (len(self),)

    @property
    def name(self) -> str:
        """What messages call the files."""
        more = len(self.paths) - 1
        return f"{self.paths[0]} and {counted(more, 'more file')}" if more else str(self.paths[0])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __str__(self) -> str:
        details = f"key {self.key}, shape {list(self.shape)}, axes {self.axes}"
        halved = f"{Reading('NBU', [(len(self), self.antennas, self.users)])} in real form"
        return f"{halved if self._is_real_form else self.reading} from {self.name} ({details})"

    def take(self, index: np.ndarray) -> np.ndarray:
        """The matrices with these numbers: complex128 [len(index), B, U]."""
        numbers, places = np.unique(index, return_inverse=True)
        owners = np.searchsorted(self._starts, numbers, side="right") - 1
        matrices = [
            self._blocks[i].read(np.unravel_index(number - self._starts[i], self._blocks[i].counts))
            for number, i in zip(numbers, owners, strict=True)
        ]
        return self._as_complex(np.concatenate(matrices)[places])

    def labelled(self, labels: Mapping[Path, int]) -> np.ndarray:
        """For each matrix, the label of the file that holds it."""
        return np.repeat([labels[block.path] for block in self._blocks], np.diff(self._starts))

    def pieces(self) -> Iterator[np.ndarray]:
        """All matrices in order, a few megabytes at a time."""
        for block in self._blocks:
            yield from map(self._as_complex, block.pieces())

    def _check_size(self, limit: float | None, arrays: Sequence[Variable]) -> None:
        """A header may declare any size, so by default the limit goes by what the files hold."""
        count, declared = self.reading.count, sum(math.prod(array.shape) for array in arrays)
        held = declared - sum(array.unwritten for array in arrays)
        if limit is None and self.paths != [ARRAY]:
            limit = min(MAX_MATRICES, max(2**20, 100 * held) // (self.antennas * self.users))
        if limit is not None and count > limit:
            raise UnfoldedError(
                f"{self.name} declares {self.reading}, and the limit for it is {limit:.0f}. Check "
                f"that it was written whole. To read it anyway, pass channel.max_matrices={count}."
            )

    def _finds_real_form(self, parts: keys.Parts, axes: str | None) -> bool:
        if len(parts) > 1 or parts[0].is_complex or {"C", "P"} & set(self.axes):
            return False
        if layouts.from_real_form(next(self._blocks[0].pieces(), np.zeros((1, 1, 1)))) is not None:
            return True
        if not axes and len(self.axes) > 2:
            choices = layouts.choices(shapes := self.reading.shapes, real=True)
            raise self._error(shapes, f"are ambiguous{IS_REAL}", choices)
        if not axes:
            self.doubts.append(f"{self.name} has no imaginary parts. Write any as 1+2i.")
        return False

    def _as_complex(self, matrices: np.ndarray) -> np.ndarray:
        found = layouts.from_real_form(matrices) if self._is_real_form else matrices
        if found is None:
            raise UnfoldedError(f"{self.name} is only partly in real form. Save it as complex.")
        return found

    def _reason_for_positions(self, shapes: layouts.Shapes, variable: Variable) -> str | None:
        """Why a guessed layout may have taken one user's positions for something else."""
        if self._users_are_parallel():
            return "those users are nearly parallel, as the subcarriers of one user would be"
        if layouts.conventional(shapes, variable)[1] or not layouts.with_positions(shapes):
            return None
        if self.users == 1:
            return "a file seldom has one user"
        if self.reading.may_hide_antennas:
            return "an axis that counts those matrices could be the antennas"
        return None

    def _users_are_parallel(self) -> bool:
        """Whether most neighbouring users are nearly parallel, in a sample of the matrices."""
        if self.users < 2 or not len(self):
            return False
        h = self.take(np.linspace(0, len(self) - 1, min(len(self), 64)).astype(int))
        with np.errstate(all="ignore"):
            h = h / np.linalg.norm(h, axis=1, keepdims=True)
            correlations = abs((h[..., 1:].conj() * h[..., :-1]).sum(1))
        return bool((correlations > PARALLEL).sum() > np.isfinite(correlations).sum() / 2)

    def _shapes(self, variables: Sequence[Variable]) -> list[tuple[int, ...]]:
        rank = max(len(v.shape) for v in variables)
        # MATLAB drops trailing axes of size one.
        shapes = [(*v.shape, *[1] * rank)[:rank] if v.matlab else v.shape for v in variables]
        if rank < (1 if shapes[1:] else 2) or any(len(shape) != rank for shape in shapes):
            raise self._error(shapes, "are not matrices of one layout", "Save them as [N, B, U].")
        return shapes

    def _reading(self, shapes: layouts.Shapes, parts: keys.Parts, axes: str | None) -> Reading:
        real = len(parts) == 1 and not parts[0].is_complex
        choices = layouts.choices(shapes, real)
        if axes:
            reading = layouts.named(axes, shapes, parts[0])
            if reading is None:
                rule = "Give a letter per axis: B, U or P, C for (real, imaginary), N for the rest."
                raise self._error(shapes, f"do not fit channel.axes={axes}", f"{rule} {choices}")
            if not (reading.fits_if_filled or _has_padded_users(reading, parts)):
                raise self._error(shapes, f"cannot be read as {reading}", choices)
            return reading
        reading, certain = layouts.conventional(shapes, parts[0])
        if reading is None:
            raise self._error(shapes, f"are ambiguous{IS_REAL * real}", choices)
        others = [*layouts.across(shapes)[:2], *layouts.fitting(shapes)]
        others = [other for other in others if other.axes != reading.axes]
        if not certain and reading.count < reading.antennas and others:
            self.doubts.append(
                f"{self.name} was read as {reading}, which is a guess. channel.axes="
                f"{reading.axes} confirms it. These fit too:{layouts.listed(others)}"
            )
        return reading

    def _error(self, shapes: layouts.Shapes, fault: str, remedy: str) -> UnfoldedError:
        shown = " and ".join(str(list(shape)) for shape in list(dict.fromkeys(shapes))[:3])
        return UnfoldedError(f"{self.name}: the axes of {self.key} {shown} {fault}. {remedy}")


def _has_padded_users(reading: Reading, parts: keys.Parts) -> bool:
    """Whether it has more users than antennas only through columns of zeros."""
    if len(reading.sizes) > 1 or "P" in reading.axes or max(max(reading.sizes)) > MAX_ANTENNAS:
        return False
    h = next(_Block(ARRAY, parts, reading.shapes[0], reading, 0).pieces(), np.ones((1, 0, 1)))
    return 0 < h.any((0, 1)).sum() <= reading.antennas
